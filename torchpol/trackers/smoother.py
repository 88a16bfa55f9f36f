"""A two-sided Kalman filter that repairs its own slips. docs/beyond.md derives it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.along_time import given_number
from torchpol.compiler.control import rarely_where, scan
from torchpol.core.errors import check_count
from torchpol.core.frames import Frames
from torchpol.core.matrices import inverse
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.detection import most_likely
from torchpol.trackers.kalman import Filter, Visit, absorb, error_of, known_symbols, meet, phase_of
from torchpol.trackers.sliding import MAX_WINDOW

DISAGREEMENT = 20.0  # two directions so many variances apart mean lost lock


class Progress(NamedTuple):
    """What a pass carries from symbol to symbol."""

    filter: Filter
    time: Tensor
    total: Tensor  # of its costs
    switch: Tensor  # from this time on, the backward pass is right where the two disagree
    switch_cost: Tensor
    disagreements: Tensor  # the symbols at which the two directions were far apart


def _pass(
    window: Window, first: Progress, visits: Visit | tuple[()], symbols: int, role: str, step: int
) -> tuple[Progress, Visit, Output]:
    """`role` is "alone", "compare" (alone, and finds the switch) or "combine"; `step` is ±1."""

    def visit(progress: Progress, now: Any) -> tuple[Progress, Any]:
        (f, time, total, switch, least, disagreements), (x, is_pilot, pilot, seen) = progress, now
        estimate, phase = f.channel, phase_of(f.channel)
        if role != "alone":
            other = Visit(*(each[..., 0] for each in seen))
            joint, gap = meet(f, phase, other)
        if role == "compare":
            cost = other.cost + total + gap
            switch, least = torch.where(cost < least, time, switch), cost.where(cost < least, least)
        elif role == "combine":
            agrees = gap < DISAGREEMENT * f.noise
            yields, disagreements = ~agrees & (switch <= time), disagreements + ~agrees
            f = f._replace(channel=rarely_where(yields[..., None], other.channel, f.channel))
            phase = rarely_where(yields, phase_of(other.channel), phase)
            estimate = rarely_where(~agrees[..., None], f.channel, joint)
        y, d, error = most_likely(estimate[:, None], x, window.constellation)
        error = error_of(f, x, d) if role == "combine" else error
        known, decided = (
            torch.cat([pilot.expand_as(d), error_of(f, x, pilot)], 1),
            torch.cat([d, error], 1),
        )
        d, error = rarely_where(is_pilot, known, decided).chunk(2, dim=1)
        after, cost = absorb(f, phase, error, d, is_pilot[..., 0])
        left = Visit(*(each[..., None] for each in (f.channel, f.variance, total + cost)))
        progress = Progress(after, time + step, total + cost, switch, least, disagreements)
        return progress, (left, (y, d, inverse(estimate)[..., None]))

    received = window.received[..., :symbols]
    seen = tuple(each[..., :symbols] for each in visits)
    inputs = (received, *known_symbols(window, received), seen)
    none = torch.zeros_like(first.total)
    first = first._replace(
        time=none + given_number(symbols - 1, none) if step < 0 else none, total=none
    )
    last, (left, (y, d, weights)) = scan(visit, first, inputs, reverse=step < 0)
    return last, left, Output(y, d, weights.movedim(-1, 1))


def smooth(state: Filter, window: Window, stride: int, repairs: bool) -> tuple[Progress, Output]:
    """The three passes; the last stops at the stride. Repairs need pilots at the window's end."""
    length = window.received.shape[-1]
    never = torch.full_like(state.noise, torch.inf)
    first = Progress(state, never, never, never, never, torch.zeros_like(never, dtype=torch.int64))
    last, visits, _ = _pass(window, first, (), length, "alone", 1)
    afresh = first._replace(filter=last.filter.restarted())
    role = "compare" if repairs else "combine"
    last, visits, _ = _pass(window, afresh, visits, length, role, -1)
    first = first._replace(switch=last.switch)
    last, _, output = _pass(window, first, visits, min(length, stride), "combine", 1)
    return last, output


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
        return Filter.at(channel)

    def update(self, state: Filter, window: Window) -> tuple[Filter, Output]:
        frames, end = window.frames, window.start + window.received.shape[-1]
        ends_on_pilots = bool(frames and end % frames.length == frames.pilot_count)
        last, output = smooth(state, window, self.extent(frames)[1], ends_on_pilots)
        return last.filter, output
