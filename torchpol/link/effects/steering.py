"""Steady rotation and measured drift: a Jones matrix that all trajectories share."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.linalg import Matrix, product, rows_of
from torchpol.compiler.numbers import paired
from torchpol.compiler.values import Value
from torchpol.link.effects.base import Effect
from torchpol.link.spec import Channel, MeasuredDrift


class Steering(Effect):
    columns = 8

    def is_in(self, channel: Channel) -> bool:
        return channel.is_steered

    def schedule(self, channel: Channel, start: int, stop: int) -> np.ndarray:
        return np.ascontiguousarray(steering(channel, start, stop)).view(float).reshape(-1, 8)

    def on_tensors(
        self, state: Any, matrices: Tensor, schedule: Tensor, normals: Tensor
    ) -> tuple[Any, Tensor]:
        return state, torch.view_as_complex(schedule.reshape(-1, 2, 2, 2)) @ matrices

    def on_lanes(
        self, state: list[Value], matrix: Matrix, schedule: list[Value], normals: list[Value]
    ) -> tuple[Any, Matrix]:
        return state, product(rows_of(paired(schedule), 2), matrix)


def steering(channel: Channel, start: int, stop: int) -> np.ndarray:
    """The Jones matrices `(time, 2, 2)` of rotation and measured drift."""
    times = np.arange(start, stop, dtype=float)
    angle = channel.rotation * times
    for burst in channel.bursts:
        angle += burst.rotation * (times.clip(burst.start, burst.stop) - burst.start)
    cosine, sine = np.cos(angle / 2), np.sin(angle / 2)
    jones = np.array([[cosine, -sine], [sine, cosine]], dtype=complex).transpose(2, 0, 1)
    return jones if channel.measured is None else jones @ _interpolate(channel.measured, times)


def _interpolate(measured: MeasuredDrift, times: np.ndarray) -> np.ndarray:
    """(J_next·J⁻¹)^fraction·J: a steady turn between unitary samples. It rests after the last."""
    position = np.interp(times, measured.times, np.arange(len(measured.times)))
    index = np.minimum(position.astype(int), len(measured.times) - 2)
    fraction = (position - index)[:, None, None]
    used, which = np.unique(index, return_inverse=True)
    before = measured.jones[used].astype(complex)
    change = measured.jones[used + 1] @ np.linalg.inv(before)
    # change = scale·(cos θ + sin θ·A) with A² = -1. The root's sign picks the shorter way round.
    scale = np.sqrt(np.linalg.det(change))
    cosine = np.trace(change, axis1=1, axis2=2) / (2 * scale)
    sign = np.where(cosine.real < 0, -1, 1)
    scale, angle = (value[which, None, None] for value in (scale * sign, np.arccos(cosine * sign)))
    weight_before, weight_after = (
        share * np.sinc(share * angle / np.pi) / np.sinc(angle / np.pi)
        for share in (1 - fraction, fraction)
    )
    power = weight_before * np.eye(2) + weight_after * change[which] / scale
    return scale**fraction * power @ before[which]
