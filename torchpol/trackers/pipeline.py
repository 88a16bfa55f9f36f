"""Blocks and feedback delay, as a receiver chip has them. docs/trackers.md defines both."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpol.compiler.delay import delayed, new_line
from torchpol.core.errors import InputError, check_count
from torchpol.trackers.axis_modulus import axis_error
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.steps import FIRST_STEP_FACTOR

MAX_BLOCK, MAX_DELAY = 1024, 2**16
MOST_PENDING = 2047  # matrices on their way back; each trajectory and step needs their memory
# A loop of span S is stable for steps up to about 1/S of those without one. These are in units of
# the tracker's largest step over S.
LARGEST_STEP, USUAL_STEP, USUAL_PHASE_STEP = 64, 1.6, 1.0
LEAST_OCTAVES = 9

Adapt = Callable[[Any, Tensor, Window], tuple[Any, Output]]


def correlate(first: Tensor, second: Tensor) -> Tensor:
    """Σ a·b† over the symbols of a block."""
    return first * second.mH if first.shape[-1] == 1 else first @ second.mH


def scaled_range(steps: tuple[float, float], span: int) -> tuple[float, float]:
    high = steps[1] * min(2.0 ** math.floor(math.log2(LARGEST_STEP / span)), 1)
    return min(steps[0], high / 2**LEAST_OCTAVES), high


class Blockwise(Tracker):
    """One set of weights serves a `block`, and an update is in force `delay` symbols after it."""

    block: int | None = None
    delay: int = 0

    def check_pipeline(self) -> None:
        if self.block is not None:
            check_count("block", self.block, 1, MAX_BLOCK)
        check_count("delay", self.delay, 0, MAX_DELAY, " It is in symbols.")

    def check_pending(self) -> None:
        if self.lag > (most := MOST_PENDING // self.taps):
            raise InputError(
                f"delay={self.delay} leaves {self.lag:,} updates pending, and this tracker holds "
                f"{most:,}. Give it a block of at least {-(-self.delay // most)}."
            )

    @property
    def is_pipelined(self) -> bool:
        return self.block is not None or self.delay > 0

    @property
    def block_length(self) -> int:
        return self.stride

    @property
    def lag(self) -> int:
        """The delay in blocks: an update that arrives within a block waits for the next."""
        return -(-self.delay // self.block_length)

    @property
    def span(self) -> int:
        """Twice the mean age of the latest block that the weights in force have learnt from."""
        return self.block_length * (1 + 2 * self.lag)


class Pipelined(Blockwise):
    """Its stride is its block.

    A subclass gives `begin`, `newest` and `adapt` in place of `start` and `update`.
    """

    def __init__(self, block: int | None = None, delay: int = 0) -> None:
        self.block, self.delay = block, delay
        self.check_pipeline()
        self.window = self.stride = block or 1
        if block == 1:
            self.block = None
        self.check_pending()
        if self.is_pipelined:
            self._scale_steps()

    def _scale_steps(self) -> None:
        if self.step_range and self.default_step:
            usual = USUAL_STEP * self.step_range[1] / self.span
            # A blind tracker's first stage takes a multiple of its step.
            usual /= 1 if self.pilot_aided else FIRST_STEP_FACTOR
            self.default_step = min(self.default_step, usual)
            self.step_range = scaled_range(self.step_range, self.span)
        if self.phase_step_range:
            usual = USUAL_PHASE_STEP * self.phase_step_range[1] / self.span
            self.default_phase_step = min(self.default_phase_step, usual)
            self.phase_step_range = scaled_range(self.phase_step_range, self.span)

    def wanted(self, y: Tensor, d: Tensor, window: Window) -> Tensor:
        """What the update moves y towards.

        A block averages away the noise that would shake a false lock loose, so the first stage
        follows MCMA's error in place of the decisions.
        """
        is_acquiring = self.is_pipelined and window.first_stage
        return y + axis_error(y, window.constellation) if is_acquiring else d

    def with_queue(self, state: Any) -> Any:
        return (state, new_line(self.newest(state))) if self.lag else state

    def through_queue(self, adapt: Adapt, state: Any, window: Window) -> tuple[Any, Output]:
        if not self.lag:
            return adapt(state, self.newest(state), window)
        own, line = state
        line, in_force = delayed(line, self.newest(own), self.lag)
        own, output = adapt(own, in_force, window)
        return (own, line), output

    def start(self, channel: Tensor) -> Any:
        return self.with_queue(self.begin(channel))

    def update(self, state: Any, window: Window) -> tuple[Any, Output]:
        return self.through_queue(self.adapt, state, window)

    def begin(self, channel: Tensor) -> Any:
        return channel

    def newest(self, state: Any) -> Tensor:
        """The part of the state that the equalizer gets late."""
        return state if isinstance(state, Tensor) else state[0]

    @abstractmethod
    def adapt(self, state: Any, in_force: Tensor, window: Window) -> tuple[Any, Output]:
        """Equalizes with `in_force`, an earlier `newest`, and adds what that shows to `state`."""
