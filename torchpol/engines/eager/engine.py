"""The torch engine behind the engines' interface."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch

from torchpol.core.format import Format
from torchpol.engines.base import Counter, Demand, Engine, Prepared
from torchpol.engines.blocks import Record
from torchpol.engines.eager.counter import TorchCounter
from torchpol.engines.eager.records import track_torch
from torchpol.engines.task import Task, Tracked
from torchpol.link.filters import filters_of
from torchpol.link.source import Source, TorchSource
from torchpol.link.spec import Channel, Link, Stress
from torchpol.link.waveform import TorchWaveformSource
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps

TRIAL_BATCH = {"cpu": 1024, "cuda": 8192}


class OnTorch(Prepared):
    def counter(
        self, source: Any, record: Record, variants: Sequence[tuple[int, Steps]], trajectories: int
    ) -> Counter:
        like = torch.empty(trajectories, dtype=torch.complex128, device=self.engine.device)
        return TorchCounter(self.tracker, source, record, variants, like)

    def track(self, task: Task) -> Tracked:
        dtype = torch.complex128 if self.tracker.double_precision else task.received.dtype
        return track_torch(task.to(self.engine.device, dtype))

    def trial(self, task: Task) -> tuple[Callable[[], object], int]:
        count, task = (
            TRIAL_BATCH[self.engine.device.type],
            task.to(self.engine.device, torch.cfloat),
        )
        many = task.picked(torch.arange(count, device=self.engine.device) % len(task.received))
        return lambda: self.track(many), count * task.symbols


class TorchEngine(Engine):
    """With `link`, its trackers run on that engine's signal."""

    name = "torch"

    def __init__(self, device: torch.device, threads: int = 1, link: Engine | None = None) -> None:
        self.device, self.threads, self._link = device, threads, link

    def open_source(
        self,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        formats: Collection[Format],
        memory: int,
        stresses: Sequence[Stress] = (),
    ) -> Source:
        if self._link:
            return self._link.open_source(link, snrs_db, trajectories, formats, memory, stresses)
        if link.channel.is_waveform:
            return TorchWaveformSource(link, snrs_db, trajectories, self.device, formats, stresses)
        return TorchSource(link, snrs_db, trajectories, self.device, stresses)

    def prepare(self, tracker: Tracker, demand: Demand) -> Prepared:
        return OnTorch(self, tracker, demand)

    def bytes_per_symbol(self, modes: int, variants: int) -> int:
        return 16 * modes * (4 * modes + 12 + variants * (8 + 2 * modes))

    def waveform_bytes(self, channel: Channel, snrs: int, chunk: int) -> int:
        if self._link:
            return self._link.waveform_bytes(channel, snrs, chunk)
        symbols = chunk + 2 * filters_of(channel).reach(is_equalized=True)
        return symbols * (512 * channel.segments + 4096 + 256 * snrs)
