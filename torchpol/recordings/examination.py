"""A replayed trajectory, in the form that the report on a recording takes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchpol.engines.batch import run_batch
from torchpol.engines.choice import Engines
from torchpol.engines.fields import ERRORS, FIELDS, LOST
from torchpol.recordings.quality import Quality, Tracked, evm_over_time
from torchpol.recordings.recording import as_tracked, history_spacing
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Series
from torchpol.runs.replay import replay
from torchpol.runs.runner import receiver_for


def examine(
    ledger: Ledger, series: Sequence[Series], trajectory: int, engine: Engines, symbols: int
) -> Iterator[tuple[Tracked, Quality, np.ndarray, np.ndarray]]:
    """Each series' output and its quality, with the received symbols and the true channel."""
    record = replace(ledger.store.record(ledger.point), timeline=True)
    alone = range(trajectory, trajectory + 1)
    for each, signal, result, at_symbols in replay(
        ledger, series, trajectory, engine, symbols, history_spacing(symbols)
    ):
        blocks, stored = ledger.point.blocks(each), ledger.counts(each)
        receiver = receiver_for([(ledger, each)])
        prepared = engine.prepare(receiver.tracker, receiver.demand(record))
        counts = run_batch(record, [receiver], alone, [prepared])[0][0, 0].cpu().numpy()
        is_scored = np.arange(symbols) % blocks.period >= blocks.skip
        is_scored[: blocks.training] = False
        tracked = as_tracked(
            each.tracker.label, [(0, 0, result)], slice(0, symbols), is_scored, not blocks.skip
        )
        lost_share = counts[LOST] / blocks.counted_blocks
        summary: dict[str, object] = {
            "tracker": each.tracker.label,
            "locked": bool(lost_share < 0.5),
            "locked_share": 1 - lost_share,
            "counted": blocks.counted,
            "errors": int(counts[ERRORS]),
            "ser": counts[ERRORS] / blocks.counted,
        }
        if stored.present[alone.start : alone.stop].any():
            summary["stored_errors"] = int(stored.values[trajectory, ERRORS])
        bins = blocks.time_bins()
        quality = Quality(
            summary,
            *evm_over_time(tracked, signal.sent[0].cpu().numpy()),
            np.array([blocks.span(first)[0] for first, _ in bins]),
            counts[len(FIELDS) :] / np.maximum([blocks.scored_in(*span) for span in bins], 1),
        )
        channel = signal.channel[0].cpu().numpy()[tracked.channel_symbols]
        yield tracked, quality, at_symbols[0].cpu().numpy(), channel
