"""Runs a tracker on records that the caller holds, on the torch engine."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.frames import Frames
from torchpol.link.source import frames_of
from torchpol.link.spec import Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps, default_steps
from torchpol.trackers.stream import Stream

if TYPE_CHECKING:
    from torchpol.api.simulation import Signal

CHUNK = 2048


class Task(NamedTuple):
    """Checked arguments, with one batch axis."""

    tracker: Tracker
    received: Tensor
    initial: Tensor
    constellation: Constellation
    frames: Frames | None
    steps: Steps
    truth: Tensor | None  # with time last
    history: int | None


class Tracked(NamedTuple):
    equalized: Tensor
    decisions: Tensor
    weights: Tensor  # at every `history`-th symbol, then at the last; NaN if the tracker has none
    singular: Tensor


def _empty_like(values: Tensor) -> Tensor:
    if values.device.type != "cpu":
        return torch.empty_like(values)
    # NumPy asks for huge pages, which makes the first write several times faster.
    dtype = np.complex64 if values.dtype == torch.complex64 else np.complex128
    return torch.from_numpy(np.empty(values.shape, dtype))


def empty_records(task: Task) -> Tracked:
    batch, modes, length = task.received.shape
    kept = -(-length // task.history) if task.history else 0
    return Tracked(
        _empty_like(task.received),
        _empty_like(task.received),
        task.received.new_full((batch, kept + 1, modes, modes), torch.nan),
        task.received.new_zeros(batch, dtype=torch.int64),
    )


def open_stream(task: Task) -> Stream:
    steps = torch.tensor([task.steps], dtype=torch.float64).expand(len(task.received), -1)
    return Stream(task.tracker, task.initial.clone(), task.constellation, task.frames, steps)


def task_on(
    signal: "Signal", tracker: Tracker, link: Link, device: torch.device, dtype: torch.dtype
) -> Task:
    """For checks and timing: a simulated signal, from its true first channel."""
    truths = {"channel": signal.channel.movedim(1, -1), "payload": signal.sent}
    return Task(
        tracker,
        signal.received.to(device, dtype),
        signal.channel[:, 0].to(device, dtype),
        Constellation(link.modulation),
        frames_of(link, device, dtype) if tracker.pilot_aided else None,
        default_steps(tracker),
        truths[tracker.sees].to(device, dtype) if tracker.sees else None,
        None,
    )


def track_torch(task: Task, chunk: int = CHUNK) -> Tracked:
    result, end, start = empty_records(task), task.received.shape[-1], 0
    stream = open_stream(task)
    for k in range(0, end, chunk):
        is_final = k + chunk >= end
        truth = None if task.truth is None else task.truth[..., k : k + chunk]
        keep_weights = is_final or bool(task.history)
        output = stream.push(task.received[..., k : k + chunk], truth, is_final, keep_weights)
        if output is None:
            continue
        stop = start + output.decisions.shape[-1]
        result.equalized[..., start:stop] = output.equalized
        result.decisions[..., start:stop] = output.decisions
        if output.singular is not None:
            result.singular.add_(output.singular)
        if output.weights is not None:
            result.weights[:, -1] = output.weights[:, -1]
            if task.history:
                first, last = -(-start // task.history), -(-stop // task.history)
                kept = output.weights[:, -start % task.history :: task.history]
                result.weights[:, first:last] = kept
        start = stop
    return result
