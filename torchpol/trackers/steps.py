"""Step sizes: what a tracker runs with, apart from its own options."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torchpol.core.errors import InputError, check_number

if TYPE_CHECKING:
    from torchpol.trackers.base import Tracker

FIRST_STAGE = 5000
FIRST_STEP_FACTOR = 4  # by default
TUNE = "tune"  # in place of a step, in a sweep


class Steps(NamedTuple):
    """Zero stands for a step that the tracker does not take.

    So `first_step_size=0` is one stage, and with `phase_step_size=0` a tracker whose
    `phase_follows_step` moves its phase by `step_size`.
    """

    step_size: float = 0.0
    first_step_size: float = 0.0
    phase_step_size: float = 0.0


class Tuned(NamedTuple):
    steps: Steps
    at_edge: bool = False


def _hint(step: object) -> str:
    if step == TUNE:
        return f" Only a sweep can {TUNE}, and it tunes both stages or neither."
    return f" A sweep also takes {TUNE}." if isinstance(step, str) else ""


def check_step_size(step_size: float | Sequence[float]) -> tuple[float, float]:
    """The first and the second stage's step, from one number or two."""
    stages = list(step_size) if isinstance(step_size, list | tuple) else [step_size]
    if len(stages) not in (1, 2):
        raise InputError(f"step_size takes one number or [first, second], got {step_size}.")
    for stage in stages:
        check_number("step_size", stage, 1e-12, 10, _hint(stage))
    return (float(stages[0]) if len(stages) == 2 else 0.0), float(stages[-1])  # type: ignore[arg-type]


def default_steps(tracker: "Tracker") -> Steps:
    if tracker.step_range is None:
        return Steps()
    low, high = tracker.step_range
    step = tracker.default_step or math.sqrt(low * high)
    first = 0.0 if tracker.pilot_aided else min(FIRST_STEP_FACTOR * step, high)
    has_own_phase_step = tracker.phase_step_range and not tracker.phase_follows_step
    return Steps(step, first, tracker.default_phase_step if has_own_phase_step else 0.0)


def given_steps(
    tracker: "Tracker",
    step_size: float | Sequence[float] | None,
    phase_step_size: float | None = None,
) -> Steps:
    """The user's steps, and defaults for those left out."""
    steps, name = default_steps(tracker), type(tracker).__name__
    if step_size is not None:
        if tracker.step_range is None:
            raise InputError(f"{name} takes no step_size.")
        first, second = check_step_size(step_size)
        if first and tracker.pilot_aided:
            raise InputError(f"{name} is pilot-aided and has one stage: give one step_size.")
        steps = steps._replace(step_size=second, first_step_size=first)
    if phase_step_size is not None:
        if tracker.phase_step_range is None:
            raise InputError(f"{name} takes no phase_step_size.")
        least = 1e-12 if tracker.phase_follows_step else 0  # where 0 would mean the one step
        check_number("phase_step_size", phase_step_size, least, 1, _hint(phase_step_size))
        steps = steps._replace(phase_step_size=float(phase_step_size))
    return steps
