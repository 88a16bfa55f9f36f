"""The symbol-by-symbol loop of the gradient trackers."""

from abc import abstractmethod

from torch import Tensor

from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.estimation import inverse


class GradientTracker(Tracker):
    """y = W·x and d is its decision; `descend` moves W."""

    def start(self, channel: Tensor) -> Tensor:
        return inverse(channel)

    def update(self, weights: Tensor, window: Window) -> tuple[Tensor, Output]:
        y = weights @ window.received
        d = window.decide(y)
        return self.descend(weights, y, d, window), Output(y, d, weights)

    @abstractmethod
    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor: ...
