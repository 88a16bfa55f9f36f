"""What an engine is. The torch and the fused one are used only through this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchpol.core.format import Format
from torchpol.engines.blocks import Blocks, Record
from torchpol.engines.task import Task, Tracked
from torchpol.link.source import Source
from torchpol.link.spec import Channel, Link, Stress
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps

CHUNK = 1024


class Demand(NamedTuple):
    """All that an engine must know of a tracker's records before it runs them."""

    format: Format
    symbols: int
    two_stages: bool = False

    @staticmethod
    def of(task: Task) -> "Demand":
        return Demand(task.format, task.symbols, bool(task.steps.first_step_size))


class Counter(Protocol):
    """A tracker and its scoring, on one batch."""

    def advance(self, stop: int) -> None:
        """The source has reached `stop`."""

    def counts(self) -> Tensor:
        """`(variants, at least the trajectories, fields)`."""


class Prepared(ABC):
    """A tracker that is ready to run on one engine."""

    def __init__(self, engine: "Engine", tracker: Tracker, demand: Demand) -> None:
        self.engine, self.tracker, self.demand = engine, tracker, demand

    def memory(self, blocks: Blocks) -> int:
        """The symbols that the source must keep beyond a chunk."""
        return 0

    @abstractmethod
    def counter(
        self, source: Any, record: Record, variants: Sequence[tuple[int, Steps]], trajectories: int
    ) -> Counter:
        """`source` is its engine's. A variant is the number of one of its SNRs, and steps."""

    @abstractmethod
    def track(self, task: Task) -> Tracked: ...

    @abstractmethod
    def trial(self, task: Task) -> tuple[Callable[[], object], int]:
        """Work for timing the tracker alone on copies of a record, and its number of symbols."""


class Engine(ABC):
    name: str
    device: torch.device
    threads: int
    width = 0  # with it, batches of so many trajectories run on threads side by side

    @abstractmethod
    def open_source(
        self,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        formats: Collection[Format],
        memory: int,
        stresses: Sequence[Stress] = (),
    ) -> Source:
        """`stresses` has one for each SNR, or none."""

    def fitted_chunk(self, chunk: int, kept: int) -> int:
        """The chunk to take for one that is asked for, if a source keeps `kept` symbols more."""
        return chunk

    @abstractmethod
    def prepare(self, tracker: Tracker, demand: Demand) -> Prepared:
        """The fused engine may raise `Untraceable`."""

    @abstractmethod
    def bytes_per_symbol(self, modes: int, variants: int) -> int:
        """An upper estimate, for each trajectory and each symbol of a chunk."""

    @abstractmethod
    def waveform_bytes(self, channel: Channel, snrs: int, chunk: int) -> int:
        """An upper estimate of what a waveform link adds, for each trajectory."""

    def queued(self, source: Source) -> AbstractContextManager[None]:
        """Within it, the work of this source and its counters may wait until its end."""
        return nullcontext()

    def side_by_side(self) -> AbstractContextManager[Callable[[Callable[[], None]], None]]:
        """Gives a function that starts work which does not depend on the other work given to it."""
        return nullcontext(lambda work: work())

    @property
    def label(self) -> str:
        """As it is stored."""
        return f"{self.name} {self.device.type}"

    def __str__(self) -> str:
        threads = f", {self.threads} thread{'s' * (self.threads > 1)}"
        return f"{self.name} engine on {self.device}{threads if self.device.type == 'cpu' else ''}"
