"""Cuts trajectories into batches that suit the engine, and runs them."""

import logging
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import psutil
import torch

from torchpol.core.errors import InputError
from torchpol.engines.base import CHUNK, Engine, Prepared
from torchpol.engines.batch import Receiver, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engines
from torchpol.trackers.base import Tracker

LINK_WORK = 10  # the link takes about as long as so many trackers
BATCH_SECONDS = 25.0  # what a killed run loses, at most, once batches have adapted
KEPT_READY = 64  # trackers
SHORT_SYMBOLS, LIGHT_SYMBOLS, MOST_ROWS = 50_000, 200_000, 16  # in a lane of a CPU's batch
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


def _free_bytes(device: torch.device) -> int:
    """What batches may take."""
    if device.type == "cpu":
        return psutil.virtual_memory().available // 4
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return (torch.cuda.mem_get_info(device)[0] + cached) // 2


class Sizes(NamedTuple):
    first: int  # trajectories in a batch
    largest: int
    chunk: int
    bytes_each: int  # an upper estimate, for each trajectory


@dataclass(frozen=True, eq=False)
class _Itself:
    """Equal trackers may hold different things, so only one object counts as the same."""

    tracker: Tracker

    def __hash__(self) -> int:
        return id(self.tracker)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.tracker is self.tracker


def _is_out_of_memory(error: Exception) -> bool:
    is_typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_typed or "can't allocate memory" in str(error)


