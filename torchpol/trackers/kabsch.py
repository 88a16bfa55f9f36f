"""SW-Kabsch (the paper's Algorithm 1) and DD-Kabsch."""

from dataclasses import dataclass

from torch import Tensor

from torchpol.core.matrices import choose, inverse, nearest_rotation
from torchpol.trackers.base import Output, Window
from torchpol.trackers.sliding import SlidingTracker

State = tuple[Tensor, Tensor, Tensor]


class SwKabsch(SlidingTracker):
    """Ĥ ← U·V†·Ĥ, where U·Σ·V† = X·Ŝ†·Ĥ†.

    Ĥ stays a rotation of Ĥ₀, so each window is fitted against Ĥ₀ and no rounding accumulates.
    """

    def start(self, channel: Tensor) -> State:
        weights = inverse(channel)
        return weights, channel, weights

    def update(self, state: State, window: Window) -> tuple[State, Output]:
        weights, first_channel, first_weights = state
        equalized = weights @ window.received
        decisions = window.decide(equalized)
        rotation, is_sound = nearest_rotation(window.received @ decisions.mH @ first_channel.mH)
        next_weights = choose(is_sound, first_weights @ rotation.mH, weights)
        output = Output(equalized, decisions, weights, ~is_sound)
        return (next_weights, first_channel, first_weights), output


@dataclass
class DdKabsch(SwKabsch):
    """The block form of Louchet et al.: windows that do not overlap."""

    window: int = 16
    stride: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self.stride = self.window if self.stride is None else self.stride
        super().__post_init__()
