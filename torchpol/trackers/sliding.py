"""The options that the sliding-window trackers share."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchpol.core.errors import InputError, check_count
from torchpol.trackers.base import Window
from torchpol.trackers.pipeline import Pipelined

MAX_WINDOW = 4096
LEAST_STEP = 2**-11
MOST_FORGOTTEN = 8  # step·stride at which no earlier window counts any more


@dataclass
class SlidingTracker(Pipelined):
    """The paper's L is `window` and its ν is `stride`. A `block` is the stride.

    Each of the paper's fits stands alone. With a delay they would form interleaved loops, each in a
    lock of its own, so a pipelined tracker fits to running sums that forget at the rate of a step.
    """

    window: int = None  # type: ignore[assignment]
    stride: int = None  # type: ignore[assignment]
    block: int | None = None
    delay: int = 0

    largest_step_forgets_all = True
    usual: ClassVar[tuple[int, int]] = (24, 6)

    def __post_init__(self) -> None:
        self.check_pipeline()
        window, stride = self.usual
        if self.block is not None:
            if self.stride not in (None, self.block):
                raise InputError(
                    f"A window tracker's block is its stride, but block={self.block} and "
                    f"stride={self.stride}. Leave out the stride."
                )
            window, stride = self.block + window - stride, self.block
        elif window == stride and self.window is not None:
            stride = self.window
        self.window = window if self.window is None else self.window
        self.stride = stride if self.stride is None else self.stride
        check_count("window", self.window, 2, MAX_WINDOW)
        name = "stride" if self.block is None else "block"
        check_count(name, self.stride, 1, self.window, " It cannot exceed the window.")
        self.check_pending()
        if self.is_pipelined:
            self.step_range = (LEAST_STEP, MOST_FORGOTTEN / self.stride)
            self.default_step = max(2 / (self.stride * self.span) ** 0.5, LEAST_STEP)

    def kept(self, window: Window) -> Tensor:
        """The share of the running sums that outlasts a block.

        The first stage's error is noisy, so it never forgets faster than by default.
        """
        step = window.step.clamp(max=self.default_step) if window.first_stage else window.step
        return (-self.stride * step).exp()
