"""SW-LS, the paper's Algorithm 2."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.core.matrices import choose, inverse, least_squares, power
from torchpol.trackers.base import Output, Window
from torchpol.trackers.sliding import SlidingTracker

# Lock is lost if Σ|y - p|² over a window's pilots exceeds this share of Σ|p|², plus the margin.
# One pilot that is a quarter turn off on one polarization is enough.
MISSED_SHARE, MISSED_MARGIN = 0.125, 1.25


class Running(NamedTuple):
    """The state of the pipelined form."""

    channel: Tensor
    sums: Tensor  # of X·Ŝ† and, below it, Ŝ·Ŝ†
    stale: Tensor  # (batch, 1, 1), the coming windows that are decided with an Ĥ known to be wrong


def _products(received: Tensor, symbols: Tensor) -> Tensor:
    return torch.cat([received @ symbols.mH, symbols @ symbols.mH], dim=1)


class SwLs(SlidingTracker):
    """Ĥ ← X·Ŝ†·(Ŝ·Ŝ†)⁻¹, which is the paper's Ĝ·Ĥ. A singular window keeps Ĥ."""

    pilot_aided = True

    def begin(self, channel: Tensor) -> Tensor | Running:
        if not self.is_pipelined:
            return channel
        none = torch.zeros_like(channel[:, :1, :1], dtype=torch.int64)
        return Running(channel, torch.zeros_like(channel).repeat(1, 2, 1), none)

    def adapt(self, state: Any, channel: Tensor, window: Window) -> tuple[Any, Output]:
        weights = inverse(channel)
        equalized = weights @ window.received
        decisions = window.decide(equalized)
        if self.is_pipelined:
            state, singular = self._run_on(state, equalized, decisions, window)
            return state, Output(equalized, decisions, weights, singular)
        fitted, is_sound = least_squares(window.received @ decisions.mH, decisions @ decisions.mH)
        return choose(is_sound, fitted, channel), Output(equalized, decisions, weights, ~is_sound)

    def _run_on(
        self, state: Running, equalized: Tensor, decisions: Tensor, window: Window
    ) -> tuple[Running, Tensor]:
        """A block's wrong decisions outvote its pilots, so missed pilots restart the sums.

        Only pilots count then, until their estimate is in force.
        """
        frames, x, kept = window.frames, window.received, self.kept(window)
        assert frames is not None
        is_trusted, stale = state.stale == 0, (state.stale - 1).clamp(min=0)
        place, untrusted = window.start % frames.length, state.sums
        if (place < frames.pilot_count) | (place + x.shape[-1] > frames.length):
            is_pilot = frames.known(window.start, x)[0]
            pilots = torch.where(is_pilot, decisions, 0)
            excess = power(equalized - decisions) - MISSED_SHARE * power(decisions)
            is_lost = torch.where(is_pilot, excess, 0).sum((1, 2), keepdim=True) > MISSED_MARGIN
            untrusted = _products(x, pilots) + torch.where(is_trusted, 0, kept * state.sums)
            is_trusted, stale = is_trusted & ~is_lost, torch.where(is_lost, self.lag, stale)
        sums = torch.where(is_trusted, _products(x, decisions) + kept * state.sums, untrusted)
        fitted, is_sound = least_squares(*sums.chunk(2, dim=1))
        sums = choose(is_sound, sums, torch.zeros_like(sums))
        return Running(choose(is_sound, fitted, state.channel), sums, stale), ~is_sound
