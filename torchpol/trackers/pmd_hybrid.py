"""The paper's hybrid: a frequency-domain equalizer for PMD, then any memoryless tracker."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.along_time import only_if, stored
from torchpol.compiler.control import rarely_where, scan
from torchpol.core.errors import InputError
from torchpol.core.frames import Frames
from torchpol.core.matrices import identity_like, nearest_rotation
from torchpol.trackers import carrier
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.block_equalizer import Equalizer, Schedule, adapt, equalize
from torchpol.trackers.butterfly import Butterfly, centre_response, cleaned
from torchpol.trackers.catalog import find_tracker_class, make_tracker, split_inner
from torchpol.trackers.instances import STEP_NAMES, check_attributes
from torchpol.trackers.modulus import godard_modulus
from torchpol.trackers.pipeline import Blockwise
from torchpol.trackers.rotations import angles_of, small_turn
from torchpol.trackers.steps import FIRST_STAGE, TUNE, Steps, given_steps
from torchpol.trackers.stream import check_output, concatenate, trimmed
from torchpol.trackers.unpipelined import why_not_pipelined

BLOCK, LONGEST_BLOCK = 24, 48
LEAST_AHEAD = 16  # the longest lag from which short blocks find the offset
BLOCK_STEP = 0.35  # over the block's length, the largest step that is safe
QUICK_START = 1000  # symbols of training with that step
CMA_SHARE, CMA_STEP = 1 / 8, 0.03  # of the first stage's step; or, with one stage, over the taps
TURNS_MEMORY = 1500  # symbols
OWN_GAINS = (0.1, 0.1, 0.1, 0.05)  # of the loop that decides in a slow tracker's place


class State(NamedTuple):
    equalizer: Equalizer
    turns: Tensor
    rotation: Tensor  # of the equalizer's own loop
    inner: Any


class InnerWindow(Window):
    """It finds the pilots with no branch, as each would make another copy of the whole kernel."""

    def with_pilots(self, decisions: Tensor) -> Tensor:
        if self.frames:
            decisions.copy_(rarely_where(*self.frames.known(self.start, decisions), decisions))
        return decisions


def _inner_of(given: Any) -> tuple[Tracker, Steps]:
    steps: dict[str, Any] = {}
    if isinstance(given, Tracker):
        name, inner = type(given).__name__, given
    else:
        name, options = split_inner(given)
        steps = {step: options.pop(step) for step in STEP_NAMES if step in options}
        inner = make_tracker(find_tracker_class(name), name, options)
    check_attributes(inner, name)
    if inner.samples_per_symbol != 1 or inner.sees:
        cause = f"sees the true {inner.sees}" if inner.sees else "takes two samples a symbol"
        raise InputError(f"{name} cannot follow pmd_hybrid's equalizer, as it {cause}.")
    if isinstance(inner, Blockwise) and inner.delay:
        raise InputError(f"{name} has a delay.{why_not_pipelined('pmd_hybrid', False)}")
    if any(step == TUNE or isinstance(step, list | tuple) for step in steps.values()):
        raise InputError(
            f"Inside pmd_hybrid, each step of {name} is one number. Only the equalizer's is tuned."
        )
    return inner, given_steps(inner, *map(steps.get, STEP_NAMES))


@dataclass
class PmdHybrid(Butterfly):
    """`tracker` is a name, a mapping as in a config's `trackers`, or an instance."""

    tracker: Any = "sw_ls"

    pilot_aided = True  # an instance is as its tracker is
    step_range = (2**-13, 2**-5)
    revision = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self.inner, self.inner_steps = _inner_of(self.tracker)
        self.pilot_aided = self.inner.pilot_aided
        self.double_precision = self.inner.double_precision

    def __copy__(self) -> "PmdHybrid":
        """Tracing works on a copy, and may leave its marks on the inner tracker too."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), inner=copy.copy(self.inner))
        return twin

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        window, stride = self.inner.extent(frames)
        block = math.ceil(BLOCK / stride) * stride
        return block + max(window - stride, LEAST_AHEAD), block

    def start(self, channel: Tensor) -> State:
        identity, none = identity_like(channel), torch.zeros_like(channel[:, :1, :1])
        equalizer = Equalizer(self.first_filter(channel), none.real, none.real, none)
        turns = none.repeat(1, 1, len(carrier.LAGS))
        return State(equalizer, turns, identity, self.inner.start(identity.clone()))

    def _schedule(self, window: Window, block: int) -> Schedule:
        modulus, step = godard_modulus(window.constellation), window.step
        if carrier.has_training(window):
            assert window.frames is not None
            training = window.frames.training_count
            quickest = min(self.training_step, BLOCK_STEP / block)
            step = step.clamp(min=(window.start < min(QUICK_START, training // 2)) * quickest)
            return Schedule(False, modulus, step)
        if is_blind := bool(window.start < FIRST_STAGE):
            fixed = torch.full_like(step, CMA_STEP / self.taps)
            step = step * CMA_SHARE if window.first_stage else fixed
        return Schedule(is_blind, modulus, step)

    def _with_trained_offset(self, state: State, window: Window, count: int) -> State:
        assert window.frames is not None
        is_early = window.start < min(QUICK_START, window.frames.training_count // 2)
        samples = self.under_taps(cleaned(window.received))
        turns = only_if(
            is_early,
            lambda: state.turns + carrier.training_turns(window, samples, carrier.LAGS, count),
            state.turns,
        )
        held = state.equalizer.offset
        offset = only_if(is_early, lambda: carrier.offset_of(turns, carrier.LAGS), held)
        return state._replace(equalizer=state.equalizer._replace(offset=offset), turns=turns)

    def _with_blind_offset(self, state: State, raw: Tensor, count: int) -> State:
        lags = carrier.BLIND_LAGS
        found = carrier.blind_turns(raw, lags, count)
        turns = math.exp(-count / TURNS_MEMORY) * state.turns[..., : len(lags)] + found
        equalizer = state.equalizer._replace(offset=carrier.offset_of(turns, lags) / 4)
        turns = torch.cat([turns, state.turns[..., len(lags) :]], -1)
        return state._replace(equalizer=equalizer, turns=turns)

    def _follow(self, inner: Any, window: Window, u: Tensor, count: int) -> tuple[Any, Output]:
        """The inner tracker's updates that decide the first `count` symbols."""
        (length, stride), outputs = self.inner.extent(window.frames), []
        step, _, phase_step = (torch.full_like(window.step, each) for each in self.inner_steps)
        whole = InnerWindow(
            u, 0, window.constellation, window.frames, step, phase_step, False, None
        )
        for k in range(0, count, stride):
            own = replace(whole, received=u[..., k : k + length], start=window.start + k)
            result, symbols = self.inner.update(inner, own), min(stride, count - k)
            if k == 0:
                check_output(self.inner, result, own, own.received.shape[-1], symbols)
            inner = result[0]
            outputs.append(trimmed(result[1], symbols, True))
        return inner, concatenate(outputs)

    def _alone(
        self, state: State, window: Window, count: int, schedule: Schedule
    ) -> tuple[State, Tensor, Tensor, Tensor]:
        """The equalizer with decisions of its own: its outputs, raw and turned, and its response.

        A tracker with a long stride would answer too late for it.
        """

        def decide(rotation: Tensor, now: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            y = rotation @ now[0]
            d = window.constellation.decide(y)
            d = rarely_where(now[1], now[2], d) if window.frames else d
            angles = angles_of((d - y) @ y.mH)
            return small_turn((angles * gains).clamp(-0.5, 0.5)) @ rotation, d

        def visit(before: tuple[Equalizer, Tensor], now: tuple[Tensor, ...]) -> tuple[Any, Any]:
            (equalizer, rotation), (x, *known) = before, now
            firsts, rest = x[:, :2].permute(0, 2, 3, 1).flatten(2), x[:, 2:, :, -1].mT
            block = equalize(equalizer, torch.cat([firsts, rest], -1))
            rotation, d = scan(decide, rotation, (block.equalized, *known))
            rotation = (
                identity_like(rotation) if schedule.is_blind else nearest_rotation(rotation)[0]
            )
            centre = centre_response(equalizer.taps)[..., None].expand(-1, -1, -1, d.shape[-1])
            outputs = (block.raw, block.equalized, centre)
            return (adapt(equalizer, block, d, schedule), rotation), outputs

        gains = torch.cat([torch.full_like(window.step, each) for each in OWN_GAINS], -1)
        samples = self.under_taps(window.received)[..., :count]
        known = window.frames.known(window.start, samples[:, 0]) if window.frames else ()
        (equalizer, rotation), (raw, u, centre) = scan(
            visit, (state.equalizer, state.rotation), (samples, *known), window=BLOCK, stride=BLOCK
        )
        if window.received.shape[-1] > 2 * (count - 1) + self.taps:
            ahead = equalize(equalizer, window.received[..., 2 * count :]).equalized
            u = stored(torch.cat([u, ahead], -1))
        return state._replace(equalizer=equalizer, rotation=rotation), raw, u, centre.movedim(-1, 1)

    def update(self, state: State, window: Window) -> tuple[State, Output]:
        stride = self.extent(window.frames)[1]
        count = min(stride, self.under_taps(window.received).shape[-1])
        schedule = self._schedule(window, stride if stride <= LONGEST_BLOCK else BLOCK)
        if carrier.has_training(window):
            state = self._with_trained_offset(state, window, count)
        if stride > LONGEST_BLOCK:
            state, raw, u, centre = self._alone(state, window, count, schedule)
            inner, output = self._follow(state.inner, window, u, count)
        else:
            block = equalize(state.equalizer, window.received)
            raw, centre = block.raw, centre_response(state.equalizer.taps)[:, None]
            inner, output = self._follow(state.inner, window, block.equalized, count)
            decisions = stored(output.decisions)
            if window.frames:  # a tracker may have looked for pilots only
                decisions = rarely_where(*window.frames.known(window.start, decisions), decisions)
            state = state._replace(equalizer=adapt(state.equalizer, block, decisions, schedule))
        if schedule.is_blind:
            state = self._with_blind_offset(state, raw, count)
            if not self.pilot_aided:  # it might keep a false lock from before the eye opened
                inner = self.inner.start(identity_like(state.rotation).clone())
        weights = None if output.weights is None else output.weights @ centre
        return state._replace(inner=inner), output._replace(weights=weights)
