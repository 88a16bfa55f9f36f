"""All that a store says, read one point at a time."""

from dataclasses import dataclass, field
from typing import Any

from torchpol.results import derived
from torchpol.results.rows import Result, Row, result_of
from torchpol.runs.ledger import PARTIAL, Ledger
from torchpol.runs.plan import Point, Request, merge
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

    @property
    def experiments(self) -> list[str]:
        return list(dict.fromkeys(point.experiment for point in self.points))

    def of(self, experiment: str) -> list[Result]:
        return [result for result in self.results if result.point.experiment == experiment]

    @property
    def shortfall(self) -> str | None:
        """What makes these results partial."""
        wanted = sum(len(point.series) for point in self.points)
        done = sum(result.row["stop_reason"] != PARTIAL for result in self.results)
        return f"Partial: {done} of {wanted} rows are complete." if done < wanted else None


def load_results(store: Store) -> Results:
    requests = store.requests()
    loaded = Results(list(requests.values()))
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
    return loaded