def _rows(engine: Engine, record: Record, receivers: Sequence[Receiver], trajectories: int) -> int:
    """Of a CPU's batch. One fits the cache best, but more outweigh the Python between kernels."""
    signals = {(each.stress, each.snr_db) for receiver in receivers for each in receiver.variants}
    for_each_thread = trajectories // (engine.threads * engine.width)
    if_short = min(SHORT_SYMBOLS // record.symbols, for_each_thread // 2)
    if_few = min(LIGHT_SYMBOLS // (record.symbols * len(signals)), for_each_thread // 4)
    return min(max(if_short, 0 if record.link.channel.is_waveform else if_few, 1), MOST_ROWS)


class Pool:
    """Shared by the threads that work on points. `batch` fixes the trajectories per batch."""

    def __init__(self, engine: Engines, batch: int | None = None, chunk: int = CHUNK) -> None:
        self.engine, self.chunk, self._batch = engine, chunk, batch
        self.stopping = threading.Event()
        self._threads = ThreadPoolExecutor(max(each.threads for each in engine.ranked))
        self._has_warned = False
        self._whole_device = threading.Lock()
        # A search asks again in every heat, and a user's tracker would be traced each time.
        self._prepared = lru_cache(KEPT_READY)(
            lambda own, demand: engine.prepare(own.tracker, demand)
        )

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
        """Each engine takes its own pass, so that a tracker on torch slows no others."""
        stresses = [variant.stress for receiver in receivers for variant in receiver.variants]
        total_work = LINK_WORK * len(set(stresses)) + len(stresses)
        for engine, prepared in self._by_engine(record, receivers).items():
            group = {position: receivers[position] for position in prepared}
            own = sum(len(receiver.variants) for receiver in group.values())
            sizes = self._sizes(engine, record, [*group.values()], len(trajectories))
            work = total_work * own / len(stresses)
            job = _Job(self, record, group, [*prepared.values()], sizes.chunk, on_work, work)
            run = self._on_threads if engine.width else self._in_turn
            try:
                yield from run(engine, job, trajectories, sizes)
            except (RuntimeError, MemoryError) as error:
                if not _is_out_of_memory(error):
                    raise
                raise InputError(
                    f"Memory ran out at batch={sizes.first} chunk={sizes.chunk}, perhaps under a "
                    "limit such as ulimit -v. Lower them, or leave them out. What was stored is "
                    "safe: rerun with the same out."
                ) from error

    def _by_engine(
        self, record: Record, receivers: Sequence[Receiver]
    ) -> dict[Engine, dict[int, Prepared]]:
        groups: dict[Engine, dict[int, Prepared]] = defaultdict(dict)
        for position, receiver in enumerate(receivers):
            prepared = self._prepared(_Itself(receiver.tracker), receiver.demand(record))
            groups[prepared.engine][position] = prepared
        return {engine: groups[engine] for engine in self.engine.ranked if engine in groups}

    def gather(
        self,
        record: Record,
        receivers: Sequence[Receiver],
        trajectories: int | range,
        on_work: Callable[[float], None] = lambda work: None,
    ) -> list[np.ndarray]:
        """Each receiver's counts, `(variants, trajectories, fields)`."""
        span = trajectories if isinstance(trajectories, range) else range(trajectories)
        batches = list(self.run(record, receivers, span, on_work))
        return [
            np.concatenate([b.counts[position] for b in batches if position in b.counts], axis=1)
            for position in range(len(receivers))
        ]

    def load(
        self, record: Record, receivers: Sequence[Receiver], trajectories: int
    ) -> tuple[Engine, int, int]:
        """Their slowest engine, about how many trajectories run at once on it, and their bytes."""
        engine = [*self._by_engine(record, receivers)][-1]
        sizes = self._sizes(engine, record, receivers, trajectories)
        count = min(sizes.first * (engine.threads if engine.width else 1), trajectories)
        return engine, count, count * sizes.bytes_each

    def least_worthwhile(
        self, record: Record, receivers: Sequence[Receiver], trajectories: int
    ) -> int:
        """Fewer of these trajectories would hardly take less time. Two callers share the cores."""
        engine = [*self._by_engine(record, receivers)][-1]
        return min(engine.width * max(engine.threads // 2, 1) or trajectories, trajectories)

    def _sizes(
        self, engine: Engine, record: Record, receivers: Sequence[Receiver], trajectories: int
    ) -> Sizes:
        """A batch and a chunk that are asked for are cut down to what memory holds."""
        kind, symbols = engine.device.type, record.symbols
        if engine.width:
            first = self._batch or engine.width * _rows(engine, record, receivers, trajectories)
        else:
            first = self._batch or max(
                FIRST_BATCH_SYMBOLS[kind] // symbols, SMALLEST_TIMED_BATCH[kind]
            )
        free = _free_bytes(engine.device) // (engine.threads if engine.width else 1)
        free = free if self._batch or kind != "cpu" else min(free, CPU_BATCH_BYTES)
        channel, variants = record.link.channel, sum(len(each.variants) for each in receivers)
        per_symbol = engine.bytes_per_symbol(channel.modes, variants)
        fitting = free // (per_symbol * SMALLEST_TIMED_BATCH[kind]) - 2 * record.link.frame
        chunk = min(self.chunk, max(fitting, CHUNK))
        each = per_symbol * min(chunk + 2 * record.link.frame, symbols)
        if channel.is_waveform:
            snrs = len({variant.snr_db for receiver in receivers for variant in receiver.variants})
            each += engine.waveform_bytes(channel, snrs, min(chunk, symbols))
        largest = min(max(free // each, engine.width, 1), self._batch or trajectories)
        is_cut = chunk < min(self.chunk, symbols) or largest < min(self._batch or 0, trajectories)
        if is_cut and not self._has_warned:
            self._has_warned = True
            logging.getLogger("torchpol").warning(
                "The batch and chunk asked for do not fit in memory, so "
                f"batch={min(first, largest)} chunk={chunk} stand in their place. No count changes."
            )
        return Sizes(min(first, largest), largest, chunk, each)

    def _on_threads(
        self, engine: Engine, job: "_Job", trajectories: range, sizes: Sizes
    ) -> Iterator[Finished]:
        size, threads = sizes.first, engine.threads
        running: deque[Future[Finished]] = deque()
        for first in range(0, len(trajectories), size):
            running.append(self._threads.submit(job.run, trajectories[first : first + size]))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def _in_turn(
        self, engine: Engine, job: "_Job", trajectories: range, sizes: Sizes
    ) -> Iterator[Finished]:
        kind, size, largest = engine.device.type, sizes.first, sizes.largest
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
    prepared: list[Prepared]
    chunk: int
    on_work: Callable[[float], None]
    work_per_symbol: float

    def run(self, trajectories: range) -> Finished:
        def on_chunk(symbols: int) -> None:
            if self.pool.stopping.is_set():
                raise Stopped
            self.on_work(symbols * len(trajectories) * self.work_per_symbol)

        on_chunk(0)
        receivers = list(self.receivers.values())
        counts = run_batch(
            self.record, receivers, trajectories, self.prepared, self.chunk, on_chunk
        )
        by_position = dict(
            zip(self.receivers, (each.cpu().numpy() for each in counts), strict=True)
        )
        return Finished(trajectories, by_position, self.prepared[0].engine.label)
