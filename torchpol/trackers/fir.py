"""The field's butterfly filters, which adapt at every symbol. docs/pmd.md has the sums."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.along_time import only_if
from torchpol.compiler.control import rarely_where, scan
from torchpol.compiler.delay import held, new_hold
from torchpol.core.frames import Frames
from torchpol.core.matrices import power
from torchpol.trackers import carrier
from torchpol.trackers.base import Output, Window
from torchpol.trackers.butterfly import (
    Butterfly,
    centre_response,
    filtered,
    recentred,
    separated,
    whole_frames,
)
from torchpol.trackers.modulus import Cma, Rde, phase_lead
from torchpol.trackers.pipeline import Blockwise, scaled_range

FREQUENCY_GAIN = 1 / 20  # times the phase step squared, which leaves the loop well damped
BLIND_STRIDE = 500
TURNS_KEPT = 0.7  # from one window to the next
PULL_IN = 0.003  # radians a symbol; an offset that is further from the estimate is replaced


class Loop(NamedTuple):
    """A second-order phase-locked loop, with one phasor for both outputs or one for each."""

    phasor: Tensor
    offset: Tensor

    @staticmethod
    def at_rest(like: Tensor) -> "Loop":
        return Loop(torch.ones_like(like), torch.zeros_like(like[:, :1].real))

    def after(self, lead: Tensor, step: Tensor) -> "Loop":
        change = torch.expm1(-1j * (step * lead + self.offset).clamp(-1, 1))
        pull = (FREQUENCY_GAIN * step.square()) * lead.mean(1, keepdim=True)
        return Loop(self.phasor.addcmul(self.phasor, change), self.offset + pull)

    def renewed(self, offset: Tensor) -> "Loop":
        """Rounding would change the phasor's length in the end."""
        return Loop(self.phasor * power(self.phasor).rsqrt(), offset)


Running = tuple[Tensor, Loop, tuple]  # the newest taps, the loop, and the taps' delay line


def _descended(taps: Tensor, error: Tensor, samples: Tensor) -> Tensor:
    return taps.addcmul(error[:, None], samples.mH)


@dataclass
class Fir(Butterfly, Blockwise):
    """Only the taps have a block and a delay: a chip recovers the carrier with no feedback."""

    block: int | None = None
    delay: int = 0

    step_times_span: ClassVar[float] = 0.4  # by default; LMS diverges from about 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_pipeline()
        self.block = None if self.block == 1 else self.block
        self.check_pending()
        if self.is_pipelined:
            assert self.step_range
            assert self.default_step
            self.step_range = scaled_range(self.step_range, self.span)
            self.default_step = min(self.default_step, self.step_times_span / self.span)

    @property
    def block_length(self) -> int:
        return self.block or 1

    @property
    def training_step(self) -> float:
        return min(super().training_step, self.step_times_span / self.span)

    def first_line(self, like: Tensor) -> tuple:
        return new_hold(like) if self.is_pipelined else ()

    def in_force(self, line: tuple, newest: Tensor, window: Window) -> tuple[tuple, Tensor]:
        if not self.is_pipelined:
            return line, newest
        return held(line, newest, window.start, self.block_length, self.lag)


class FirDdlms(Fir):
    """W += μ·(d - y)·x† for each tap, inside a phase-locked loop."""

    pilot_aided = phase_loop_may_idle = True
    step_range = (2**-13, 2**-4)
    phase_step_range = (2**-8, 2**-1)

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        return whole_frames(frames), whole_frames(frames)

    def start(self, channel: Tensor) -> Running:
        loop = Loop.at_rest(channel[:, :1, :1])
        return self.first_filter(channel), loop, self.first_line(channel)

    def update(self, state: Running, window: Window) -> tuple[Any, Output]:
        assert window.frames is not None
        (taps, loop, line), samples = state, self.under_taps(window.received)
        step, offset = window.step, loop.offset
        if carrier.has_training(window):
            is_first = window.start == 0
            offset = only_if(is_first, lambda: carrier.trained_offset(window, samples), offset)
            step = step.clamp(min=is_first * self.training_step)

        def visit(before: Running, now: tuple[Tensor, ...]) -> tuple[Any, Any]:
            (newest, loop, line), (x, is_known, known) = before, now
            line, taps = self.in_force(line, newest, window)
            y = loop.phasor * filtered(taps, x)
            d = rarely_where(is_known, known, window.constellation.decide(y))
            moved = _descended(newest, (d - y) * (step * loop.phasor.conj()), x)
            lead = phase_lead(y, d, False).mean(1, keepdim=True)
            weights = (loop.phasor * centre_response(taps))[..., None]
            return (moved, loop.after(lead, window.phase_step), line), (y, d, weights)

        inputs = (samples, *window.frames.known(window.start, samples[:, 0]))
        state, (y, d, weights) = scan(visit, (taps, loop.renewed(offset), line), inputs)
        return state, Output(y, d, weights.movedim(-1, 1))


class FirCma(Fir):
    """W += μ·u·(R - |u|²)·x† for each tap, then a phase-locked loop on each output.

    The filter sees no phase, so the offset is found behind it, from u⁴.
    """

    window = stride = BLIND_STRIDE
    step_range, step_times_taps = (2**-15, 2**-5), 0.012
    step_times_span = 0.15
    phase_step_range = (2**-8, 2**-1)
    modulus: ClassVar[Cma] = Cma()
    revision = 2

    def start(self, channel: Tensor) -> tuple[Running, Tensor]:
        turns = channel.new_zeros(len(channel), 1, len(carrier.BLIND_LAGS))
        loop = Loop.at_rest(channel[..., :1])
        return (self.first_filter(channel), loop, self.first_line(channel)), turns

    def update(self, state: tuple[Running, Tensor], window: Window) -> tuple[Any, Output]:
        def visit(before: Running, x: Tensor) -> tuple[Any, Any]:
            newest, loop, line = before
            line, taps = self.in_force(line, newest, window)
            u = filtered(taps, x)
            y = loop.phasor * u
            d = window.decide(y)
            miss = self.modulus.wanted_power(power(u), window) - power(u)
            moved = _descended(newest, u * (window.step * miss), x)
            turned = loop.after(phase_lead(y, d, window.first_stage), window.phase_step)
            weights = (loop.phasor * centre_response(taps))[..., None]
            return (moved, turned, line), (y, d, weights, u)

        samples = self.under_taps(window.received)
        (taps, loop, line), (y, d, weights, u) = scan(visit, state[0], samples)
        turns = TURNS_KEPT * state[1] + carrier.blind_turns(u, carrier.BLIND_LAGS, self.stride)
        found = carrier.offset_of(turns, carrier.BLIND_LAGS) / 4
        offset = torch.where((found - loop.offset).abs() > PULL_IN, found, loop.offset)
        taps = recentred(separated(taps)) if window.first_stage else taps
        return ((taps, loop.renewed(offset), line), turns), Output(y, d, weights.movedim(-1, 1))


class FirRde(FirCma):
    """The same, with the nearest ring for R. Its first stage is CMA, to find lock."""

    modulus = Rde()
