"""Runs a tracker's kernel on records that the caller holds."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchpol.engines.blocks import Blocks
from torchpol.fused.backend import Backend, as_complex, from_lanes, ring_length
from torchpol.fused.kernels.transpose import ExportJob, ImportJob, export_records, import_records
from torchpol.fused.source import Rings
from torchpol.fused.tracker import FusedTracker, look_ahead, memory_needed
from torchpol.trackers.records import Task, Tracked, empty_records

BLIND_BLOCK = 960  # short enough for a CPU's cache, and a multiple of the usual strides
CUDA_BATCH = 2**15


def _floats(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(2)


def _matrices(lanes: Tensor) -> Tensor:
    return as_complex(from_lanes(lanes)).unflatten(-1, (2, 2))


def _truth_lanes(backend: Backend, task: Task, truth: Tensor) -> Tensor:
    """A stretch of the true channel or payload as the link would have written it."""
    if task.tracker.sees == "channel":
        return backend.to_lanes(_floats(truth.movedim(-1, 1).contiguous()))
    labels = task.constellation.labels(truth).to(torch.int32)
    indices = labels ^ (labels >> 1) ^ (labels >> 2) ^ (labels >> 3)
    halves = indices[..., 0] | (indices[..., 1] << 4)
    return backend.to_lanes((halves[:, 0] | (halves[:, 1] << 8))[..., None])


class _Parts:
    """One thread's buffers, which serve one part of the batch after another."""

    def __init__(self, backend: Backend, task: Task, rows: int, result: Tracked) -> None:
        tracker, frames, end = task.tracker, task.frames, task.received.shape[-1]
        blocks = Blocks(0, frames.length if frames else BLIND_BLOCK, 0, end, 0)
        length, ahead = (
            ring_length(memory_needed(tracker, frames, blocks)),
            look_ahead(tracker, frames, blocks),
        )
        self._backend, self._task, self._result, self._size = (
            backend,
            task,
            result,
            rows * backend.width,
        )
        self._spans = [
            (start, stop, min(stop + ahead, end))
            for start, stop in map(blocks.span, range(blocks.total))
        ]
        self._rings = Rings(
            backend.buffer(rows, length, 4),
            backend.buffer(rows, length if tracker.sees == "channel" else 1, 8),
            backend.buffer(rows, length if tracker.sees == "payload" else 1, 1, words=True),
        )
        self._kernel = FusedTracker(
            backend, tracker, task.constellation, frames, blocks, self._rings,
            backend.buffer(rows, 1, 8), [(0, task.steps)], rows, 0 if task.history else end - 1,
        )  # fmt: skip
        job, self._first = self._kernel.job.track, backend.table([0], torch.int64)
        outputs = (
            _floats(result.equalized),
            _floats(result.decisions),
            task.constellation.axis_bits,
        )
        load = ImportJob(self._first, _floats(task.received), self._rings.received)
        self._load = backend.bind(import_records, load, rows)
        self._save = backend.bind(
            export_records, ExportJob(self._first, job.equalized, job.decisions, *outputs), rows
        )

    def _load_truth(self, first: int, start: int, stop: int) -> None:
        task, rings = self._task, self._rings
        assert task.truth is not None
        ring = rings.matrices if task.tracker.sees == "channel" else rings.sent
        lanes = _truth_lanes(
            self._backend, task, task.truth[first : first + self._size, ..., start:stop]
        )
        ring[: len(lanes), torch.arange(start, stop, device=ring.device) % ring.shape[1]] = lanes

    def _keep_history(self, first: int, start: int, stop: int, every: int) -> None:
        ring, kept = self._kernel.job.track.weights, slice(-(-start // every), -(-stop // every))
        times = torch.arange(kept.start, kept.stop, device=ring.device) * every
        history = self._result.weights[first : first + self._size, kept]
        history.copy_(_matrices(ring[:, times % ring.shape[1]])[: len(history)])

    def run(self, first: int, initial: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the last weights and the count of singular windows, in lanes."""
        task, job, loaded = self._task, self._kernel.job.track, 0
        self._first.fill_(first)
        job.initial.copy_(initial)
        job.singular.zero_()
        for block, (start, stop, needed) in enumerate(self._spans):
            self._load(loaded, needed)
            if task.truth is not None:
                self._load_truth(first, loaded, needed)
            loaded = needed
            self._kernel.run(block, block + 1)
            self._save(start, stop)
            if task.history:
                self._keep_history(first, start, stop, task.history)
        return job.weights.narrow(
            1, (loaded - 1) % job.weights.shape[1], 1
        ).clone(), job.singular.clone()


def track_fused(backend: Backend, task: Task, threads: int) -> Tracked:
    result, count = empty_records(task), len(task.received)
    parts = -(-count // (CUDA_BATCH if backend.rows_run_together else backend.width))
    rows, threads = -(-backend.rows_for(count) // parts), min(threads, parts)
    initial = task.initial[
        torch.arange(parts * rows * backend.width, device=backend.device).clamp(max=count - 1)
    ]
    lanes = backend.to_lanes(_floats(initial[:, None].contiguous())).split(rows)

    def run_share(thread: int) -> list[tuple[Tensor, Tensor]]:
        runner, share = (
            _Parts(backend, task, rows, result),
            range(thread * parts // threads, (thread + 1) * parts // threads),
        )
        return [runner.run(part * rows * backend.width, lanes[part]) for part in share]

    # A lone share stays on this thread, and so on the caller's CUDA stream.
    with ThreadPoolExecutor(threads) as pool:
        shares = list((map if threads == 1 else pool.map)(run_share, range(threads)))
    weights, singular = (torch.cat(each) for each in zip(*itertools.chain(*shares), strict=True))
    result.weights[:, -1:] = _matrices(weights)[:count]
    result.singular[:] = from_lanes(singular)[:count, 0, 0]
    if task.frames is not None:
        task.frames.insert_pilots(result.decisions, 0)
    return result
