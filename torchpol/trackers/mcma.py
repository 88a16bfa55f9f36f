"""The modified constant modulus algorithm of Oh and Chin."""

from torch import Tensor

from torchpol.core.errors import InputError
from torchpol.trackers.axis_modulus import axis_error
from torchpol.trackers.base import Window
from torchpol.trackers.gradient import GradientTracker, stepped


class Mcma(GradientTracker):
    """W += μ·e·x†, with e = y·(R - y²) on each axis and R = E[a⁴]/E[a²]."""

    step_range = (2**-15, 2**-3)
    default_step = 0.003

    def __init__(self, guard: bool = True, block: int | None = None, delay: int = 0) -> None:
        if not isinstance(guard, bool):
            raise InputError(f"mcma's guard must be true or false, got {guard!r}.")
        self.guard = guard
        super().__init__(block, delay)

    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor:
        return stepped(weights, axis_error(y, window.constellation), window)
