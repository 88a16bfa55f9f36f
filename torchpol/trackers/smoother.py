"""A Kalman smoother on H that is told neither drift nor noise. docs/smoother.md derives it.

Any 2×2 matrix is the sum of two parts, each fixed by a top row: a multiple of a unitary matrix with
H's phase, and the rest. Drift moves the first part far faster than the second, so each has its own
variance. Variances and drifts are in units of the noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.core.errors import check_count
from torchpol.core.frames import Frames
from torchpol.core.matrices import (
    apply_each,
    choose,
    determinant,
    inverse,
    most_likely,
    power,
)
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.sliding import MAX_WINDOW

FIRST_NOISE, FIRST_DRIFTS = 0.02, (0.03, 0.002)
LEAST_NOISE, LEAST_DRIFT, MOST_DRIFT = 1e-6, 1e-5, 0.5
NOISE_RATE, NOISE_CLIP = 0.01, 6.0
DRIFT_RATE, DRIFT_CLIP = 0.07, 0.2
UNKNOWN = 100.0  # the variance of a filter that has seen nothing
SURPRISE = 12.0  # a pilot missed by this many variances means lost lock
DISAGREEMENT = 20.0  # likewise between the two directions
MISSING = 1e12  # a sample missed by more, or NaN, is left out
TINY = 1e-12  # gives a singular H a phase


class Filter(NamedTuple):
    channel: Tensor  # (batch, 2, 2), before the next symbol is seen
    noise: Tensor  # (batch, 1)
    variance: Tensor  # (batch, parts)
    drift: Tensor  # (batch, parts)
    trend: Tensor  # (batch, parts, 2), the recent corrections

    def restarted(self) -> "Filter":
        return self._replace(variance=torch.full_like(self.drift, UNKNOWN), trend=0 * self.trend)


class Visit(NamedTuple):
    """What a pass leaves at a symbol for the next pass."""

    channel: Tensor
    variance: Tensor
    cost: Tensor  # the pass's squared misses, up to and with this symbol


def _phase(channel: Tensor) -> Tensor:
    return (determinant(channel) + TINY).sgn()[:, None]


def _mirror(row: Tensor, phase: Tensor) -> Tensor:
    """The lower row of the first part whose top row this is."""
    return phase * torch.stack([-row[:, 1], row[:, 0]], dim=1).conj()


def _split(matrix: Tensor, phase: Tensor) -> Tensor:
    """Twice the top rows of its parts."""
    turned = _mirror(matrix[:, 1], phase)
    return torch.stack([matrix[:, 0] - turned, matrix[:, 0] + turned], dim=1)


def _join(rows: Tensor, phase: Tensor) -> Tensor:
    return torch.stack([rows.sum(1), _mirror(rows[:, 0] - rows[:, 1], phase)], dim=1)


def _absorb(f: Filter, x: Tensor, d: Tensor, is_pilot: bool) -> tuple[Filter, Tensor]:
    """The filter after one symbol, and that symbol's cost."""
    error, phase = x - f.channel @ d, _phase(f.channel)
    error = torch.where(power(error).sum(1, keepdim=True) < MISSING, error, 0)
    size, energy, variance = power(error).sum(1), power(d).sum(1), f.variance
    if is_pilot:
        is_lost = size > SURPRISE * f.noise * (1 + variance.sum(1, keepdim=True) * energy)
        variance = variance + is_lost * (size / f.noise).clamp(max=UNKNOWN)
    shrink = 1 / (1 + variance.sum(1, keepdim=True) * energy)
    gradient, gain, cost = _split(error * d.mH, phase), variance * shrink, size * shrink
    # Corrections that keep their direction mean that the filter lags; those that undo each other
    # mean that it follows noise.
    agreement = (gradient * f.trend.conj()).real.sum(-1) * (DRIFT_RATE * shrink**2 / f.noise)
    drift = f.drift * (1 + agreement.clamp(-DRIFT_CLIP, DRIFT_CLIP))
    drift = drift.clamp(LEAST_DRIFT, MOST_DRIFT)
    kept, step = 1 - gain * energy, gradient * gain[..., None]
    noise = f.noise + NOISE_RATE * (torch.minimum(cost / 2, NOISE_CLIP * f.noise) - f.noise)
    channel, trend = f.channel + _join(step, phase), f.trend * kept[..., None] + step
    return Filter(
        channel, noise.clamp(min=LEAST_NOISE), variance * kept + drift, drift, trend
    ), cost


