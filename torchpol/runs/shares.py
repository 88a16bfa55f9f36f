"""Divides what a sweep lacks among jobs. The division is fixed, so no job waits for another."""

from collections.abc import Sequence

import numpy as np

from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point
from torchpol.runs.store import Store

SMALLEST_SHARE = 16
Assignment = list[tuple[int, tuple[int, int] | None]]  # points' positions, and their trajectories


def _spans(ledger: Ledger, parts: int) -> list[tuple[int, int] | None]:
    """With equal numbers of missing trajectories. A point that stops on precision stays whole."""
    series = ledger.point.series
    if parts == 1 or not series or any(each.stopping.precision for each in series):
        return [None]
    total = max(each.stopping.trajectories for each in series)
    is_missing = np.zeros(total, dtype=bool)
    for each in series:
        present = ledger.counts(each).present
        is_missing[: each.stopping.trajectories] |= ~present if len(present) else True
    missing = np.flatnonzero(is_missing)
    size = SMALLEST_SHARE * max(-(-len(missing) // (SMALLEST_SHARE * parts)), 1)
    starts = missing[::size].tolist()
    return list(zip(starts, [*starts[1:], total], strict=False))


def divide(store: Store, points: Sequence[Point], workers: int | None) -> list[Assignment]:
    """At most `workers` assignments, none of them empty; by default one for each point."""
    pending = [
        position
        for position, point in enumerate(points)
        if not Ledger(store, point).is_complete or store.note("pdl", point.settings) is None
    ]
    workers = workers or len(pending)
    units = []
    for rank, position in enumerate(pending):
        parts = max(len(range(rank, workers, len(pending))), 1)
        spans = _spans(Ledger(store, points[position]), parts) or [None]
        units += [(position, span) for span in spans]
    return [units[worker::workers] for worker in range(min(workers, len(units)))]
