"""The lasers' phase: a Wiener process that all modes share."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.elementary import turn_less_one
from torchpol.compiler.linalg import Matrix, scaled
from torchpol.compiler.numbers import Complex
from torchpol.compiler.values import Value
from torchpol.link.effects.base import Effect
from torchpol.link.philox import PHASE_STREAM
from torchpol.link.spec import Channel


class PhaseNoise(Effect):
    columns, stream, normals = 1, PHASE_STREAM, 1
    first_state = (1.0, 0.0)  # the phasor

    def is_in(self, channel: Channel) -> bool:
        return bool(channel.phase_noise)

    def schedule(self, channel: Channel, start: int, stop: int) -> np.ndarray:
        return np.full((stop - start, 1), math.sqrt(2 * math.pi * channel.phase_noise))

    def on_tensors(
        self, phase: Any, matrices: Tensor, schedule: Tensor, normals: Tensor
    ) -> tuple[Any, Tensor]:
        steps = normals[0] * schedule[:, 0]
        first = torch.zeros_like(steps[:, :1]) if phase is None else phase
        walk = torch.cat([first, steps], dim=1).cumsum(1)
        return walk[:, -1:], matrices * torch.exp(1j * walk[:, :-1, None, None])

    def on_lanes(
        self, state: list[Value], matrix: Matrix, schedule: list[Value], normals: list[Value]
    ) -> tuple[Any, Matrix]:
        phasor = Complex(*state)
        moved = phasor + phasor * turn_less_one(normals[0] * schedule[0])
        return moved * (1.5 - 0.5 * moved.power()), scaled(matrix, phasor)