def _meet(f: Filter, other: Visit) -> tuple[Tensor, Tensor]:
    """The estimate from both directions, and how far apart they are for their variances."""
    phase = _phase(f.channel)
    apart, weight = _split(other.channel - f.channel, phase), 1 / (f.variance + other.variance)
    gap = (power(apart).sum(-1) * weight).sum(1, keepdim=True) / 4
    return f.channel + _join(apart * (f.variance * weight / 2)[..., None], phase), gap


class _Passes:
    """Passes over one window. Each reads the visits of the one before, and replaces them."""

    def __init__(self, window: Window) -> None:
        assert window.frames is not None
        self._window = window
        self._visits: dict[int, Visit] = {}
        runs = window.frames.pilot_runs(window.start, window.start + window.received.shape[-1])
        self._pilots = {
            place.start + k: values[None, :, k, None]
            for place, values in runs
            for k in range(values.shape[-1])
        }
        # From this symbol on, the backward pass is right where the two disagree.
        self._switch = torch.full_like(window.received[:, 0, :1].real, torch.inf)

    def run(self, f: Filter, times: range, role: str) -> tuple[Filter, list[Tensor], list[Tensor]]:
        """`role` is "alone", "compare" (alone, and finds the switch) or "combine"."""
        total, best = torch.zeros_like(f.noise), torch.full_like(f.noise, torch.inf)
        estimates, decisions = [], []
        for k in times:
            estimate = f.channel
            if role == "compare":
                cost = self._visits[k].cost + total + _meet(f, self._visits[k])[1]
                self._switch = torch.where(cost < best, k, self._switch)
                best = torch.fmin(cost, best)
            elif role == "combine":
                joint, gap = _meet(f, self._visits[k])
                agrees, yields = (gap < DISAGREEMENT * f.noise)[:, 0], (self._switch <= k)[:, 0]
                f = f._replace(channel=choose(yields & ~agrees, self._visits[k].channel, f.channel))
                estimate = choose(agrees, joint, f.channel)
            x, d = self._window.received[..., k : k + 1], self._pilots.get(k)
            if d is None:
                d = most_likely(estimate[:, None], x, self._window.constellation)
            before, (f, cost) = f, _absorb(f, x, d, k in self._pilots)
            total = total + cost
            self._visits[k] = Visit(before.channel, before.variance, total)
            estimates.append(estimate)
            decisions.append(d.expand_as(x))
        return f, estimates, decisions


@dataclass
class Smoother(Tracker):
    """Forward, backward from the next pilots, then forward again with both sides' estimates.

    With `look_ahead`, it works in windows of that many symbols in place of whole frames.
    """

    look_ahead: int | None = None

    pilot_aided = True
    two_modes_only = True

    def __post_init__(self) -> None:
        if self.look_ahead is not None:
            check_count("look_ahead", self.look_ahead, 2, MAX_WINDOW)

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        if self.look_ahead is None:
            return frames.length + frames.pilot_count, frames.length
        return self.look_ahead, self.look_ahead * 3 // 4

    def start(self, channel: Tensor) -> Filter:
        noise = torch.full_like(channel[:, 0, :1].real, FIRST_NOISE)
        drift = torch.cat([torch.full_like(noise, each) for each in FIRST_DRIFTS], dim=1)
        return Filter(channel, noise, drift, drift, torch.zeros_like(channel)).restarted()

    def update(self, state: Filter, window: Window) -> tuple[Filter, Output]:
        assert window.frames is not None
        passes, times = _Passes(window), range(window.received.shape[-1])
        ends_on_pilots = (
            window.start + len(times)
        ) % window.frames.length == window.frames.pilot_count
        last = passes.run(state, times, "alone")[0]
        passes.run(last.restarted(), times[::-1], "compare" if ends_on_pilots else "combine")
        decided = times[: self.extent(window.frames)[1]]
        state, estimates, decisions = passes.run(state, decided, "combine")
        weights = inverse(torch.stack(estimates, dim=1))
        equalized = apply_each(weights, window.received[..., : len(decided)])
        return state, Output(equalized, torch.cat(decisions, dim=-1), weights)
