"""95% intervals whose sample is the trajectory. docs/statistics.md gives the reasons."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

TAIL = 0.025
NORMAL_QUANTILE = float(special.ndtri(1 - TAIL))
# Where none of a rare event was seen, up to three are expected (the rule of three).
UNSEEN_EVENTS = 3.0
OUTLIER_MARGIN = 1.5  # PDL's tail is so long that the largest count seen is too small a guess
EVENT_WEIGHT = UNSEEN_EVENTS / -math.log(TAIL)


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def over(self, total: float) -> "Interval":
        return Interval(*(each / total for each in self))


UNKNOWN = Interval(math.nan, math.nan, math.nan)


def _student(samples: int) -> float:
    return float(special.stdtrit(samples - 1, 1 - TAIL))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    if mean == 0 or variance == 0:
        return mean
    return float(special.gammaincinv(mean**2 / variance, probability)) * variance / mean


def rate_interval(counts: np.ndarray, trials: int | np.ndarray, burst: int = 0) -> Interval:
    """Of events per trial, from each trajectory's `counts` in its `trials` trials.

    A gamma interval after Fay and Feuer (1997). Its upper end allows for one more outlier:
    larger than the largest seen, or a `burst` of events that may not have been seen at all.
    """
    trials = np.broadcast_to(trials, counts.shape)
    samples, total, size = int(np.count_nonzero(trials)), float(counts.sum()), float(trials.sum())
    if samples < 2:
        return Interval(total / size, 0.0, 1.0) if samples else UNKNOWN
    rate = total / size
    excesses = counts - rate * trials
    variance = max(float(np.square(excesses).sum()) * samples / (samples - 1), total * (1 - rate))
    variance *= (_student(samples) / NORMAL_QUANTILE) ** 2
    outlier = max(OUTLIER_MARGIN * float(excesses.max()), EVENT_WEIGHT * burst, 1.0)
    low = _gamma_quantile(total, variance, TAIL)
    high = _gamma_quantile(total + outlier, variance + outlier**2, 1 - TAIL)
    return Interval(rate, low / size, min(high / size, 1.0))


def standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def mean_interval(values: np.ndarray) -> Interval:
    """Student's."""
    mean = float(values.mean())
    half = _student(len(values)) * standard_error(values) if len(values) > 1 else math.inf
    return Interval(mean, mean - half, mean + half)


def share_interval(hits: int, samples: int) -> Interval:
    """Clopper and Pearson's."""
    low = special.betaincinv(hits, samples - hits + 1, TAIL) if hits else 0.0
    high = special.betaincinv(hits + 1, samples - hits, 1 - TAIL) if hits < samples else 1.0
    return Interval(hits / samples, float(low), float(high))


def paired_interval(
    first: np.ndarray, second: np.ndarray, first_burst: float = 0, second_burst: float = 0
) -> Interval:
    """Of the mean of `first - second` on the same trajectories, allowing for unseen bursts."""
    mean, _, high = mean_interval(first - second)
    above, below = (
        math.hypot(high - mean, UNSEEN_EVENTS * burst / len(first))
        for burst in (first_burst, second_burst)
    )
    return Interval(mean, max(mean - below, -1.0), min(mean + above, 1.0))
