"""Where a sampled error rate passes a target, and how far interpolation may misplace that."""

import math
from typing import NamedTuple

import numpy as np

FLOOR = 1e-15
STRAIGHT = 1e-6  # a smaller change of slope may be rounding


class Crossing(NamedTuple):
    """Each is -inf or inf if the target lies outside the samples, and has one value per curve."""

    value: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray


def first_crossing(
    x: np.ndarray, rates: np.ndarray, target: float, rising: bool, floor: float | np.ndarray = FLOOR
) -> Crossing:
    """Of curves `rates`, `(..., len(x))`, over increasing `x`, in the logarithm of the rate.

    The value is where the chord between the two samples around the target meets it. The bounds
    hold for any curve that has at most one inflection over these and two more samples on each
    side: it stays between that chord and the neighbouring chords, extended. Where a neighbour is
    missing, or a rate is zero and `floor` stands in, only the two samples bound the crossing.
    """
    heights = np.log(np.maximum(rates, floor) / target) * (1 if rising else -1)
    is_past = heights > 0
    after = is_past.argmax(-1)
    around = np.clip(np.add.outer(after, np.arange(-3, 3)), 0, len(x) - 1)
    xs, ys = (np.moveaxis(v, -1, 0) for v in (x[around], np.take_along_axis(heights, around, -1)))
    start, end = xs[2:4]
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.diff(ys, axis=0) / np.diff(xs, axis=0)  # NaN beyond the samples
        bends = np.diff(slopes, axis=0)
        chord = start - ys[2] / slopes[2]
        from_before = np.where(slopes[1] > 0, start - ys[2] / slopes[1], end)
        from_after = np.where(slopes[3] > 0, end - ys[3] / slopes[3], start)
    # Most curves steepen and then flatten. For those, each extension bounds only one side.
    is_convex, is_concave = (bends[:2] > STRAIGHT).all(0), (bends[2:] < -STRAIGHT).all(0)
    from_before = np.where(is_concave, np.maximum(from_before, chord), from_before)
    from_after = np.where(is_convex, np.minimum(from_after, chord), from_after)
    lines = np.clip([chord, from_before, from_after], start, end)
    has_zero = (np.take_along_axis(rates, around[..., 2:4], -1) == 0).any(-1)
    is_open = has_zero | np.isnan(bends[1:3]).any(0)
    inside = lines[0], np.where(is_open, start, lines.min(0)), np.where(is_open, end, lines.max(0))
    outside = np.where(is_past.any(-1), -math.inf, math.inf)
    return Crossing(*(np.where(after > 0, each, outside) for each in inside))


def rising_crossing(x: np.ndarray, sers: np.ndarray, target: float) -> float:
    """The first `x` above which SER exceeds `target`."""
    return float(first_crossing(x, sers, target, rising=True).value)


def falling_crossing(x: np.ndarray, sers: np.ndarray, target: float) -> float:
    """The first `x` above which SER is below `target`."""
    return float(first_crossing(x, sers, target, rising=False).value)
