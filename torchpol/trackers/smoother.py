"""A Kalman smoother on H that is told neither drift nor noise. docs/smoother.md derives it.

Any 2×2 matrix is the sum of two parts, each fixed by a top row: a multiple of a unitary matrix with
H's phase, and the rest. Drift moves the first part far faster than the second, so each has its own
variance. Variances and drifts are in units of the noise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import rarely_where, scan
from torchpol.core.errors import check_count
from torchpol.core.frames import Frames
from torchpol.core.matrices import apply_each, determinant, inverse, power
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.detection import most_likely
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
    shifted = determinant(channel)[:, None] + TINY
    return shifted * power(shifted).rsqrt()


def _mirror(row: Tensor, phase: Tensor) -> Tensor:
    """The lower row of the first part whose top row this is."""
    return phase * torch.stack([-row[:, 1], row[:, 0]], dim=1).conj()


def _split(matrix: Tensor, phase: Tensor) -> Tensor:
    """Twice the top rows of its parts."""
    turned = _mirror(matrix[:, 1], phase)
    return torch.stack([matrix[:, 0] - turned, matrix[:, 0] + turned], dim=1)


def _join(rows: Tensor, phase: Tensor) -> Tensor:
    return torch.stack([rows.sum(1), _mirror(rows[:, 0] - rows[:, 1], phase)], dim=1)


def _absorb(
    f: Filter, phase: Tensor, x: Tensor, d: Tensor, is_pilot: Tensor
) -> tuple[Filter, Tensor]:
    """The filter after one symbol, and that symbol's cost."""
    error = x - f.channel @ d
    size, energy = power(error).sum(1), power(d).sum(1)
    is_present = size < MISSING
    error, size = torch.where(is_present[..., None], error, 0), torch.where(is_present, size, 0)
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


def _meet(f: Filter, phase: Tensor, other: Visit) -> tuple[Tensor, Tensor]:
    """The estimate from both directions, and how far apart they are for their variances."""
    apart, weight = _split(other.channel - f.channel, phase), 1 / (f.variance + other.variance)
    gap = (power(apart).sum(-1) * weight).sum(1, keepdim=True) / 4
    return f.channel + _join(apart * (f.variance * weight / 2)[..., None], phase), gap


class Progress(NamedTuple):
    """What a pass carries from symbol to symbol."""

    filter: Filter
    time: Tensor
    total: Tensor  # of its costs
    switch: Tensor  # from this time on, the backward pass is right where the two disagree
    switch_cost: Tensor


def _pass(
    window: Window, first: Progress, visits: Visit | tuple[()], symbols: int, role: str, step: int
) -> tuple[Progress, Visit, Output]:
    """`role` is "alone", "compare" (alone, and finds the switch) or "combine"; `step` is ±1."""

    def visit(progress: Progress, now: Any) -> tuple[Progress, Any]:
        (f, time, total, switch, least), (x, is_pilot, pilot, seen) = progress, now
        estimate, phase = f.channel, _phase(f.channel)
        if role != "alone":
            other = Visit(*(each[..., 0] for each in seen))
            joint, gap = _meet(f, phase, other)
        if role == "compare":
            cost = other.cost + total + gap
            switch, least = torch.where(cost < least, time, switch), cost.where(cost < least, least)
        elif role == "combine":
            agrees = gap < DISAGREEMENT * f.noise
            yields = ~agrees & (switch <= time)
            f = f._replace(channel=rarely_where(yields[..., None], other.channel, f.channel))
            phase = rarely_where(yields, _phase(other.channel), phase)
            estimate = rarely_where(~agrees[..., None], f.channel, joint)
        weights = inverse(estimate)[:, None]
        y = apply_each(weights, x)
        d = rarely_where(is_pilot, pilot, most_likely(estimate[:, None], y, window.constellation))
        after, cost = _absorb(f, phase, x, d, is_pilot[..., 0])
        left = Visit(*(each[..., None] for each in (f.channel, f.variance, total + cost)))
        progress = Progress(after, time + step, total + cost, switch, least)
        return progress, (left, (y, d, weights.movedim(1, -1)))

    assert window.frames is not None
    received = window.received[..., :symbols]
    seen = tuple(each[..., :symbols] for each in visits)
    inputs = (received, *window.frames.known(window.start, received), seen)
    none = torch.zeros_like(first.total)
    first = first._replace(time=none + (symbols - 1) * (step < 0), total=none)
    last, (left, (y, d, weights)) = scan(visit, first, inputs, reverse=step < 0)
    return last, left, Output(y, d, weights.movedim(-1, 1))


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
        length, never = window.received.shape[-1], torch.full_like(state.noise, torch.inf)
        ends_on_pilots = (window.start + length) % window.frames.length == window.frames.pilot_count
        first = Progress(state, never, never, never, never)
        last, visits, _ = _pass(window, first, (), length, "alone", 1)
        afresh = first._replace(filter=last.filter.restarted())
        role = "compare" if ends_on_pilots else "combine"
        last, visits, _ = _pass(window, afresh, visits, length, role, -1)
        decided = min(length, self.extent(window.frames)[1])
        first = first._replace(switch=last.switch)
        last, _, output = _pass(window, first, visits, decided, "combine", 1)
        return last.filter, output
