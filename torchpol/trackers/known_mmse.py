"""The reference for the waveform link: decisions behind the true link's MMSE filter."""

from torch import Tensor

from torchpol.core.frames import Frames
from torchpol.trackers.base import Output, Tracker, Window


class KnownMmse(Tracker):
    """The filter changes with every segment at every symbol, so the link applies it."""

    pilot_aided = True
    two_modes_only = True
    sees = "link"

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        return frames.length, frames.length

    def update(self, state: Tensor, window: Window) -> tuple[Tensor, Output]:
        return state, Output(window.received, window.decide(window.received))
