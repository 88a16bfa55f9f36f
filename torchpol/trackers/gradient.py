"""The loop of the gradient trackers, symbol by symbol or block by block."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchpol.core.matrices import choose, determinant, inverse, power
from torchpol.trackers.base import Output, Window
from torchpol.trackers.pipeline import Pipelined

COLLAPSE_CHECK_EVERY = 256
COLLAPSED = 0.1  # |det W|² against its value for orthogonal rows; it would take 16 dB of PDL


def is_collapsed(weights: Tensor) -> Tensor:
    """Whether both outputs follow one polarization."""
    return power(determinant(weights)) < COLLAPSED * power(weights).sum(-1).prod(-1)


def _separated(weights: Tensor) -> Tensor:
    """Where both outputs follow one polarization, the second restarts at right angles to the first.

    Unaided, MCMA ends that way in one start of ten.
    """
    if weights.shape[-1] != 2:
        return weights
    top = weights[:, 0]
    lower = torch.stack([-top[:, 1], top[:, 0]], dim=1).conj()
    return choose(is_collapsed(weights), torch.stack([top, lower], dim=1), weights)


def stepped(weights: Tensor, error: Tensor, window: Window) -> Tensor:
    """W + μ·Σ e·x†."""
    if error.shape[-1] == 1:
        return weights.addcmul(error, window.step * window.received.mH)
    return weights + window.step * (error @ window.received.mH)


class GradientTracker(Pipelined):
    """y = W·x and d is its decision; `descend` moves the newest W by the sum over a block."""

    guard = True  # whether the first stage separates outputs that follow one polarization

    def begin(self, channel: Tensor) -> Tensor:
        return inverse(channel)

    def adapt(self, newest: Tensor, weights: Tensor, window: Window) -> tuple[Tensor, Output]:
        y = weights @ window.received
        d = window.decide(y)
        moved = self.descend(newest, y, self.wanted(y, d, window), window)
        every = -(-COLLAPSE_CHECK_EVERY // self.stride) * self.stride
        if self.guard and window.first_stage and window.start % every == 0:
            moved = _separated(moved)
        return moved, Output(y, d, weights)

    @abstractmethod
    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor: ...
