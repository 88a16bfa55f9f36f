"""Recursive least squares on the equalizer."""

from torch import Tensor

from torchpol.core.matrices import as_hermitian, identity_like, inverse, solve
from torchpol.trackers.base import Output, Tracker, Window

START_WEIGHT = 0.01  # of the earlier W, in symbols
LOADING = 1e-5  # keeps R regular through a run of equal symbols


class Rls(Tracker):
    """R ← (1 - step)·R + x·x†, and W += (d - y)·(R⁻¹·x)†.

    R restarts with each frame, so that the pilots outweigh a false lock. Updating R in place of its
    inverse is stable in single precision.
    """

    pilot_aided = True
    pilots_optional = True
    step_range = (2**-10, 2**-1)
    default_step = 0.04

    def start(self, channel: Tensor) -> tuple[Tensor, Tensor]:
        return inverse(channel), identity_like(channel)

    def update(
        self, state: tuple[Tensor, Tensor], window: Window
    ) -> tuple[tuple[Tensor, Tensor], Output]:
        (weights, covariance), x = state, window.received
        eye = identity_like(weights)
        if window.frames is not None and window.start % window.frames.length == 0:
            covariance = START_WEIGHT * eye
        y = weights @ x
        d = window.decide(y)
        covariance = as_hermitian((1 - window.step) * covariance + x * x.mH + LOADING * eye)
        return (weights.addcmul(d - y, solve(covariance, x).mH), covariance), Output(y, d, weights)
