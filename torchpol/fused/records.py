"""Runs a tracker's kernel on records that the caller holds."""

from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchpol.experiment.blocks import Blocks
from torchpol.fused.backend import Backend, as_complex, from_lanes, ring_length
from torchpol.fused.kernels.transpose import ExportJob, ImportJob, export_records, import_records
from torchpol.fused.source import Rings
from torchpol.fused.tracker import FusedTracker, look_ahead, memory_needed
from torchpol.trackers.records import Task, Tracked, empty_records

BLIND_BLOCK = 960  # short enough for a CPU's cache, and a multiple of the usual strides
CUDA_BATCH = 2**15


def _floats(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(2)


def _truth_lanes(backend: Backend, task: Task, truth: Tensor) -> Tensor:
    """A stretch of the true channel or payload as the link would have written it."""
    if task.tracker.sees == "channel":
        return backend.to_lanes(_floats(truth.movedim(-1, 1).contiguous()))
    labels = task.constellation.labels(truth).to(torch.int32)
    indices = labels ^ (labels >> 1) ^ (labels >> 2) ^ (labels >> 3)
    halves = indices[..., 0] | (indices[..., 1] << 4)
    return backend.to_lanes((halves[:, 0] | (halves[:, 1] << 8))[..., None])


def _track_part(backend: Backend, task: Task, part: slice, result: Tracked) -> None:
    received, tracker, frames = task.received[part], task.tracker, task.frames
    count, end, rows = len(received), received.shape[-1], backend.rows_for(len(received))
    blocks = Blocks(0, frames.length if frames else BLIND_BLOCK, 0, end, 0)
    length = ring_length(memory_needed(tracker, frames, blocks))
    rings = Rings(
        backend.buffer(rows, length, 4),
        backend.buffer(rows, length if tracker.sees == "channel" else 1, 8),
        backend.buffer(rows, length if tracker.sees == "payload" else 1, 1, words=True),
    )
    initial = backend.to_lanes(_floats(task.initial[part, None].contiguous()))
    weights_from = 0 if task.history else end - 1
    kernel = FusedTracker(
        backend, tracker, task.constellation, frames, blocks, rings, initial, [(0, task.steps)],
        rows, weights_from,
    )  # fmt: skip
    job = kernel.job.track
    outputs = (_floats(result.equalized[part]), _floats(result.decisions[part]))
    export_job = ExportJob(job.equalized, job.decisions, *outputs, task.constellation.axis_bits)
    load = backend.bind(import_records, ImportJob(_floats(received), rings.received), rows)
    save = backend.bind(export_records, export_job, rows)

    def weights_at(times: Tensor) -> Tensor:
        lanes = job.weights[:, times % job.weights.shape[1]]
        return as_complex(from_lanes(lanes)[:count]).unflatten(-1, (2, 2))

    loaded, ahead = 0, look_ahead(tracker, frames, blocks)
    for block in range(blocks.total):
        start, stop = blocks.span(block)
        needed = min(stop + ahead, end)
        load(loaded, needed)
        if task.truth is not None:
            ring = rings.matrices if tracker.sees == "channel" else rings.sent
            places = torch.arange(loaded, needed, device=backend.device) % length
            ring[:, places] = _truth_lanes(backend, task, task.truth[part, ..., loaded:needed])
        loaded = needed
        kernel.run(block, block + 1)
        save(start, stop)
        if task.history:
            first, last = -(-start // task.history), -(-stop // task.history)
            times = torch.arange(first, last, device=backend.device) * task.history
            result.weights[part, first:last] = weights_at(times)
    result.weights[part, -1:] = weights_at(torch.arange(end - 1, end, device=backend.device))
    result.singular[part] = from_lanes(job.singular)[:count, 0, 0]


def track_fused(backend: Backend, task: Task, threads: int) -> Tracked:
    result, count = empty_records(task), len(task.received)
    size = CUDA_BATCH if backend.rows_run_together else backend.width
    parts = [slice(first, first + size) for first in range(0, count, size)]
    if threads == 1 or len(parts) == 1:
        for part in parts:
            _track_part(backend, task, part, result)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda part: _track_part(backend, task, part, result), parts))
    if task.frames is not None:
        task.frames.insert_pilots(result.decisions, 0)
    return result
