"""A tracker with records that the caller holds, and what it makes of them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.core.format import Format
from torchpol.core.frames import Frames
from torchpol.core.memory import empty_on_cpu
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps


class Task(NamedTuple):
    """Checked arguments, with one batch axis."""

    tracker: Tracker
    received: Tensor
    initial: Tensor
    format: Format
    frames: Frames | None
    steps: Steps
    truth: Tensor | None  # with time last
    history: int | None

    @property
    def symbols(self) -> int:
        return self.received.shape[-1] // self.format.samples

    def picked(self, rows: slice | Tensor) -> "Task":
        truth = None if self.truth is None else self.truth[rows]
        return self._replace(received=self.received[rows], initial=self.initial[rows], truth=truth)

    def to(self, device: torch.device, dtype: torch.dtype) -> "Task":
        frames = self.frames and self.frames.to(device, dtype)
        truth = None if self.truth is None else self.truth.to(device, dtype)
        received, initial = self.received.to(device, dtype), self.initial.to(device, dtype)
        return self._replace(received=received, initial=initial, frames=frames, truth=truth)


class Tracked(NamedTuple):
    equalized: Tensor
    decisions: Tensor
    weights: Tensor  # at every `history`-th symbol, then at the last; NaN if the tracker has none
    singular: Tensor


def _empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    if like.device.type != "cpu":
        return like.new_empty(shape)
    return empty_on_cpu(shape, np.complex64 if like.dtype == torch.complex64 else np.complex128)


def empty_records(task: Task) -> Tracked:
    (batch, modes, _), length = task.received.shape, task.symbols
    kept = -(-length // task.history) if task.history else 0
    return Tracked(
        _empty((batch, modes, length), task.received),
        _empty((batch, modes, length), task.received),
        task.received.new_full((batch, kept + 1, modes, modes), torch.nan),
        task.received.new_zeros(batch, dtype=torch.int64),
    )
