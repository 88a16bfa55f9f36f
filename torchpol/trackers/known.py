"""Reference receivers that are given the true channel."""

from torch import Tensor

from torchpol.core.frames import Frames
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.detection import detect


class KnownChannel(Tracker):
    window = stride = 250
    sees = "channel"
    pilots_optional = True
    maximum_likelihood = False

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        return (frames.length, frames.length) if frames else (self.window, self.stride)

    def update(self, state: Tensor, window: Window) -> tuple[Tensor, Output]:
        assert window.truth is not None
        return state, detect(window.truth.movedim(-1, 1), window, self.maximum_likelihood)


class KnownZf(KnownChannel):
    """Decisions on H⁻¹·x."""

    pilot_aided = True


class KnownDiff(KnownChannel):
    """Decisions on H⁻¹·x, for the differentially coded signal."""


class KnownMl(KnownChannel):
    """The pair c with the least ‖x - H·c‖."""

    pilot_aided = True
    two_modes_only = True
    maximum_likelihood = True
