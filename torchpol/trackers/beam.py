"""The smoother, with a beam search for the windows in which it struggles. See docs/beyond.md."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.compiler.search import where_needed
from torchpol.core.errors import check_count
from torchpol.core.frames import Frames
from torchpol.core.matrices import apply_each, inverse, power
from torchpol.trackers.base import Output, Window
from torchpol.trackers.detection import most_likely
from torchpol.trackers.kalman import (
    MISSING,
    Filter,
    Visit,
    absorb,
    known_symbols,
    meet,
    phase_of,
)
from torchpol.trackers.smoother import Smoother, smooth
from torchpol.trackers.survivors import MOST_SURVIVORS, Beam, Metric, search, trace_back

# Drifts and noises here are in units of the constellation's squared spacing.
FAST = 0.003  # from this drift on, every window is searched
LEAST_PACE = 0.002  # a search assumes at least this drift
STRETCH_SHARE = (0.03, 0.3)  # the bounds of the second part's drift, in the first's
PACE_RATE = 0.003
BOOST = 1.0
MOST_DISAGREEMENTS = 4
DOUBT = 0.06  # more noise may be a false lock
FRESH_DRIFTS, FRESH_VARIANCES = (0.004, 0.0004), (3.0, 1.0)
HANDICAP = 6.0  # of a fresh lock against the present one
BLIND_STRIDE, BLIND_MARGIN = 960, 48
SHORT_STRIDE, MARGIN = 512, 64
FIRST_NOISE = 0.035


class State(NamedTuple):
    filter: Filter
    pace: Tensor  # (batch, parts), the mean drift·noise of the windows that were searched
    is_new: Tensor  # (batch, 1)


def _settle(
    state: State, last: Tensor, window: Window, symbols: Tensor, stride: int
) -> tuple[State, Any]:
    """Filters from both ends on the search's symbols, and decides each anew from all the others."""
    always = torch.ones_like(state.is_new)

    def back(f: Filter, now: Any) -> tuple[Filter, Any]:
        after, _ = absorb(f, phase_of(f.channel), *now, always)
        return after, (f.channel[..., None], f.variance[..., None])

    def forth(before: State, now: Any) -> tuple[State, Any]:
        (f, pace, _), (x, found, is_known, known, (channel, variance)) = before, now
        phase, other = phase_of(f.channel), Visit(channel[..., 0], variance[..., 0], f.noise)
        estimate, _ = meet(f, phase, other)
        weights = inverse(estimate)[:, None]
        y = apply_each(weights, x)
        d = most_likely(estimate[:, None], y, window.constellation)
        metric = Metric.of(x, estimate, 1 / (1 / f.variance + 1 / other.variance), f.noise)
        keeps = metric.cost(x, x - estimate @ found) < metric.cost(x, x - estimate @ d)
        d = torch.where(is_known, known, torch.where(keeps[:, None], found, d))
        after, _ = absorb(f, phase, x, found, always)
        pace = pace.lerp(after.drift * after.noise, PACE_RATE)
        return State(after, pace, ~always), (y, d, weights.movedim(1, -1))

    end = state.filter._replace(channel=last).restarted()
    _, (channels, variances) = scan(back, end, (window.received, symbols), reverse=True)
    received = window.received[..., :stride]
    later = (channels[..., :stride], variances[..., :stride])
    inputs = (received, symbols[..., :stride], *known_symbols(window, received), later)
    return scan(forth, state, inputs)


def _spliced(forward: Tensor, ahead: Visit, backward: Tensor, behind: Visit, noise: Tensor) -> Any:
    """Forward symbols, then backward ones from where that explains the window best."""

    def compare(before: Any, now: Any) -> tuple[Any, Tensor]:
        (time, switch, least), both = before, now
        one, other = (Visit(*(each[..., 0] for each in visit)) for visit in both)
        cost = one.cost + other.cost + meet(one, phase_of(one.channel), other)[1] / noise
        switch, least = time.where(cost < least, switch), cost.where(cost < least, least)
        return (time + 1, switch, least), time[..., None]

    none = torch.zeros_like(noise)
    (_, switch, _), times = scan(compare, (none, none, none + torch.inf), (ahead, behind))
    return torch.where(times < switch[..., None], forward, backward)


def _rotations(count: int, like: Tensor) -> Tensor:
    """`(2, 2, count)`: unitary matrices, spread by a low-discrepancy sequence."""
    numbers = torch.arange(count, dtype=like.real.dtype, device=like.device)
    share, *turns = (numbers * math.sqrt(prime) % 1 for prime in (2, 3, 5, 7))
    first, second, common = (torch.exp(2j * math.pi * turn) for turn in turns)
    a, b = (1 - share).sqrt() * first, share.sqrt() * second
    return common * torch.stack([torch.stack([a, b]), torch.stack([-b.conj(), a.conj()])])


