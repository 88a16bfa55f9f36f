"""Adds points near crossings, by halving the gap around each until interpolation is close enough.

A round is a function of finished counts alone, so batches, jobs and restarts do not change it.
Halving lets the trackers that cross in one gap share the new point's pass through the link.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpol.montecarlo.crossings import first_crossing
from torchpol.montecarlo.intervals import standard_error
from torchpol.runs.curves import AXES, Axis
from torchpol.runs.ledger import PARTIAL, Ledger
from torchpol.runs.plan import Point, Series, merge
from torchpol.runs.store import Store

OFF_CENTRE = 0.1  # the share of a gap by which its middle may move, to be a round number
STANDARD_ERRORS = 2  # below so many of a crossing's, the error of interpolation hardly matters


class Entry(NamedTuple):
    point: Point
    series: Series


class Estimate(NamedTuple):
    rate: float
    standard_error: float
    floor: float


class Curve(NamedTuple):
    axis: Axis
    entries: list[Entry]
    model: Entry  # as it is asked for now, which what is added follows

    def added_at(self, value: float) -> Point:
        added = Entry(self.model.point, replace(self.model.series, added=True))
        return self.axis.moved(added, value)


def _entries(points: Sequence[Point]) -> Iterator[Entry]:
    return (Entry(point, series) for point in points for series in point.series)


def _curves(store: Store, asked: Sequence[Point]) -> Iterator[Curve]:
    """Those that `asked` wants refined, with what earlier commands gave them."""
    for axis in AXES.values():
        refined = [point for point in asked if point.reporting.get("refine") == axis.name]
        models = {axis.curve_key(e): e for e in _entries(refined) if not e.series.added}
        for entries in axis.curves(_entries(merge([*store.points(), *asked]))) if models else []:
            if model := models.get(axis.curve_key(entries[0])):
                yield Curve(axis, entries, model)


def _middle(axis: Axis, start: float, end: float) -> float:
    centre = (start + end) / 2
    low, high = (axis.value_at(centre + side * OFF_CENTRE * (end - start)) for side in (-1, 1))
    rounded = (float(f"{axis.value_at(centre):.{digits}g}") for digits in itertools.count(1))
    return next(value for value in rounded if low <= value <= high)


def _estimates(store: Store, axis: Axis, point: Point) -> dict[tuple, Estimate]:
    """Of its finished series, by name."""
    ledger, estimates = Ledger(store, point), {}
    for series in point.series:
        if ledger.goal(series).reason != PARTIAL:
            _, rates, _, floor = axis.sample(ledger, series)
            estimates[series.name] = Estimate(float(rates.mean()), standard_error(rates), floor)
    return estimates


def _next_value(curve: Curve, estimates: Sequence[Estimate]) -> float | None:
    axis, point, x = curve.axis, curve.model.point, curve.axis.positions(curve.entries)
    rates, errors, floors = np.transpose(estimates)
    crossing = first_crossing(x, rates, axis.target(point), axis.is_rising, floors)
    if not np.isfinite(crossing.value):
        return None
    after = min(int(np.searchsorted(x, crossing.value, "right")), len(x) - 1)
    gap, rates = [after - 1, after], np.maximum(rates, floors)
    slope = abs(math.log(rates[after] / rates[after - 1])) / (x[after] - x[after - 1])
    noise = STANDARD_ERRORS * (errors / rates)[gap].min() / max(slope, 1e-9)
    allowed = np.fmax(point.reporting["refine_to"] or axis.resolution, noise)
    return _middle(axis, *x[gap]) if crossing.latest - crossing.earliest > allowed else None


def with_earlier_additions(store: Store, asked: Sequence[Point]) -> list[Point]:
    """So that they are finished, and grow with the run: a curve is as sure as its weakest point."""
    earlier = [
        curve.added_at(value)
        for curve in _curves(store, asked)
        for entry in curve.entries
        if entry.series.added and (value := curve.axis.value(entry)) is not None
    ]
    return merge([*asked, *earlier])


def next_round(store: Store, asked: Sequence[Point]) -> list[Point]:
    """What to add once `asked` is finished. Nothing if every crossing is placed well enough."""
    curves, added = list(_curves(store, asked)), []
    points = {e.point.key: (curve.axis, e.point) for curve in curves for e in curve.entries}
    known = {key: _estimates(store, *each) for key, each in points.items()}
    for curve in curves:
        finished = [entry for entry in curve.entries if entry.series.name in known[entry.point.key]]
        if len(finished) > 1:
            estimates = [known[point.key][series.name] for point, series in finished]
            if (value := _next_value(curve._replace(entries=finished), estimates)) is not None:
                added.append(curve.added_at(value))
    return merge(added)


def forecast(store: Store, asked: Sequence[Point]) -> list[Point]:
    """Stand-ins for the work that will be added: a point of its own for each unrefined curve."""
    if all(Ledger(store, point).is_complete for point in asked):
        return next_round(store, asked)
    return [
        curve.added_at(_middle(curve.axis, *curve.axis.positions(curve.entries[-2:])))
        for curve in _curves(store, asked)
        if not any(entry.series.added for entry in curve.entries)
    ]


def pending_text(store: Store) -> str | None:
    """Of a finished store, if its latest command was stopped before it added the next round."""
    requests = (request.points for request in reversed(store.requests().values()))
    asked = next((p for p in requests if not all(entry.series.added for entry in _entries(p))), [])
    rows = sum(len(point.series) for point in next_round(store, asked))
    return f"Partial: {rows} or more rows near crossings are still to be added." if rows else None
