"""The mean aggregated PDL of a link, and the segment PDL that gives a wanted one."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from torchpol.core.errors import InputError
from torchpol.link.spec import MAX_SEGMENT_PDL_DB

SAMPLES = 2**15


@cache
def _axis_cosines(segments: int) -> np.ndarray:
    """Of the angle between each segment's PDL axis and that of the link before it; stratified."""
    grid = (np.arange(SAMPLES) + 0.5) * 2 / SAMPLES - 1
    return np.random.default_rng(0).permuted(np.tile(grid, (segments, 1)), axis=1)


@cache
def _mean_pdl_db(pdl_per_segment: tuple[float, ...]) -> float:
    # ln √ρ adds up like the sides of a hyperbolic triangle.
    cosh = np.ones(SAMPLES)
    for pdl_db, cosine in zip(pdl_per_segment, _axis_cosines(len(pdl_per_segment)), strict=True):
        side = pdl_db * np.log(10) / 20
        sinh = np.sqrt(cosh**2 - 1)
        cosh = np.maximum(cosh * np.cosh(side) + sinh * np.sinh(side) * cosine, 1)
    return float(10 * np.log10(np.mean((cosh + np.sqrt(cosh**2 - 1)) ** 2)))


def mean_pdl_db(pdl_per_segment: Sequence[float]) -> float:
    """The paper's ρ̄ for two modes. It does not depend on drift."""
    return _mean_pdl_db(tuple(pdl_per_segment))


@cache
def segment_pdl_for(mean_db: float, segments: int) -> float:
    """The equal segment PDL, to 0.001 dB, whose ρ̄ is `mean_db`."""
    low, high = 0.0, min(mean_db, MAX_SEGMENT_PDL_DB)
    if mean_pdl_db([high] * segments) < mean_db - 1e-6:
        raise InputError(
            f"channel.mean_pdl_db={mean_db} needs more than {MAX_SEGMENT_PDL_DB:g} dB in each of "
            f"{segments} segments. Raise channel.segments."
        )
    while high - low > 2e-4:
        middle = (low + high) / 2
        low, high = (middle, high) if mean_pdl_db([middle] * segments) < mean_db else (low, middle)
    return round(high, 3)
