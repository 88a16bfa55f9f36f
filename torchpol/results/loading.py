"""All that a store says, read one point at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchpol.montecarlo.crossings import Crossing
from torchpol.montecarlo.intervals import Interval
from torchpol.results import derived
from torchpol.results.bootstrap import difference, resampled_crossing
from torchpol.results.rows import Result, Row, result_of
from torchpol.runs.curves import DRIFT, SNR, Axis, ser_sample
from torchpol.runs.ledger import PARTIAL, Ledger
from torchpol.runs.plan import Point, Request, merge
from torchpol.runs.refinement import pending_text
from torchpol.runs.store import Store


@dataclass
class Results:
    requests: list[Request] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    comparisons: list[Row] = field(default_factory=list)
    penalties: list[Row] = field(default_factory=list)
    tolerances: list[Row] = field(default_factory=list)
    timelines: list[Row] = field(default_factory=list)
    traces: dict[str, dict[str, Any]] = field(default_factory=dict)  # by a point's key
    failures: list[str] = field(default_factory=list)
    unrefined: str | None = None  # says so if points near crossings are still to be added
    store: Store | None = None  # None for several runs together
    _crossings: dict[tuple, Crossing] = field(default_factory=dict, repr=False)

    @property
    def experiments(self) -> list[str]:
        return list(dict.fromkeys(point.experiment for point in self.points))

    def of(self, experiment: str) -> list[Result]:
        return [result for result in self.results if result.point.experiment == experiment]

    def tolerance_ratio(self, first: Row, second: Row) -> Interval:
        """Of two rows of `tolerances`: the first's drift tolerance over the second's.

        The interval pairs their trajectories, and holds both errors of interpolation. A tolerance
        outside its sweep counts as 0 or inf; two on the same side give NaN.
        """
        crossings = (self._crossing(DRIFT, row) for row in (first, second))
        return Interval(*map(math.exp, difference(*crossings)))

    def snr_gap(self, first: Row, second: Row) -> Interval:
        """Of two rows of `penalties`: the first's required SNR less the second's, paired alike."""
        return difference(self._crossing(SNR, first), self._crossing(SNR, second))

    def _crossing(self, axis: Axis, row: Row) -> Crossing:
        assert self.store is not None
        names = [name for name in ("point", "tracker", "snr_db") if name != axis.name]
        key = (axis.name, *(row[name] for name in names))
        if key not in self._crossings:
            own = (r for r in self.of(row["experiment"]) if r.row["tracker"] == row["tracker"])
            curve = next(c for c in axis.curves(own) if all(c[0].row[n] == row[n] for n in names))
            samples = [ser_sample(Ledger(self.store, each.point), each.series) for each in curve]
            self._crossings[key] = resampled_crossing(axis, curve, samples)
        return self._crossings[key]

    @property
    def shortfall(self) -> str | None:
        """What makes these results partial."""
        wanted = sum(len(point.series) for point in self.points)
        done = sum(result.row["stop_reason"] != PARTIAL for result in self.results)
        return (
            f"Partial: {done} of {wanted} rows are complete." if done < wanted else self.unrefined
        )


def load_results(store: Store) -> Results:
    requests = store.requests()
    loaded = Results(list(requests.values()), store=store)
    loaded.points = merge(point for request in loaded.requests for point in request.points)
    for point in loaded.points:
        ledger = Ledger(store, point)
        results = [result for series in point.series if (result := result_of(ledger, series))]
        loaded.results += results
        loaded.comparisons += derived.comparisons(ledger, results)
        loaded.penalties += derived.penalties(ledger, results)
        loaded.timelines += (row for result in results for row in derived.timeline(ledger, result))
        if trace := store.note("pdl", point.settings):
            loaded.traces[point.key] = trace
    loaded.tolerances += derived.tolerances(loaded.results)
    loaded.failures = store.note("failures", max(requests, default="")) or []
    if not loaded.shortfall:
        loaded.unrefined = pending_text(store)
    return loaded
