"""What symbols say about their constellation without the sent ones: lock, and the noise."""

from functools import lru_cache

import numpy as np
import torch

from torchpol.core.constellation import Constellation

LEAST_SHARPNESS, SHARPNESS_MARGIN = 0.25, 0.12
LEAST_ENTROPY_SHARE = 0.8  # fewer points in use mean that the format is wrong
MOST_CROSSTALK = 0.5  # more means one polarization on both outputs
OVERSAMPLED_CORRELATION = 0.15
PROBE_SYMBOLS = 20_000
BINS, HIGHEST = 1024, 2.5  # of the histogram of |I| and |Q|
MOST_ROUNDS = 300


@lru_cache
def points_of(modulation: str) -> np.ndarray:
    return Constellation(modulation).all_points(torch.zeros(0, dtype=torch.complex64)).numpy()


@lru_cache
def occupancy(modulation: str) -> np.ndarray:
    """The probability of each place on the grid of levels."""
    constellation, points = Constellation(modulation), points_of(modulation)
    grid = np.zeros((constellation.levels,) * 2)
    across, up = np.stack([points.real, points.imag]) / constellation.spacing + constellation.middle
    grid[across.round().astype(int), up.round().astype(int)] = 1 / len(points)
    return grid


def decided(symbols: np.ndarray, constellation: Constellation) -> np.ndarray:
    return constellation.decide(torch.from_numpy(symbols)).numpy()


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def sharpness(equalized: np.ndarray, constellation: Constellation) -> float:
    """1 if all symbols lie on the constellation's grid, and near 0 for a cloud."""
    axes = np.concatenate([equalized.real, equalized.imag], 1) / constellation.spacing
    is_near = abs(axes) < constellation.middle + 0.75
    return float(-np.where(is_near, np.cos(2 * np.pi * axes), 0).mean(1).max())


def scrambled(received: np.ndarray, samples: int = 1) -> np.ndarray:
    """A random phase on each symbol. Any sharpness that a tracker gets from it is overfitting."""
    part = received[:, : samples * PROBE_SYMBOLS]
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(part.shape[1] // samples))
    return part * phases.astype(part.dtype).repeat(samples)


def neighbour_correlation(values: np.ndarray) -> float:
    return float(abs(np.vdot(values[:, :-1], values[:, 1:])) / np.vdot(values, values).real)


def is_correlated(values: np.ndarray) -> bool:
    return neighbour_correlation(values) > OVERSAMPLED_CORRELATION + 3 / values.size**0.5


def _uses_most(words: np.ndarray, possible: int) -> bool:
    counts = np.bincount(words)
    shares = counts[counts > 0] / len(words)
    entropy = -(shares * np.log2(shares)).sum()
    return bool(entropy >= LEAST_ENTROPY_SHARE * np.log2(min(possible, len(words) / 2)))


def looks_locked(equalized: np.ndarray, constellation: Constellation, baseline: float) -> bool:
    """`baseline` is the sharpness that the same receiver gets from scrambled symbols."""
    if not sharpness(equalized, constellation) >= max(LEAST_SHARPNESS, baseline + SHARPNESS_MARGIN):
        return False
    points, levels = decided(equalized, constellation), constellation.levels
    places = (points.real * levels + points.imag) / constellation.spacing
    words = np.rint(places + constellation.middle * (levels + 1)).astype(np.intp)
    if is_correlated(points) or not all(_uses_most(row, constellation.size) for row in words):
        return False
    # The pair counts too: two QPSK signals, suitably mixed, look like 16-QAM on both outputs.
    return len(points) == 1 or (
        _uses_most(words[0] * levels**2 + words[1], constellation.size**2)
        and bool(abs(np.vdot(points[1], points[0])) < MOST_CROSSTALK * points.shape[1])
    )


def axis_histogram(row: np.ndarray) -> np.ndarray:
    """Of |I| and |Q| together. Histograms of a record's parts add up."""
    sizes = abs(np.ascontiguousarray(row, np.complex64).view(np.float32))
    return np.bincount(np.fmin(sizes * (BINS / HIGHEST), BINS - 1).astype(np.intp), minlength=BINS)


def gain_and_noise(histogram: np.ndarray, constellation: Constellation) -> tuple[float, float]:
    """The likeliest gain, and variance of Gaussian noise once that gain is undone.

    The distance to the decisions would be too small, as a wrong decision is a near one.
    """
    used = np.flatnonzero(histogram)
    shares, values = histogram[used] / histogram.sum(), (used + 0.5) * (HIGHEST / BINS)
    levels = np.array(constellation.amplitudes)[:, None]
    priors, power = occupancy(constellation.name).sum(1)[:, None], shares @ values**2
    gain, variance = (2 * power) ** 0.5, constellation.spacing**2 / 10
    for _ in range(MOST_ROUNDS):
        distances = (values - gain * levels) ** 2
        weights = priors * np.exp((distances.min(0) - distances) / (2 * variance))
        weights *= shares / weights.sum(0)
        cross = (weights * levels).sum(0) @ values
        gain, before = cross / (weights * levels**2).sum(), variance
        variance = max(power - gain * cross, (HIGHEST / BINS) ** 2 / 12)
        if abs(variance / before - 1) < 1e-4:
            break
    return float(gain), float(2 * variance / gain**2)
