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
        received: `(batch, modes, symbols)`. At two samples a symbol it holds all that the symbols'
            taps reach, and zeros outside the record: `received.unfold(-1, taps, 2)` gives each
            symbol's samples, with the symbol at `taps // 2`.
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
        """The nearest constellation points, with pilots and training in their places."""
        return self.with_pilots(self.constellation.decide(equalized))

    def with_pilots(self, decisions: Tensor) -> Tensor:
        """Writes into `decisions`."""
        return self.frames.insert_pilots(decisions, self.start) if self.frames else decisions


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
        samples_per_symbol: 1 or 2.
        taps: at two samples a symbol, how many it sees around each symbol.
        double_precision: whether it needs float64, and so the torch engine.
    """

    window: int = 1
    stride: int = 1
    pilot_aided: bool = False
    step_range: tuple[float, float] | None = None
    samples_per_symbol: ClassVar[int] = 1
    taps: int = 1
    double_precision: bool = False

    # The rest serves the built-in trackers.
    default_step: float | None = None
    default_phase_step: float = 0.03
    phase_step_range: tuple[float, float] | None = None
    phase_follows_step: ClassVar[bool] = False  # unless it is given a phase step of its own
    phase_loop_may_idle: ClassVar[bool] = False  # as the weights follow a steady phase too
    largest_step_forgets_all: ClassVar[bool] = False  # so that nothing lies beyond its range
    revision: ClassVar[int] = 1  # raised when its results change, so that no run mixes the two
    pilots_optional: ClassVar[bool] = False
    two_modes_only: ClassVar[bool] = False
    sees: ClassVar[str | None] = None  # "channel", "payload", or "link": its MMSE filter's output

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self, '__dict__', '')})"

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        """`(window, stride)`. Override it if they follow the frame."""
        return self.window, self.stride

    def start(self, channel: Tensor) -> Any:
        """The first state, from a channel estimate `(batch, modes, modes)`."""
        return channel

    @abstractmethod
    def update(self, state: Any, window: Window) -> tuple[Any, Output]:
        """The next state and this window's output."""


class Geometry(NamedTuple):
    """Where a tracker's windows lie in a record."""

    window: int
    stride: int
    samples: int  # a symbol
    taps: int

    @staticmethod
    def of(tracker: Tracker, frames: Frames | None) -> "Geometry":
        samples = tracker.samples_per_symbol
        return Geometry(*tracker.extent(frames), samples, tracker.taps if samples > 1 else 1)

    @property
    def before(self) -> int:
        """The samples that a window sees before its first symbol."""
        return self.taps // 2

    @property
    def behind(self) -> int:
        """The symbols that those belong to."""
        return -(-self.before // self.samples)

    @property
    def beyond(self) -> int:
        """The symbols after a window whose samples it sees."""
        return (self.taps - 1 - self.before) // self.samples

    def span(self, symbols: int) -> int:
        """The samples of a window of so many symbols."""
        return (symbols - 1) * self.samples + self.taps
