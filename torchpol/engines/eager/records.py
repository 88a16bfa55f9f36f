"""Runs a tracker on records that the caller holds, on torch."""

import torch

from torchpol.engines.task import Task, Tracked, empty_records
from torchpol.trackers.stream import Stream

CHUNK = 2048


def open_stream(task: Task) -> Stream:
    steps = torch.tensor([task.steps], dtype=torch.float64).expand(len(task.received), -1)
    return Stream(task.tracker, task.initial.clone(), task.format, task.frames, steps)


def track_torch(task: Task, chunk: int = CHUNK) -> Tracked:
    result, end, start = empty_records(task), task.symbols, 0
    stream, samples = open_stream(task), task.format.samples
    for k in range(0, end, chunk):
        is_final = k + chunk >= end
        truth = None if task.truth is None else task.truth[..., k : k + chunk]
        received = task.received[..., k * samples : (k + chunk) * samples]
        output = stream.push(received, truth, is_final, is_final or bool(task.history))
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
