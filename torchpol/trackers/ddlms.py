"""Decision-directed least mean squares."""

from torch import Tensor

from torchpol.trackers.base import Window
from torchpol.trackers.gradient import GradientTracker, stepped


class Ddlms(GradientTracker):
    """W += μ·(d - y)·x†."""

    step_range = (2**-12, 2**-1)
    default_step = 0.02

    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor:
        return stepped(weights, d - y, window)
