"""Tests that numbers can be Stokes vectors, and finds them among columns without names."""

from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.contents import check_finite, is_rising, is_whole

CODE_ZEROS = (2**7, 2**9, 2**11, 2**13, 2**15)  # of unsigned codes of 8 to 16 bits
LONGEST = 1.1  # of a normalized vector; an instrument's degree of polarization can pass 1
STEADY_SPREAD = 0.2


class Fit(NamedTuple):
    rank: int  # 0 for a length of 1 or S0, 1 for a shorter or any steady one, 2 for no fit
    misfit: float
    start: int  # the column of S1


def _spread(lengths: np.ndarray) -> float:
    low, high = np.quantile(lengths, [0.02, 0.98])
    return float(1 - low / high) if high else 1


def code_zero(vectors: np.ndarray) -> int:
    """The zero of unsigned codes, if the vectors lie on a sphere around it; otherwise 0."""
    if not vectors.min() >= 0 or not is_whole(vectors):
        return 0
    plain = np.linalg.norm(vectors, axis=1)
    for zero in (each for each in CODE_ZEROS if vectors.max() < 2 * each):
        lengths = np.linalg.norm(vectors / zero - 1, axis=1)
        middle, is_steadier = np.median(lengths), _spread(plain) > 2 * _spread(lengths)
        is_signed = abs(np.median(plain) / zero - 1) < 0.03  # which by chance are all positive
        if middle < 1.03 and (is_steadier or (middle > 0.9 and zero == 2**15 and not is_signed)):
            return zero
    return 0


def decoded(vectors: np.ndarray) -> np.ndarray:
    return vectors / zero - 1 if (zero := code_zero(vectors)) else vectors


def _has_percent(vectors: np.ndarray) -> bool:
    """A degree of polarization in percent makes any two neighbours look steady."""
    return bool(((vectors > 80) & (vectors < 100 * LONGEST)).all(0).any())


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
    if _spread(lengths) < STEADY_SPREAD and not _has_percent(vectors):
        return Fit(1, _spread(lengths), start)
    has_axis = any(is_rising(column) and np.ptp(np.diff(column)) < 1e-4 for column in vectors.T)
    return Fit(1 if misfit < 0.8 and not has_axis else 2, misfit, start)


def could_be_stokes(vectors: np.ndarray) -> bool:
    return _fit(vectors, 0).rank < 2


def check_named(vectors: np.ndarray, power: np.ndarray | None) -> None:
    """Names are trusted further than places: the power may vary, if nothing else is amiss."""
    check_finite(vectors.T, "The Stokes trace")
    vectors = decoded(vectors.astype(float))
    lengths = np.linalg.norm(vectors, axis=1)
    if _fit(vectors, 0).rank == 0:
        return
    if power is not None and (power > 0).all():
        cause = "they are longer than S0" * bool(np.median(lengths / power) > 1.25)
    elif _has_percent(vectors) and np.sort(abs(vectors), axis=1)[:, 1].max() <= 1:
        cause = "one is a percentage"
    else:
        is_offset = vectors.min() > 0 and not could_be_stokes(vectors)
        cause = "all are positive and their length varies, as with an offset" * bool(is_offset)
    if cause:
        raise InputError(f"the columns named S1 to S3 cannot be Stokes vectors: {cause}")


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
