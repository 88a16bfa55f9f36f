"""The beam with no pilots, for the differentially coded signal. See docs/beyond.md."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpol.compiler.along_time import given_number
from torchpol.compiler.search import where_needed
from torchpol.core.frames import Frames
from torchpol.core.matrices import power
from torchpol.trackers.base import Window
from torchpol.trackers.beam import BeamTracker, State, pair, search_drift, settle
from torchpol.trackers.kalman import MISSING, Filter
from torchpol.trackers.survivors import Hypotheses, search

STRIDE, MARGIN = 1000, 48
# Paces and noises here are in units of the constellation's squared spacing.
DOUBT = 0.06  # more noise may be a false lock
FRESH_PACES = (0.004, 0.0004)
FRESH_VARIANCES = (3.0, 1.0)  # in units of the noise
HANDICAP = 6.0  # the cost that a fresh lock must make up on the present one


def _rotations(count: int, like: Tensor) -> Tensor:
    """`(2, 2, count)`: unitary matrices, spread by a low-discrepancy sequence."""
    numbers = torch.arange(count, dtype=like.real.dtype, device=like.device)
    share, *turns = (numbers * math.sqrt(prime) % 1 for prime in (2, 3, 5, 7))
    first, second, common = (torch.exp(2j * math.pi * turn) for turn in turns)
    a, b = (1 - share).sqrt() * first, share.sqrt() * second
    return common * torch.stack([torch.stack([a, b]), torch.stack([-b.conj(), a.conj()])])


@dataclass
class BlindBeam(BeamTracker):
    """With no pilots. Where its lock is in doubt, it looks for another from many rotations."""

    pilot_aided = False
    fast_pace = 0.0015  # sooner, as no pilot shows a slip of the smoother

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        if self.look_ahead is None:
            return STRIDE + MARGIN, STRIDE
        return self.look_ahead, self.look_ahead * 3 // 4

    def _doubts(self, f: Filter, unit: float) -> Tensor:
        return f.noise > DOUBT * unit

    def _acquired(self, window: Window, noise: Tensor, unit: float) -> Tensor:
        """The channel at the window's start, from a search that begins at its end."""
        sizes = power(window.received).sum(1)
        total = torch.where(sizes < MISSING, sizes, 0).sum(-1)
        gain = (total / given_number(2 * sizes.shape[-1], total)).sqrt()
        channels = gain[:, None, None, None] * _rotations(self.survivors, window.received)
        drift, variance = pair(FRESH_PACES, noise) * unit / noise, pair(FRESH_VARIANCES, noise)
        first = Hypotheses(channels, 0 * noise.expand(-1, self.survivors), variance)
        return search(first, self.survivors, window, drift, noise, True).end.channels[..., 0]

    def _searched(
        self, state: State, window: Window, stride: int, is_needed: Tensor
    ) -> tuple[State, Any]:
        f, unit = state.filter, window.constellation.spacing**2
        noise, is_doubtful = f.noise.clamp(max=DOUBT * unit), state.is_new | self._doubts(f, unit)
        fresh, _ = where_needed(
            is_needed & is_doubtful,
            lambda: (self._acquired(window, noise, unit), ()),
            (f.channel, ()),
        )
        drift, channels = search_drift(state, noise, unit), torch.stack([f.channel, fresh], dim=-1)
        costs = pair((0, HANDICAP), noise)
        first = Hypotheses(channels, costs, f.variance.clamp(max=1) + drift)
        found = search(first, self.survivors, window, drift, noise)
        f = f._replace(channel=torch.where(found.origin[..., None] == 1, fresh, f.channel))
        return settle(state._replace(filter=f), found, window, stride)
