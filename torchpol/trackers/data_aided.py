"""A reference for what tracking can reach: it is given every symbol but the one it decides."""

import torch
from torch import Tensor

from torchpol.core.frames import Frames
from torchpol.core.matrices import identity_like, solve
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.known import detect

AHEAD = 256  # symbols beyond its frame
PRIOR_WEIGHT = 1e-4  # of the starting estimate at each end, so that every fit is regular


def _decayed_sums(terms: Tensor, keep: Tensor) -> Tensor:
    """Σ keep^(k - i)·terms[i] over i ≤ k, on axis 1, in a logarithmic number of passes."""
    shift = 1
    while shift < terms.shape[1]:
        terms = torch.cat([terms[:, :shift], terms[:, shift:] + keep * terms[:, :-shift]], dim=1)
        shift, keep = 2 * shift, keep * keep
    return terms


class DataAided(Tracker):
    """Least squares on both sides, with weights (1 - step)^distance, then ML detection.

    The state is X·S† stacked on S·S†, weighted over all earlier symbols, and the prior.
    """

    pilot_aided = True
    sees = "payload"
    two_modes_only = True
    step_range = (2**-9, 2**-1)
    default_step = 0.05

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        return frames.length + AHEAD, frames.length

    def start(self, channel: Tensor) -> tuple[Tensor, Tensor]:
        prior = PRIOR_WEIGHT * torch.cat([channel, identity_like(channel)], dim=1)
        return prior, prior

    def update(
        self, state: tuple[Tensor, Tensor], window: Window
    ) -> tuple[tuple[Tensor, Tensor], Output]:
        assert window.truth is not None
        (past, prior), keep = state, 1 - window.step[:, None]
        sent = window.decide(window.truth).mT
        terms = torch.cat([window.received.mT, sent], dim=-1)[..., None] * sent.conj()[..., None, :]
        before = _decayed_sums(torch.cat([past[:, None], terms], dim=1), keep)
        after = _decayed_sums(torch.cat([prior[:, None], terms.flip(1)], dim=1), keep)
        sums = before[:, :-1] + after[:, :-1].flip(1)
        channel = solve(sums[..., 2:, :], sums[..., :2, :], left=False)
        decided = min(self.extent(window.frames)[1], terms.shape[1])
        return (before[:, decided], prior), detect(channel, window, maximum_likelihood=True)
