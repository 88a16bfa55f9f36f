"""Runs a tracker's kernels on records that the caller holds."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Launch, as_complex, from_lanes, ring_length
from torchpol.core.constellation import Constellation
from torchpol.engines.blocks import Blocks
from torchpol.engines.fused.tracker import BoundTracker, Kernels
from torchpol.engines.fused.transpose import export_kernel, import_kernel
from torchpol.engines.task import Task, Tracked, empty_records
from torchpol.link.kernels.source import Rings
from torchpol.link.kernels.symbols import word_count

BLOCK = 1024  # short enough for a CPU's cache
CUDA_BATCH = 2**15


def as_lanes(backend: Backend, values: Tensor) -> Tensor:
    """From complex `(trajectories, time, ...)`."""
    return backend.to_lanes(torch.view_as_real(values.resolve_conj()).flatten(2))


def _truth_lanes(backend: Backend, task: Task, truth: Tensor) -> Tensor:
    """A stretch of the true channel or payload as the link would have written it."""
    if task.tracker.sees == "channel":
        return as_lanes(backend, truth.movedim(-1, 1))
    labels = Constellation(task.format.modulation).labels(truth).to(torch.int32)
    indices = labels ^ (labels >> 1) ^ (labels >> 2) ^ (labels >> 3)
    halves = (indices[..., 0] | (indices[..., 1] << 4)).mT
    halves = torch.nn.functional.pad(halves, (0, task.format.modes % 2))
    return backend.to_lanes(halves[..., ::2] | (halves[..., 1::2] << 8))


def open_rings(backend: Backend, task: Task, rows: int, symbols: int) -> Rings:
    length, modes, sees = ring_length(symbols), task.format.modes, task.tracker.sees
    return Rings(
        backend.buffer(rows, length * task.format.samples, 2 * modes),
        backend.buffer(rows, length if sees == "channel" else 1, 2 * modes**2),
        backend.buffer(rows, length if sees == "payload" else 1, word_count(modes), words=True),
    )


def _write(ring: Tensor, start: int, lanes: Tensor) -> None:
    times = torch.arange(start, start + lanes.shape[1], device=ring.device)
    ring[: len(lanes), times % ring.shape[1]] = lanes


def load_truth(backend: Backend, task: Task, rings: Rings, start: int, truth: Tensor) -> None:
    ring = rings.matrices if task.tracker.sees == "channel" else rings.sent
    _write(ring, start, _truth_lanes(backend, task, truth))


def bind_whole(backend: Backend, kernels: Kernels, task: Task, start: int = 0) -> BoundTracker:
    """With all of a short task in its rings, as the symbols from `start` on."""
    geometry, rows, symbols = kernels.geometry, backend.rows_for(len(task.received)), task.symbols
    task = task.to(backend.device, torch.complex64)
    rings = open_rings(backend, task, rows, symbols + geometry.behind + geometry.beyond)
    _write(rings.received.zero_(), start * task.format.samples, as_lanes(backend, task.received.mT))
    if task.truth is not None:
        load_truth(backend, task, rings, start, task.truth)
    blocks, initial = (
        Blocks(0, symbols, 0, kernels.end, 0),
        as_lanes(backend, task.initial[:, None]),
    )
    return BoundTracker(
        backend, kernels, task.frames, blocks, rings, initial, [(0, task.steps)], rows,
        0 if task.history else 2**62,
    )  # fmt: skip


def _matrices(lanes: Tensor, modes: int) -> Tensor:
    return as_complex(from_lanes(lanes)).unflatten(-1, (modes, modes))


def _needs_no_python(backend: Backend, kernels: Kernels, task: Task) -> bool:
    """Then a CPU takes one row after another through all launches, and all use the same rings."""
    has_margins = kernels.geometry.behind or kernels.geometry.beyond
    return not (backend.rows_run_together or has_margins or task.history or task.truth is not None)


class _Parts:
    """One thread's buffers, which serve one part of the batch after another."""

    def __init__(
        self, backend: Backend, kernels: Kernels, task: Task, rows: int, result: Tracked
    ) -> None:
        self._backend, self._task, self._result, self._rows = backend, task, result, rows
        form, end, self._geometry = task.format, task.symbols, kernels.geometry
        stride = kernels.geometry.stride
        blocks = Blocks(0, max(BLOCK // stride, 1) * stride, 0, end, 0)
        spans = map(blocks.span, range(blocks.total))
        self._spans = [(a, b, min(b + kernels.ahead(blocks), end)) for a, b in spans]
        own_rows = 1 if _needs_no_python(backend, kernels, task) else rows
        self._rings = open_rings(backend, task, own_rows, kernels.memory(blocks))
        self._tracker = BoundTracker(
            backend, kernels, task.frames, blocks, self._rings,
            backend.buffer(rows, 1, 2 * form.modes**2), [(0, task.steps)], rows,
            0 if task.history else end - 1,
        )  # fmt: skip
        job = self._tracker.job | {
            "records": task.received.contiguous(),
            "equalized_records": result.equalized,
            "decision_records": result.decisions,
        }
        self._load = backend.bind(import_kernel(backend.width, form.modes), job, rows)
        export = export_kernel(backend.width, form.modulation, form.modes)
        self._save = backend.bind(export, job, rows)

    def _keep_history(self, own: slice, start: int, stop: int, every: int) -> None:
        ring, kept = self._tracker.job["weights"], slice(-(-start // every), -(-stop // every))
        times = torch.arange(kept.start, kept.stop, device=ring.device) * every
        history = self._result.weights[own, kept]
        matrices = _matrices(ring[:, times % ring.shape[1]], self._task.format.modes)
        history.copy_(matrices[: len(history)])

    def run(self, first: int, initial: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the last weights and the count of singular windows, in lanes."""
        task, tracker, backend, loaded = self._task, self._tracker, self._backend, 0
        own, samples = slice(first, first + self._rows * backend.width), task.format.samples
        tracker.job["initial"].copy_(initial)
        tracker.job["singular"].zero_()
        tracker.silence(-self._geometry.behind, 0)
        waiting: list[Launch] = []

        def run_waiting() -> None:
            backend.run(waiting, self._rows)
            waiting.clear()

        for start, stop, needed in self._spans:
            if task.truth is not None and loaded < needed:
                run_waiting()
                load_truth(backend, task, self._rings, loaded, task.truth[own, ..., loaded:needed])
            if loaded < needed == task.symbols and self._geometry.beyond:
                run_waiting()
                tracker.silence(needed, needed + self._geometry.beyond)
            waiting.append(Launch(self._load, loaded * samples, needed * samples, first))
            waiting += [*tracker.launches(start, stop), Launch(self._save, start, stop, first)]
            loaded = needed
            if task.history:
                run_waiting()
                self._keep_history(own, start, stop, task.history)
        run_waiting()
        weights = tracker.job["weights"]
        last = weights.narrow(1, (loaded - 1) % weights.shape[1], 1)
        return last.clone(), tracker.job["singular"].clone()


def track_fused(backend: Backend, kernels: Kernels, task: Task, threads: int) -> Tracked:
    result, count = empty_records(task), len(task.received)
    parts = -(-count // (CUDA_BATCH if backend.rows_run_together else backend.width))
    parts = min(parts, threads) if _needs_no_python(backend, kernels, task) else parts
    rows, threads = -(-backend.rows_for(count) // parts), min(threads, parts)
    padded = torch.arange(parts * rows * backend.width, device=backend.device).clamp(max=count - 1)
    lanes = as_lanes(backend, task.initial[padded][:, None]).split(rows)

    def run_share(thread: int) -> list[tuple[Tensor, Tensor]]:
        runner = _Parts(backend, kernels, task, rows, result)
        share = range(thread * parts // threads, (thread + 1) * parts // threads)
        return [runner.run(part * rows * backend.width, lanes[part]) for part in share]

    # A lone share stays on this thread, and so on the caller's CUDA stream.
    with ThreadPoolExecutor(threads) as pool:
        shares = list((map if threads == 1 else pool.map)(run_share, range(threads)))
    weights, singular = (torch.cat(each) for each in zip(*itertools.chain(*shares), strict=True))
    result.weights[:, -1:] = _matrices(weights, task.format.modes)[:count]
    if not all(traced.has_weights for traced in kernels.all):
        result.weights.fill_(torch.nan)
    result.singular[:] = from_lanes(singular)[:count, 0, 0]
    if task.frames is not None:
        task.frames.insert_pilots(result.decisions, 0)
    return result