@dataclass
class BeamTracker(Smoother):
    """Keeps `survivors` hypotheses of the symbols, each with its own estimate of the channel."""

    survivors: int = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("survivors", self.survivors, 2, MOST_SURVIVORS)

    def start(self, channel: Tensor) -> State:  # type: ignore[override]
        f = Filter.at(channel)
        return State(f, 0 * f.drift, torch.ones_like(f.noise, dtype=torch.bool))

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        if self.look_ahead is not None:
            return super().extent(frames)
        stride = max(SHORT_STRIDE // frames.length, 1) * frames.length
        return stride + MARGIN // frames.length * frames.length + frames.pilot_count, stride

    def update(self, state: State, window: Window) -> tuple[State, Output]:  # type: ignore[override]
        stride, unit = self.extent(window.frames)[1], window.constellation.spacing**2
        is_hard = state.is_new | (state.pace[:, :1] > FAST * unit)

        def smoothed() -> tuple[tuple[Filter, Tensor], Any]:
            last, (y, d, weights, _) = smooth(state.filter, window, stride)
            assert weights is not None
            has_failed = (last.disagreements > MOST_DISAGREEMENTS) | self._doubts(last.filter, unit)
            return (last.filter, has_failed), (y, d, weights.movedim(1, -1))

        x = window.received[..., :stride]
        blank = (x, x, torch.stack([x, x], dim=1))
        (f, is_needed), outputs = where_needed(~is_hard, smoothed, ((state.filter, is_hard), blank))
        usual = state._replace(filter=f), outputs
        state, (y, d, weights) = where_needed(
            is_needed, lambda: self._searched(state, window, stride), usual
        )
        return state, Output(y, d, weights.movedim(-1, 1))

    def _doubts(self, f: Filter, unit: float) -> Tensor:
        return torch.zeros_like(f.noise, dtype=torch.bool)

    def _drift(self, state: State, noise: Tensor, unit: float) -> Tensor:
        fast, slow = state.pace.split(1, dim=1)
        fast = (fast * BOOST).clamp(min=LEAST_PACE * unit)
        return torch.cat([fast, slow.clamp(*(fast * share for share in STRETCH_SHARE))], 1) / noise

    def _searched(self, state: State, window: Window, stride: int) -> tuple[State, Any]:
        f, unit = state.filter, window.constellation.spacing**2
        f = f._replace(noise=torch.where(state.is_new, FIRST_NOISE * unit, f.noise))
        state = state._replace(filter=f)
        drift = self._drift(state, f.noise, unit)
        first = Beam.of(f.channel[..., None], 0 * f.noise, f.variance + drift, self.survivors)
        last, links, ahead = search(first, window, drift, f.noise)
        _, symbols = trace_back(links, window)

        def repaired() -> tuple[tuple[()], Tensor]:
            end = Beam.of(last.channels, last.costs, last.variance, self.survivors)
            _, links, behind = search(end, window, drift, f.noise, reverse=True)
            _, backward = trace_back(links, window, reverse=True)
            return (), _spliced(symbols, ahead, backward, behind, f.noise)

        _, symbols = where_needed(last.is_surprised, repaired, ((), symbols))
        return _settle(state, last.channels[..., 0], window, symbols, stride)


@dataclass
class BlindBeam(BeamTracker):
    """With no pilots. Where its lock is in doubt, it looks for another from many rotations."""

    pilot_aided = False

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        if self.look_ahead is None:
            return BLIND_STRIDE + BLIND_MARGIN, BLIND_STRIDE
        return self.look_ahead, self.look_ahead * 3 // 4

    def _doubts(self, f: Filter, unit: float) -> Tensor:
        return f.noise > DOUBT * unit

    def _acquired(self, window: Window, noise: Tensor, unit: float) -> Tensor:
        """The channel at the window's start, from a search that begins at its end."""
        sizes = power(window.received).sum(1)
        gain = (torch.where(sizes < MISSING, sizes, 0).mean(-1) / 2).sqrt()
        channels = gain[:, None, None, None] * _rotations(self.survivors, window.received)
        drift = torch.cat([each * unit / noise for each in FRESH_DRIFTS], dim=1)
        variance = torch.cat([0 * noise + each for each in FRESH_VARIANCES], dim=1)
        first = Beam.of(channels, 0 * noise.expand(-1, self.survivors), variance, self.survivors)
        return search(first, window, drift, noise, reverse=True)[0].channels[..., 0]

    def _searched(self, state: State, window: Window, stride: int) -> tuple[State, Any]:
        f, unit = state.filter, window.constellation.spacing**2
        f = f._replace(noise=torch.where(state.is_new, FIRST_NOISE * unit, f.noise))
        state = state._replace(filter=f)
        noise, is_doubtful = f.noise.clamp(max=DOUBT * unit), state.is_new | self._doubts(f, unit)
        fresh, _ = where_needed(
            is_doubtful, lambda: (self._acquired(window, noise, unit), ()), (f.channel, ())
        )
        drift, channels = self._drift(state, noise, unit), torch.stack([f.channel, fresh], dim=-1)
        costs = torch.cat([0 * noise, 0 * noise + HANDICAP], dim=1)
        first = Beam.of(channels, costs, f.variance.clamp(max=1) + drift, self.survivors)
        last, links, _ = search(first, window, drift, noise)
        origin, symbols = trace_back(links, window)
        f = f._replace(channel=torch.where(origin[..., None] == 1, fresh, f.channel))
        return _settle(state._replace(filter=f), last.channels[..., 0], window, symbols, stride)
