"""One batch of trajectories through the link and some receivers, streamed in time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchpol.engines.base import CHUNK, Demand, Prepared
from torchpol.engines.blocks import Record
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps


class Variant(NamedTuple):
    snr_db: float
    steps: Steps = Steps()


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
    snrs_db = sorted({variant.snr_db for receiver in receivers for variant in receiver.variants})
    formats = {each.demand.format for each in prepared}
    memory = chunk + max(each.memory(record.blocks(each.tracker)) for each in prepared)
    source = engine.open_source(record.link, snrs_db, trajectories, formats, memory)
    counters = []
    for receiver, each in zip(receivers, prepared, strict=True):
        variants = [(snrs_db.index(snr_db), steps) for snr_db, steps in receiver.variants]
        counters.append(each.counter(source, record, variants, len(trajectories)))
    for start in range(0, record.symbols, chunk):
        source.advance(stop := min(start + chunk, record.symbols))
        with engine.side_by_side() as launch:
            for counter in counters:
                launch(partial(counter.advance, stop))
        on_chunk(stop - start)
    return [counter.counts()[:, : len(trajectories)] for counter in counters]
