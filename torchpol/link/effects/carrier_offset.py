"""The carrier's offset at each symbol's time. The waveform link turns the samples between."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.linalg import Matrix, scaled
from torchpol.compiler.numbers import Complex
from torchpol.compiler.values import Value
from torchpol.link.effects.base import Effect
from torchpol.link.spec import Channel


class CarrierOffset(Effect):
    columns = 2

    def is_in(self, channel: Channel) -> bool:
        return bool(channel.carrier_offset)

    def schedule(self, channel: Channel, start: int, stop: int) -> np.ndarray:
        angles = 2 * np.pi * (np.arange(start, stop) * (channel.carrier_offset or 0.0) % 1)
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def on_tensors(
        self, state: Any, matrices: Tensor, schedule: Tensor, normals: Tensor
    ) -> tuple[Any, Tensor]:
        return state, matrices * torch.view_as_complex(schedule)[:, None, None]

    def on_lanes(
        self, state: list[Value], matrix: Matrix, schedule: list[Value], normals: list[Value]
    ) -> tuple[Any, Matrix]:
        return state, scaled(matrix, Complex(*schedule))
