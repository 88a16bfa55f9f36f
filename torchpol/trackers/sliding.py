"""The options that the sliding-window trackers share."""

from dataclasses import dataclass

from torchpol.core.errors import check_count
from torchpol.trackers.base import Tracker

MAX_WINDOW = 4096


@dataclass
class SlidingTracker(Tracker):
    """The paper's L is `window` and its ν is `stride`."""

    window: int = 24
    stride: int = 6

    def __post_init__(self) -> None:
        check_count("window", self.window, 2, MAX_WINDOW)
        check_count("stride", self.stride, 1, self.window, " It cannot exceed the window.")
