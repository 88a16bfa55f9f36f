"""Tests that numbers can be Stokes vectors, and finds them among columns without names."""

from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.contents import check_finite, is_rising, is_whole

CODE_ZERO = 2**15  # of polarimeters that store unsigned 16-bit codes
LONGEST = 1.1  # of a normalized vector; an instrument's degree of polarization can pass 1
STEADY_SPREAD = 0.2


class Fit(NamedTuple):
    rank: int  # 0 for a length of 1 or S0, 1 for a shorter or any steady one, 2 for no fit
    misfit: float
    start: int  # the column of S1


def _spread(lengths: np.ndarray) -> float:
    low, high = np.quantile(lengths, [0.02, 0.98])
    return float(1 - low / high) if high else 1


def are_codes(vectors: np.ndarray) -> bool:
    if vectors.min() < 0 or vectors.max() >= 2 * CODE_ZERO or not is_whole(vectors):
        return False
    lengths = np.linalg.norm(vectors / CODE_ZERO - 1, axis=1)
    is_steadier = _spread(np.linalg.norm(vectors, axis=1)) > 2 * _spread(lengths)
    middle = np.median(lengths)
    return bool(0.9 < middle < 1.03 or (middle < 1.03 and is_steadier))


def decoded(vectors: np.ndarray) -> np.ndarray:
    return vectors / CODE_ZERO - 1 if are_codes(vectors) else vectors


def _fit(table: np.ndarray, start: int) -> Fit:
    vectors = decoded(table[:, start : start + 3])
    lengths = np.linalg.norm(vectors, axis=1)
    degrees = [lengths]
    if start and (table[:, start - 1] > 0).all():
        degrees.append(lengths / table[:, start - 1])
    degrees = [each for each in degrees if np.quantile(each, 0.98) < LONGEST]
    misfit = min((float(np.mean((each - 1) ** 2)) ** 0.5 for each in degrees), default=np.inf)
    if misfit < 0.15:
        return Fit(0, misfit, start)
    # A degree of polarization in percent makes any two neighbours look steady.
    has_percent = ((vectors > 80) & (vectors < 100 * LONGEST)).all(0).any()
    if _spread(lengths) < STEADY_SPREAD and not has_percent:
        return Fit(1, _spread(lengths), start)
    has_axis = any(is_rising(column) and np.ptp(np.diff(column)) < 1e-4 for column in vectors.T)
    return Fit(1 if misfit < 0.8 and not has_axis else 2, misfit, start)


def could_be_stokes(vectors: np.ndarray) -> bool:
    return _fit(vectors, 0).rank < 2


def find_stokes(table: np.ndarray) -> int:
    """The first of three columns of `table`, or else the reason as a clause."""
    check_finite(table.T, "The Stokes trace")
    sample = table[:: len(table) // 50_000 + 1]
    fits = sorted(_fit(sample, start) for start in range(table.shape[1] - 2))
    if fits[0].rank == 2:
        raise InputError(
            "no three neighbouring columns can be Stokes vectors, whose length is steady, or at "
            "most 1 or S0"
        )
    best = fits[0]
    tied = [f.start for f in fits if f.rank == best.rank and f.misfit <= 1.5 * best.misfit + 1e-3]
    if table.shape[1] == 4 and 1 in tied:  # S0 to S3, as documented
        return 1
    if len(tied) > 1:
        starts = " or ".join(str(start + 1) for start in sorted(tied))
        raise InputError(f"the Stokes vectors could begin at column {starts}")
    return best.start
