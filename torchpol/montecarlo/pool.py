"""Cuts trajectories into batches that suit the engine, and runs them."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import psutil
import torch

from torchpol.api.simulation import CHUNK
from torchpol.engines.batch import Receiver, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engine

LINK_WORK = 10  # the link takes about as long as so many trackers
BATCH_SECONDS = 25.0  # what a killed run loses, at most, once batches have adapted
CPU_BATCH_BYTES = 2**30
FIRST_BATCH_SYMBOLS = {"cpu": 6 * 10**6, "cuda": 5 * 10**8}
SMALLEST_TIMED_BATCH = {"cpu": 32, "cuda": 512}


class Stopped(Exception):
    """The pool was told to stop."""


class Finished(NamedTuple):
    trajectories: range
    counts: dict[int, np.ndarray]  # by the receiver's position: (variants, trajectories, fields)
    engine: str  # that ran these receivers, and its kind of device


def work_of(symbols: int, variants: int) -> int:
    """The unit of progress: a symbol through one tracker."""
    return symbols * (LINK_WORK + variants)


def bytes_per_trajectory(record: Record, variants: int, chunk: int, is_fused: bool) -> int:
    """An upper estimate of a batch's working memory."""
    span, modes = min(chunk + 2 * record.link.frame, record.symbols), record.link.channel.modes
    if is_fused:
        return 2 * span * (64 + 56 * variants)
    return span * 16 * modes * (4 * modes + 12 + variants * (8 + 2 * modes))


def _is_out_of_memory(error: Exception) -> bool:
    is_typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_typed or "can't allocate memory" in str(error)


class Pool:
    """Shared by the threads that work on points. `batch` fixes the trajectories per batch."""

    def __init__(self, engine: Engine, batch: int | None = None, chunk: int = CHUNK) -> None:
        self.engine, self.chunk, self._batch = engine, chunk, batch
        self.stopping = threading.Event()
        self._threads = ThreadPoolExecutor(engine.threads)
        self._whole_device = threading.Lock()

    def close(self) -> None:
        self.stopping.set()
        self._threads.shutdown(cancel_futures=True)

    def run(
        self,
        record: Record,
        receivers: Sequence[Receiver],
        trajectories: range,
        on_work: Callable[[float], None] = lambda work: None,
    ) -> Iterator[Finished]:
        """Receivers without a kernel take their own pass, so that they slow no others."""
        variants = sum(len(receiver.variants) for receiver in receivers)
        for is_fused in (True, False):
            group = {
                position: receiver
                for position, receiver in enumerate(receivers)
                if self.engine.has_kernel_for(receiver.tracker) == is_fused
            }
            if not group:
                continue
            own = sum(len(receiver.variants) for receiver in group.values())
            job = _Job(self, record, group, on_work, work_of(1, variants) * own / variants)
            if is_fused and self.engine.device.type == "cpu":
                yield from self._on_threads(job, trajectories, record.symbols)
            else:
                size = bytes_per_trajectory(record, own, self.chunk, is_fused)
                yield from self._in_turn(job, trajectories, record.symbols, size)

    def gather(
        self,
        record: Record,
        receivers: Sequence[Receiver],
        trajectories: int,
        on_work: Callable[[float], None] = lambda work: None,
    ) -> list[np.ndarray]:
        """Each receiver's counts, `(variants, trajectories, fields)`."""
        batches = list(self.run(record, receivers, range(trajectories), on_work))
        return [
            np.concatenate([b.counts[position] for b in batches if position in b.counts], axis=1)
            for position in range(len(receivers))
        ]

    def load(
        self, record: Record, variants: int, is_fused: bool, trajectories: int
    ) -> tuple[int, int]:
        """About how many trajectories run at once, and the bytes that they take."""
        engine, each = self.engine, bytes_per_trajectory(record, variants, self.chunk, is_fused)
        if is_fused and engine.backend is not None and engine.device.type == "cpu":
            count = (self._batch or engine.backend.width) * engine.threads
        else:
            count = self._batch or min(self._first_size(record.symbols), self._free_bytes() // each)
        count = max(min(count, trajectories), 1)
        return count, count * each

    def _first_size(self, symbols: int) -> int:
        kind = self.engine.device.type
        return max(FIRST_BATCH_SYMBOLS[kind] // symbols, SMALLEST_TIMED_BATCH[kind])

    def _on_threads(self, job: "_Job", trajectories: range, symbols: int) -> Iterator[Finished]:
        assert self.engine.backend is not None
        width, threads = self.engine.backend.width, self.engine.threads
        # One row fits the cache best; short records take more, to outweigh the cost of starting.
        rows = min(50_000 // symbols, len(trajectories) // (2 * threads * width), 16)
        size = self._batch or width * max(rows, 1)
        running: deque[Future[Finished]] = deque()
        for first in range(0, len(trajectories), size):
            running.append(self._threads.submit(job.run, trajectories[first : first + size]))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _free_bytes(self) -> int:
        device = self.engine.device
        if device.type == "cpu":
            return min(psutil.virtual_memory().available // 4, CPU_BATCH_BYTES)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return (torch.cuda.mem_get_info(device)[0] + cached) // 2

    def _in_turn(
        self, job: "_Job", trajectories: range, symbols: int, bytes_each: int
    ) -> Iterator[Finished]:
        kind = self.engine.device.type
        largest = self._batch or max(self._free_bytes() // bytes_each, 1)
        size = self._first_size(symbols)
        while trajectories:
            size = min(self._batch or max(size, SMALLEST_TIMED_BATCH[kind]), largest)
            size = -(-len(trajectories) // -(-len(trajectories) // size))  # equal batches
            with self._whole_device:
                started = time.monotonic()
                try:
                    finished = job.run(trajectories[:size])
                except (RuntimeError, MemoryError) as error:
                    if size == 1 or not _is_out_of_memory(error):
                        raise
                    largest = size // 2
                    continue
                seconds = time.monotonic() - started
            yield finished
            trajectories = trajectories[size:]
            size = int(size * min(BATCH_SECONDS / max(seconds, 1e-3), 4))


class _Job(NamedTuple):
    pool: Pool
    record: Record
    receivers: dict[int, Receiver]
    on_work: Callable[[float], None]
    work_per_symbol: float

    def run(self, trajectories: range) -> Finished:
        def on_chunk(symbols: int) -> None:
            if self.pool.stopping.is_set():
                raise Stopped
            self.on_work(symbols * len(trajectories) * self.work_per_symbol)

        on_chunk(0)
        pool, receivers = self.pool, list(self.receivers.values())
        counts = run_batch(self.record, receivers, trajectories, pool.engine, pool.chunk, on_chunk)
        arrays = (each.cpu().numpy() for each in counts)
        name = "fused" if pool.engine.has_kernel_for(receivers[0].tracker) else "torch"
        by_position = dict(zip(self.receivers, arrays, strict=True))
        return Finished(trajectories, by_position, f"{name} {pool.engine.device.type}")
