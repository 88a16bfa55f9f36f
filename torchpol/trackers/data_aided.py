"""A reference for what tracking can reach: it is given every symbol but the one it decides."""

from dataclasses import replace

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.core.frames import Frames
from torchpol.core.matrices import as_hermitian, identity_like, solve
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.detection import detect

AHEAD = 256  # symbols beyond its frame
PRIOR_WEIGHT = 1e-4  # of the starting estimate at each end, so that every fit is regular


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
        (past, prior), keep = state, 1 - window.step
        both = torch.cat([window.received, window.with_pilots(window.truth.clone())], dim=1)

        def include(sums: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
            return (keep * sums).addcmul(now, now[:, 2:].mH), sums[..., None]

        decided = slice(self.extent(window.frames)[1])
        after = scan(include, prior, both, reverse=True)[1][..., decided]
        past, before = scan(include, past, both[..., decided])
        sums = (before + after).movedim(-1, 1)
        channel = solve(as_hermitian(sums[..., 2:, :]), sums[..., :2, :], left=False)
        window = replace(window, received=window.received[..., decided])
        return (past, prior), detect(channel, window, maximum_likelihood=True)
