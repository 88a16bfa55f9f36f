"""The smoother, with a beam search for the windows in which it struggles. See docs/beyond.md."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.compiler.search import where_each, where_needed
from torchpol.core.errors import check_count
from torchpol.core.frames import Frames
from torchpol.core.matrices import inverse
from torchpol.trackers.base import Output, Window
from torchpol.trackers.detection import most_likely
from torchpol.trackers.hypothesis import Metric
from torchpol.trackers.kalman import Filter, Visit, absorb, error_of, known_symbols, meet, phase_of
from torchpol.trackers.smoother import Smoother, smooth
from torchpol.trackers.survivors import MOST_SURVIVORS, Found, Hypotheses, search

# Paces and noises are in units of the constellation's squared spacing, so all formats share them.
FIRST_NOISE, FIRST_PACES = 0.035, (0.005, 0.002)
MUCH_NOISE = 0.045
LEAST_PACES = (0.002, 0.00006)  # a search is only called for by trouble
PACE_RATE = 0.003
MOST_DISAGREEMENTS = 4  # symbols of a window at which the smoother's two directions are far apart
MOST_MISFIT = 1.3  # its mean cost in a window, over the noise that it expected
JUMP = 40.0  # the cost of a jump of the channel, however far
LONG_STRIDE, MARGIN = 1024, 64  # symbols: short frames share a window, with some more as its margin


class State(NamedTuple):
    filter: Filter
    pace: Tensor  # (batch, parts), the mean drift·noise of the windows that were searched
    is_new: Tensor  # (batch, 1)


def pair(values: tuple[float, float], like: Tensor) -> Tensor:
    """`(batch, 2)`, from `like` of `(batch, 1)`."""
    return torch.cat([torch.full_like(like, each) for each in values], dim=1)


def _with_first_guesses(state: State, unit: float) -> State:
    """`start` cannot make them, as it does not know the format."""
    f, _, is_new = state
    noise, pace = torch.full_like(f.noise, FIRST_NOISE * unit), pair(FIRST_PACES, f.noise) * unit
    return where_each(is_new, State(f._replace(noise=noise), pace, is_new), state)


def search_drift(state: State, noise: Tensor, unit: float) -> Tensor:
    """What a search assumes, in units of `noise`."""
    return torch.maximum(state.pace, pair(LEAST_PACES, noise) * unit) / noise


def settle(state: State, searched: Found, window: Window, stride: int) -> tuple[State, Any]:
    """Filters from both ends on the search's symbols, and decides each anew from all the others."""
    always, symbols = torch.ones_like(state.is_new), searched.symbols

    def back(f: Filter, now: Any) -> tuple[Filter, Any]:
        x, found = now
        after, _ = absorb(f, phase_of(f.channel), error_of(f, x, found), found, always)
        return after, (f.channel[..., None], f.variance[..., None])

    def forth(before: State, now: Any) -> tuple[State, Any]:
        (f, pace, _), (x, found, is_known, known, (channel, variance)) = before, now
        phase, other = phase_of(f.channel), Visit(channel[..., 0], variance[..., 0], f.noise)
        estimate, _ = meet(f, phase, other)
        y, d, error = most_likely(estimate[:, None], x, window.constellation)
        metric = Metric.of(x, estimate, 1 / (1 / f.variance + 1 / other.variance), f.noise)
        keeps = metric.cost(x, x - estimate @ found) < metric.cost(x, error)
        d = torch.where(is_known, known, torch.where(keeps[:, None], found, d))
        after, _ = absorb(f, phase, error_of(f, x, found), found, always)
        pace = pace.lerp(after.drift * after.noise, PACE_RATE)
        return State(after, pace, ~always), (y, d, inverse(estimate)[..., None])

    end = state.filter._replace(channel=searched.end.channels[..., 0]).restarted()
    _, (channels, variances) = scan(back, end, (window.received, symbols), reverse=True)
    received = window.received[..., :stride]
    later = (channels[..., :stride], variances[..., :stride])
    inputs = (received, symbols[..., :stride], *known_symbols(window, received), later)
    return scan(forth, state, inputs)


