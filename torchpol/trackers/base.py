"""What a tracker is: `start` and `update` with explicit state, on batches of complex tensors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.frames import Frames


@dataclass(frozen=True, slots=True)
class Window:
    """What one update sees. It is shorter than the tracker's `window` at a record's end.

    Attributes:
        received: `(batch, modes, symbols)`.
        start: the index of its first symbol in the record.
        step: the step size in force, `(batch, 1, 1)`, for trackers with a `step_range`.
    """

    received: Tensor
    start: int
    constellation: Constellation
    frames: Frames | None
    step: Tensor
    phase_step: Tensor
    first_stage: bool
    truth: Tensor | None  # only for the reference receivers, whose names say so

    def decide(self, equalized: Tensor) -> Tensor:
        """The nearest constellation points, with the pilots in their places."""
        decisions = self.constellation.decide(equalized)
        if self.frames is not None:
            self.frames.insert_pilots(decisions, self.start)
        return decisions


class Output(NamedTuple):
    """One update's result, for at least the first `stride` symbols of the window.

    Attributes:
        equalized, decisions: `(batch, modes, symbols)`.
        weights: the equalizer W that was applied, `(batch, modes, modes)` or one per symbol,
            `(batch, symbols, modes, modes)`. Its inverse is reported as the channel estimate.
        singular: `(batch,)`, how many estimates were dropped as singular.
    """

    equalized: Tensor
    decisions: Tensor
    weights: Tensor | None = None
    singular: Tensor | None = None


class Tracker(ABC):
    """The base of every tracker, built in or a user's own.

    Attributes:
        window: the symbols that an update sees.
        stride: the symbols that it decides, and by which the window then moves.
        pilot_aided: whether it gets frames with pilots, or else differential coding.
        step_range: where to search for `Window.step`; None if it takes no step.
    """

    window: int = 1
    stride: int = 1
    pilot_aided: ClassVar[bool] = False
    step_range: ClassVar[tuple[float, float] | None] = None

    # The rest serves the built-in trackers.
    default_step: ClassVar[float | None] = None
    phase_step_range: ClassVar[tuple[float, float] | None] = None
    phase_follows_step: ClassVar[bool] = False  # unless it is given a phase step of its own
    revision: ClassVar[int] = 1  # raised when its results change, so that no run mixes the two
    pilots_optional: ClassVar[bool] = False
    two_modes_only: ClassVar[bool] = False
    sees: ClassVar[str | None] = None  # "channel" or "payload"

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        """`(window, stride)`. Override it if they follow the frame."""
        return self.window, self.stride

    def start(self, channel: Tensor) -> Any:
        """The first state, from a channel estimate `(batch, modes, modes)`."""
        return channel

    @abstractmethod
    def update(self, state: Any, window: Window) -> tuple[Any, Output]:
        """The next state and this window's output."""
