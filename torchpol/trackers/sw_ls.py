"""SW-LS, the paper's Algorithm 2."""

from torch import Tensor

from torchpol.core.matrices import choose, inverse, least_squares
from torchpol.trackers.base import Output, Window
from torchpol.trackers.sliding import SlidingTracker


class SwLs(SlidingTracker):
    """Ĥ ← X·Ŝ†·(Ŝ·Ŝ†)⁻¹, which is the paper's Ĝ·Ĥ. A singular window keeps Ĥ."""

    pilot_aided = True

    def update(self, channel: Tensor, window: Window) -> tuple[Tensor, Output]:
        weights = inverse(channel)
        equalized = weights @ window.received
        decisions = window.decide(equalized)
        fitted, is_sound = least_squares(window.received @ decisions.mH, decisions @ decisions.mH)
        return choose(is_sound, fitted, channel), Output(equalized, decisions, weights, ~is_sound)