def _spliced(ahead: Found, behind: Found, noise: Tensor) -> Tensor:
    """Forward symbols, then backward ones from where that explains the window best."""

    def compare(before: Any, now: Any) -> tuple[Any, Tensor]:
        (time, switch, least), both = before, now
        one, other = (Visit(*(each[..., 0] for each in visit)) for visit in both)
        gap = meet(one, phase_of(one.channel), other)[1] / noise
        cost = one.cost + other.cost + gap.clamp(max=JUMP)
        switch, least = time.where(cost < least, switch), cost.where(cost < least, least)
        return (time + 1, switch, least), time[..., None]

    none = torch.zeros_like(noise)
    (_, switch, _), times = scan(
        compare, (none, none, none + torch.inf), (ahead.visits, behind.visits)
    )
    return torch.where(times < switch[..., None], ahead.symbols, behind.symbols)


@dataclass
class BeamTracker(Smoother):
    """Keeps `survivors` hypotheses of the symbols, each with its own estimate of the channel."""

    survivors: int = 12

    revision = 3
    fast_pace = 0.002  # from here on, every window is searched

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("survivors", self.survivors, 2, MOST_SURVIVORS)

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        if self.look_ahead is not None:
            return super().extent(frames)
        stride = max(LONG_STRIDE // frames.length, 1) * frames.length
        return stride + MARGIN // frames.length * frames.length + frames.pilot_count, stride

    def start(self, channel: Tensor) -> State:  # type: ignore[override]
        f = Filter.at(channel)
        return State(f, 0 * f.drift, torch.ones_like(f.noise, dtype=torch.bool))

    def update(self, state: State, window: Window) -> tuple[State, Output]:  # type: ignore[override]
        stride, unit = self.extent(window.frames)[1], window.constellation.spacing**2
        (f, pace, is_new), guessed = state, _with_first_guesses(state, unit)
        # In much noise, a search at a modest pace would follow that noise.
        is_hard = pace[:, :1] > self.fast_pace * (f.noise / MUCH_NOISE).clamp(min=unit)
        is_hard = is_hard if self.pilot_aided else is_hard | is_new

        def smoothed() -> tuple[tuple[State, Tensor], Any]:
            """The state after the window, or the one from which to search it."""
            last, (y, d, weights, _) = smooth(f, window, stride, repairs=False)  # a search does
            assert weights is not None
            after = last.filter
            fits_badly = ~is_new & (last.total > 2 * MOST_MISFIT * f.noise * last.time)
            has_failed = fits_badly | (last.disagreements > MOST_DISAGREEMENTS)
            has_failed = has_failed | self._doubts(after, unit)
            tuned = f._replace(noise=after.noise, drift=after.drift)
            kept = where_each(
                is_new, State(tuned, after.drift * after.noise, is_new), State(after, pace, is_new)
            )
            outputs = (y, d, weights.movedim(1, -1))
            return (where_each(has_failed, guessed, kept), has_failed | is_new), outputs

        x = window.received[..., :stride]
        unsmoothed = (guessed, is_hard), (x, x, torch.stack([x, x], dim=1))
        (state, is_needed), outputs = where_needed(~is_hard, smoothed, unsmoothed)
        following, (y, d, weights) = where_needed(
            is_needed, lambda: self._searched(state, window, stride, is_needed), (state, outputs)
        )
        return following, Output(y, d, weights.movedim(-1, 1))

    def _doubts(self, f: Filter, unit: float) -> Tensor:
        """Whether the lock may be false. With pilots, it is not."""
        return torch.zeros_like(f.noise, dtype=torch.bool)

    def _searched(
        self, state: State, window: Window, stride: int, is_needed: Tensor
    ) -> tuple[State, Any]:
        f = state.filter
        drift = search_drift(state, f.noise, window.constellation.spacing**2)
        first = Hypotheses(f.channel[..., None], 0 * f.noise, f.variance + drift)
        ahead = search(first, self.survivors, window, drift, f.noise)

        def repaired() -> tuple[tuple[()], Tensor]:
            behind = search(ahead.end, self.survivors, window, drift, f.noise, reverse=True)
            return (), _spliced(ahead, behind, f.noise)

        # The others run along from a state that does not fit, and must not call for a repair.
        _, symbols = where_needed(is_needed & ahead.is_surprised, repaired, ((), ahead.symbols))
        return settle(state, ahead._replace(symbols=symbols), window, stride)
