"""A Kalman filter on H that is told neither drift nor noise. docs/beyond.md derives it.

Any 2×2 matrix is the sum of two parts, each fixed by a top row: a multiple of a unitary matrix with
H's phase, and the rest. Drift moves the first part far faster than the second, so each has its own
variance. Variances and drifts are in units of the noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import rarely_where
from torchpol.core.matrices import determinant, miss_each, power
from torchpol.trackers.base import Window

FIRST_NOISE, FIRST_DRIFTS = 0.02, (0.03, 0.002)
LEAST_NOISE, LEAST_DRIFT, MOST_DRIFT = 1e-6, 1e-5, 0.5
NOISE_RATE, NOISE_CLIP = 0.01, 6.0
DRIFT_RATE, DRIFT_CLIP = 0.07, 0.2
UNKNOWN = 100.0  # the variance of a filter that has seen nothing
SURPRISE = 12.0  # a pilot missed by this many variances means lost lock
MISSING = 1e12  # a sample missed by more, or NaN, is left out
TINY = 1e-12  # gives a singular H a phase


class Filter(NamedTuple):
    channel: Tensor  # (batch, 2, 2), before the next symbol is seen
    noise: Tensor  # (batch, 1)
    variance: Tensor  # (batch, parts)
    drift: Tensor  # (batch, parts)
    trend: Tensor  # (batch, parts, 2), the recent corrections

    @staticmethod
    def at(channel: Tensor) -> "Filter":
        """One that has seen nothing."""
        noise = torch.full_like(channel[:, 0, :1].real, FIRST_NOISE)
        drift = torch.cat([torch.full_like(noise, each) for each in FIRST_DRIFTS], dim=1)
        return Filter(channel, noise, drift, drift, torch.zeros_like(channel)).restarted()

    def restarted(self) -> "Filter":
        return self._replace(variance=torch.full_like(self.drift, UNKNOWN), trend=0 * self.trend)


class Visit(NamedTuple):
    """What a pass leaves at a symbol for the next pass."""

    channel: Tensor
    variance: Tensor
    cost: Tensor  # the pass's squared misses, up to and with this symbol


def phase_of(channel: Tensor) -> Tensor:
    shifted = determinant(channel)[:, None] + TINY
    return shifted * power(shifted).rsqrt()


def mirror(row: Tensor, phase: Tensor) -> Tensor:
    """The lower row of the first part whose top row this is."""
    return phase * torch.stack([-row[:, 1], row[:, 0]], dim=1).conj()


def _split(matrix: Tensor, phase: Tensor) -> Tensor:
    """Twice the top rows of its parts."""
    turned = mirror(matrix[:, 1], phase)
    return torch.stack([matrix[:, 0] - turned, matrix[:, 0] + turned], dim=1)


def _join(rows: Tensor, phase: Tensor) -> Tensor:
    return torch.stack([rows.sum(1), mirror(rows[:, 0] - rows[:, 1], phase)], dim=1)


def error_of(f: Filter, x: Tensor, d: Tensor) -> Tensor:
    return miss_each(x, f.channel[:, None], d)


def absorb(
    f: Filter, phase: Tensor, error: Tensor, d: Tensor, is_pilot: Tensor
) -> tuple[Filter, Tensor]:
    """The filter after one symbol, from its `error_of`, and that symbol's cost."""
    size, energy = power(error).sum(1), power(d).sum(1)
    is_missing = ~(size < MISSING)
    error = rarely_where(is_missing[..., None], torch.zeros_like(error), error)
    size = rarely_where(is_missing, torch.zeros_like(size), size)
    is_lost = size > SURPRISE * f.noise * (1 + f.variance.sum(1, keepdim=True) * energy)
    widened = f.variance + is_lost * (size / f.noise).clamp(max=UNKNOWN)
    variance = rarely_where(is_pilot, widened, f.variance)
    shrink = 1 / (1 + variance.sum(1, keepdim=True) * energy)
    gradient, gain, cost = _split(error * d.mH, phase), variance * shrink, size * shrink
    # Corrections that keep their direction mean that the filter lags; those that undo each other
    # mean that it follows noise.
    agreement = (gradient * f.trend.conj()).sum(-1).real * (shrink**2 * (DRIFT_RATE / f.noise))
    drift = f.drift + f.drift * agreement.clamp(-DRIFT_CLIP, DRIFT_CLIP)
    drift = drift.clamp(LEAST_DRIFT, MOST_DRIFT)
    kept, step = 1 - gain * energy, gradient * gain[..., None]
    noise = f.noise + NOISE_RATE * ((cost / 2).clamp(max=NOISE_CLIP * f.noise) - f.noise)
    channel, trend = f.channel + _join(step, phase), f.trend * kept[..., None] + step
    return Filter(
        channel, noise.clamp(min=LEAST_NOISE), variance * kept + drift, drift, trend
    ), cost


def meet(f: Filter | Visit, phase: Tensor, other: Visit) -> tuple[Tensor, Tensor]:
    """The estimate from both directions, and how far apart they are for their variances."""
    apart, weight = _split(other.channel - f.channel, phase), 1 / (f.variance + other.variance)
    gap = (power(apart).sum(-1) * weight).sum(1, keepdim=True) / 4
    return f.channel + _join(apart * (f.variance * weight / 2)[..., None], phase), gap


def known_symbols(window: Window, like: Tensor) -> tuple[Tensor, Tensor]:
    """As `Frames.known`. A blind tracker knows none."""
    if window.frames is not None:
        return window.frames.known(window.start, like)
    return torch.zeros_like(like[:1, :1], dtype=torch.bool), torch.zeros_like(like[:1])
