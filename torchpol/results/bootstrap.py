"""Crossings under a Bayesian bootstrap whose weights all trackers share, so that they pair."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from torchpol.montecarlo.crossings import Crossing, first_crossing
from torchpol.montecarlo.intervals import EVENT_WEIGHT, TAIL, Interval
from torchpol.runs.curves import Axis, Located, Sample
from torchpol.runs.plan import digest

REPLICATES = 1000
GROUPS = 1024


class Pooled(NamedTuple):
    """A sample, as the bootstrap needs it: its size does not grow with the trajectories."""

    sums: np.ndarray
    sizes: np.ndarray
    burst: float
    floor: float


def pooled(sample: Sample) -> Pooled:
    groups = sample.indices % GROUPS
    return Pooled(
        np.bincount(groups, sample.rates), np.bincount(groups), sample.burst, sample.floor
    )


@cache
def _weights() -> np.ndarray:
    weights = np.random.default_rng(0).exponential(size=(1 + REPLICATES, GROUPS))
    weights[0] = 1
    return weights


def resampled_crossing(axis: Axis, curve: Sequence[Located], samples: Sequence[Pooled]) -> Crossing:
    """The estimate, then its replicates, as positions on the axis."""
    generator = np.random.default_rng(int(digest(curve[0].series.tracker.label), 16))
    unseen = generator.exponential(size=1 + REPLICATES) * EVENT_WEIGHT
    # An unseen lost block can only raise the rate, so only half of the replicates get one.
    unseen[0] = unseen[1::2] = 0
    rates = []
    for sample in samples:
        sums, sizes = (_weights()[:, : len(each)] @ each for each in (sample.sums, sample.sizes))
        rates.append((sums + unseen * sample.burst) / sizes)
    target, floors = axis.target(curve[0].point), np.array([sample.floor for sample in samples])
    return first_crossing(
        axis.positions(curve), np.transpose(rates), target, axis.is_rising, floors
    )


def spread(crossing: Crossing) -> Interval:
    """From the replicates' earliest crossings to their latest. An undefined one widens it."""
    value, outside = float(crossing.value[0]), math.floor(TAIL * REPLICATES)
    if math.isnan(value):
        return Interval(value, value, value)
    earliest, latest = (
        np.sort(np.where(np.isnan(each[1:]), widest, each[1:]))
        for each, widest in ((crossing.earliest, -math.inf), (crossing.latest, math.inf))
    )
    low, high = float(earliest[outside]), float(latest[-1 - outside])
    return Interval(value, min(low, value), max(high, value))


def difference(first: Crossing, second: Crossing) -> Interval:
    """`first` less `second`; NaN if both lie outside their sweeps on the same side."""
    if np.isfinite(first.value[0]) and np.array_equal(first, second):
        return Interval(0.0, 0.0, 0.0)  # one curve, so the errors of interpolation cancel
    with np.errstate(invalid="ignore"):
        ends = (first.earliest - second.latest, first.latest - second.earliest)
        return spread(Crossing(first.value - second.value, *ends))
