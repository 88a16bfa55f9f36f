"""The fused engine behind the engines' interface."""

import threading
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch

from torchpol.compiler.backend import Backend, ring_length
from torchpol.core.format import Format
from torchpol.core.frames import frames_of
from torchpol.engines.base import Counter, Demand, Engine, Prepared
from torchpol.engines.blocks import Blocks, Record
from torchpol.engines.fused.archive import archived
from torchpol.engines.fused.counter import FusedCounter
from torchpol.engines.fused.records import bind_whole, track_fused
from torchpol.engines.fused.tracing import Traced, TrackerTracer
from torchpol.engines.fused.tracker import Kernels
from torchpol.engines.task import Task, Tracked
from torchpol.link.kernels.source import FusedSource
from torchpol.link.kernels.waveform_source import FusedWaveformSource, ring_bytes
from torchpol.link.source import Source
from torchpol.link.spec import Channel, Link, Stress
from torchpol.trackers.base import Geometry, Tracker
from torchpol.trackers.catalog import is_built_in
from torchpol.trackers.steps import Steps

# Paths are sought at least this far, so that records of most lengths share one kernel.
LEAST_HORIZON = 2**17
CUDA_TRIAL_BATCH = 2**15
_tracing = threading.Lock()
_built_in: dict[tuple, "Traces"] = {}


def geometry_of(tracker: Tracker, form: Format) -> Geometry:
    return Geometry.of(tracker, frames_of(form, torch.device("cpu"), torch.complex64))


class Traces:
    """A tracker's kernels, as records of several lengths come to need them."""

    def __init__(
        self, tracker: Tracker, demand: Demand, lanes: int, key: tuple | None = None
    ) -> None:
        """With a `key`, which names all of these, they are also kept on disk."""
        self._original, self._key = tracker, key
        self._format, self._geometry = demand.format, geometry_of(tracker, demand.format)
        self._tracer = TrackerTracer(
            tracker, self._format, self._geometry, demand.two_stages, lanes
        )
        self._known: dict[tuple[range, int], Traced] = {}

    def _traced(self, starts: range, length: int) -> Traced:
        with _tracing:
            known = self._known.get((starts, length))
            if known is None or known.widenings < self._tracer.widenings:
                trace = partial(self._tracer.trace, starts, length)
                is_archived = self._key and not self._tracer.widenings
                subject = (self._key, starts, length)
                known = archived(self._original, subject, trace) if is_archived else trace()
                self._known[starts, length] = known
        return known

    def whole(self, end: int = 0) -> Traced:
        window, stride = self._geometry[:2]
        return self._traced(range(0, max(ring_length(end), LEAST_HORIZON), stride), window)

    def kernels(self, end: int) -> Kernels:
        window, stride = self._geometry[:2]
        starts, count = range(0, end, stride), len(range(0, end - window + 1, stride))
        short = {k: self._traced(range(k, k + 1), end - k) for k in starts[count:]}
        found = Kernels(
            self._format, self._geometry, end, self.whole(end) if count else None, short
        )
        # They hand their state on, so one that was traced with a narrower state is of no use.
        return found if len({each.widenings for each in found.all}) <= 1 else self.kernels(end)


def _definition(tracker: Tracker) -> str:
    own = {
        name: _definition(v) if isinstance(v, Tracker) else v for name, v in vars(tracker).items()
    }
    return f"{type(tracker)} {own}"


def traces_of(tracker: Tracker, demand: Demand, lanes: int) -> Traces:
    """A user's code may change between calls, so only built-in trackers are traced once."""
    if not is_built_in(tracker):
        return Traces(tracker, demand, lanes)
    key = (_definition(tracker), demand._replace(symbols=0), lanes)
    with _tracing:
        if key not in _built_in:
            _built_in[key] = Traces(tracker, demand, lanes, key)
    return _built_in[key]


class Fused(Prepared):
    engine: "FusedEngine"

    def __init__(
        self, engine: "FusedEngine", tracker: Tracker, demand: Demand, kernels: Kernels
    ) -> None:
        super().__init__(engine, tracker, demand)
        self.kernels = kernels

    def memory(self, blocks: Blocks) -> int:
        return self.kernels.memory(blocks)

    def counter(
        self, source: Any, record: Record, variants: Sequence[tuple[int, Steps]], trajectories: int
    ) -> Counter:
        backend, blocks = self.engine.backend, record.blocks(self.tracker)
        return FusedCounter(backend, self.kernels, source, blocks, variants, record.timeline)

    def track(self, task: Task) -> Tracked:
        task = task.to(self.engine.device, torch.complex64)
        return track_fused(self.engine.backend, self.kernels, task, self.engine.threads)

    def trial(self, task: Task) -> tuple[Callable[[], object], int]:
        backend = self.engine.backend
        count = CUDA_TRIAL_BATCH if backend.rows_run_together else backend.width
        many = task.picked(torch.arange(count, device=task.received.device) % len(task.received))
        tracker = bind_whole(backend, self.kernels, many)
        launches = tracker.launches(0, task.symbols)
        return lambda: backend.run(launches, tracker.rows), count * task.symbols


class FusedEngine(Engine):
    name = "fused"

    def __init__(self, backend: Backend, threads: int = 1) -> None:
        self.backend, self.device, self.threads = backend, backend.device, threads
        self.width = 0 if backend.rows_run_together else backend.width

    def open_source(
        self,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        formats: Collection[Format],
        memory: int,
        stresses: Sequence[Stress] = (),
    ) -> Source:
        kind = FusedWaveformSource if link.channel.is_waveform else FusedSource
        return kind(self.backend, link, snrs_db, trajectories, formats, memory, stresses)

    def fitted_chunk(self, chunk: int, kept: int) -> int:
        """A ring's length is a power of two, so a somewhat shorter chunk may halve it."""
        return min(chunk, ring_length(kept + chunk // 2 + 1) - kept)

    def prepare(self, tracker: Tracker, demand: Demand) -> Fused:
        kernels = traces_of(tracker, demand, self.backend.width).kernels(demand.symbols)
        return Fused(self, tracker, demand, kernels)

    def bytes_per_symbol(self, modes: int, variants: int) -> int:
        return 16 * modes * (modes + 2) + 56 * modes * variants

    def waveform_bytes(self, channel: Channel, snrs: int, chunk: int) -> int:
        return ring_bytes(channel) + 64 * snrs * chunk

    def queued(self, source: Source) -> AbstractContextManager[None]:
        can_wait = isinstance(source, FusedSource) and source.can_wait
        return self.backend.queued() if can_wait else nullcontext()

    def side_by_side(self) -> AbstractContextManager[Callable[[Callable[[], None]], None]]:
        return self.backend.side_by_side()
