"""One batch of trajectories through the link and some receivers, streamed in time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchpol.engines.base import CHUNK, Demand, Prepared
from torchpol.engines.blocks import Record
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps

QUEUED_SYMBOLS = 2**19  # between reports of progress, at which a run can be stopped


class Variant(NamedTuple):
    snr_db: float
    steps: Steps = Steps()


class Receiver(NamedTuple):
    """A tracker and its variants, which run side by side as one larger batch.

    With `pdl`, its link has that PDL in each segment, and is otherwise the record's.
    """

    tracker: Tracker
    variants: tuple[Variant, ...]
    pdl: tuple[float, ...] | None = None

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
    snrs_db: dict[tuple[float, ...] | None, list[float]] = {}
    for receiver in receivers:
        known = {*snrs_db.get(receiver.pdl, ()), *(snr_db for snr_db, _ in receiver.variants)}
        snrs_db[receiver.pdl] = sorted(known)
    links = [(record.link.with_pdl(pdl), own) for pdl, own in snrs_db.items()]
    formats = {each.demand.format for each in prepared}
    memory = chunk + max(each.memory(record.blocks(each.tracker)) for each in prepared)
    opened = engine.open_sources(links, trajectories, formats, memory)
    sources, counters = dict(zip(snrs_db, opened, strict=True)), []
    for (_, variants, pdl), each in zip(receivers, prepared, strict=True):
        numbered = [(snrs_db[pdl].index(snr_db), steps) for snr_db, steps in variants]
        counters.append(each.counter(sources[pdl], record, numbered, len(trajectories)))
    stretch = chunk * max(QUEUED_SYMBOLS // (chunk * len(trajectories)), 1)
    for first in range(0, record.symbols, stretch):
        last = min(first + stretch, record.symbols)
        with engine.queued(opened):
            for start in range(first, last, chunk):
                for source in opened:
                    source.advance(stop := min(start + chunk, last))
                with engine.side_by_side() as launch:
                    for counter in counters:
                        launch(partial(counter.advance, stop))
        on_chunk(last - first)
    return [counter.counts()[:, : len(trajectories)] for counter in counters]
