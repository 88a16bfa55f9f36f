"""All that a store says, read one point at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torchpol.montecarlo.crossings import Crossing
from torchpol.montecarlo.intervals import Interval
from torchpol.results import derived
from torchpol.results.bootstrap import Pooled, difference, pooled, resampled_crossing
from torchpol.results.rows import Result, Row, coordinates, result_of, with_bounds
from torchpol.runs.curves import AXES, DRIFT, SNR, Axis
from torchpol.runs.ledger import PARTIAL, Ledger
from torchpol.runs.plan import Point, Request, merge
from torchpol.runs.refinement import pending_text
from torchpol.runs.store import Store

# By the names of their files.
DERIVED_TABLES = {
    "comparisons": "comparisons",
    "penalty": "penalties",
    "tolerance": "tolerances",
    "tolerance_ratio": "tolerance_ratios",
    "timeline": "timelines",
}
NAMED_SETTINGS = ("drift", "segment_pdl_db", "rotation")  # every table has them, in some unit
RATIO_COLUMNS = ("experiment", "point", "segment_pdl_db", "rotation_mrad_s", "snr_db", "tracker")


@dataclass
class Results:
    requests: list[Request] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    comparisons: list[Row] = field(default_factory=list)
    penalties: list[Row] = field(default_factory=list)
    tolerances: list[Row] = field(default_factory=list)
    tolerance_ratios: list[Row] = field(default_factory=list)
    timelines: list[Row] = field(default_factory=list)
    traces: dict[str, dict[str, Any]] = field(default_factory=dict)  # by a point's key
    failures: list[str] = field(default_factory=list)
    unrefined: str | None = None  # says so if points near crossings are still to be added
    _samples: dict[tuple, Pooled] = field(default_factory=dict, repr=False)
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
        names = [name for name in ("point", "tracker", "snr_db") if name != axis.name]
        key = (axis.name, *(row[name] for name in names))
        if key not in self._crossings:
            own = (r for r in self.of(row["experiment"]) if r.row["tracker"] == row["tracker"])
            curve = next(c for c in axis.curves(own) if all(c[0].row[n] == row[n] for n in names))
            samples = [self._samples[axis.name, r.row["point"], r.series.name] for r in curve]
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


def _tolerance_ratios(loaded: Results) -> Iterator[Row]:
    """Of each pair of trackers that both cross within the sweep."""
    inside = [row for row in loaded.tolerances if 0 < row["drift_tolerance"] < math.inf]
    for first, second in itertools.combinations(inside, 2):
        if all(first[name] == second[name] for name in ("point", "snr_db")):
            ratio = loaded.tolerance_ratio(first, second)
            yield {name: first[name] for name in RATIO_COLUMNS} | {
                "other": second["tracker"],
                **with_bounds("tolerance_ratio", ratio),
            }


def _name_swept_settings(loaded: Results) -> None:
    """Gives each derived table a column for whatever else its experiment sweeps."""
    places = {point.name: coordinates(point) for point in loaded.points}
    swept = {}
    for experiment in loaded.experiments:
        own = [places[point.name] for point in loaded.points if point.experiment == experiment]
        names = dict.fromkeys(name for place in own for name in place if name not in NAMED_SETTINGS)
        swept[experiment] = [n for n in names if len({place.get(n) for place in own}) > 1]
    for row in (row for table in DERIVED_TABLES.values() for row in getattr(loaded, table)):
        for name in swept[row["experiment"]]:
            row.setdefault(name, places[row["point"]].get(name))


def load_results(store: Store) -> Results:
    requests = store.requests()
    loaded = Results(list(requests.values()))
    loaded.points = merge(point for request in loaded.requests for point in request.points)
    for point in loaded.points:
        ledger = Ledger(store, point)
        results = [result for series in point.series if (result := result_of(ledger, series))]
        loaded.results += results
        for axis, series in itertools.product(AXES.values(), (r.series for r in results)):
            loaded._samples[axis.name, point.name, series.name] = pooled(
                axis.sample(ledger, series)
            )
        loaded.comparisons += derived.comparisons(ledger, results)
        loaded.penalties += derived.penalties(ledger, results)
        loaded.timelines += (row for result in results for row in derived.timeline(ledger, result))
        if trace := store.note("pdl", point.settings):
            loaded.traces[point.key] = trace
    loaded.tolerances += derived.tolerances(loaded.results)
    loaded.tolerance_ratios += _tolerance_ratios(loaded)
    _name_swept_settings(loaded)
    loaded.failures = store.note("failures", max(requests, default="")) or []
    if not loaded.shortfall:
        loaded.unrefined = pending_text(store)
    return loaded
