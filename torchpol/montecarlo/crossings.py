"""Where a curve of SER passes a target, interpolated in the logarithm of SER."""

import math

import numpy as np

FLOOR = 1e-15


def rising_crossing(x: np.ndarray, sers: np.ndarray, target: float) -> float:
    """The first `x` above which SER exceeds `target`; -inf or inf if it lies outside the range."""
    above = np.flatnonzero(sers > target)
    if not len(above) or above[0] == 0:
        return -math.inf if len(above) else math.inf
    pair = slice(above[0] - 1, above[0] + 1)
    return float(np.interp(math.log(target), np.log(np.maximum(sers[pair], FLOOR)), x[pair]))


def falling_crossing(x: np.ndarray, sers: np.ndarray, target: float) -> float:
    """The first `x` above which SER is below `target`."""
    return rising_crossing(x, 1 / np.maximum(sers, FLOOR), 1 / target)
