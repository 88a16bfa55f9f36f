"""One batch of trajectories through the link and some receivers, streamed in time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchpol.engines.base import CHUNK, Demand, Prepared
from torchpol.engines.blocks import Record
from torchpol.link.spec import Stress
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps

QUEUED_SYMBOLS = 2**19  # between reports of progress, at which a run can be stopped


class Variant(NamedTuple):
    """With a `stress`, its link has that drift and PDL, and is otherwise the record's."""

    snr_db: float
    steps: Steps = Steps()
    stress: Stress | None = None


class Receiver(NamedTuple):
    """A tracker and its variants, which run side by side as one larger batch."""

    tracker: Tracker
    variants: tuple[Variant, ...]

    def demand(self, record: Record) -> Demand:
        two_stages = any(variant.steps.first_step_size for variant in self.variants)
        return Demand(record.link.format_for(self.tracker), record.symbols, two_stages)


def run_batch(
    record: Record,
    receivers: Sequence[Receiver],
    trajectories: range,
    prepared: Sequence[Prepared],
    chunk: int = CHUNK,
    on_chunk: Callable[[int], None] = lambda symbols: None,
) -> list[Tensor]:
    """Each receiver's counts, `(variants, trajectories, fields)`. All are on one engine."""
    engine, chunk = prepared[0].engine, min(chunk, record.symbols)
    variants = [variant for receiver in receivers for variant in receiver.variants]
    places = {each: (each.stress or record.link.stress, each.snr_db) for each in variants}
    numbers = {place: number for number, place in enumerate(sorted(set(places.values())))}
    stresses, snrs_db = zip(*numbers, strict=True)
    formats = {each.demand.format for each in prepared}
    kept = max(each.memory(record.blocks(each.tracker)) for each in prepared)
    chunk, counters = engine.fitted_chunk(chunk, kept), []
    source = engine.open_source(record.link, snrs_db, trajectories, formats, chunk + kept, stresses)
    for receiver, each in zip(receivers, prepared, strict=True):
        numbered = [(numbers[places[variant]], variant.steps) for variant in receiver.variants]
        counters.append(each.counter(source, record, numbered, len(trajectories)))
    stretch = chunk * max(QUEUED_SYMBOLS // (chunk * len(trajectories)), 1)
    for first in range(0, record.symbols, stretch):
        last = min(first + stretch, record.symbols)
        with engine.queued(source):
            for start in range(first, last, chunk):
                source.advance(stop := min(start + chunk, last))
                with engine.side_by_side() as launch:
                    for counter in counters:
                        launch(partial(counter.advance, stop))
        on_chunk(last - first)
    return [counter.counts()[:, : len(trajectories)] for counter in counters]
