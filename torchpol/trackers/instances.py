"""From a tracker as the user names it to its stored description, and from that to an instance."""

import hashlib
import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchpol.core.errors import InputError, check_count, check_number
from torchpol.link.spec import MAX_FRAME, Channel
from torchpol.trackers.base import Tracker
from torchpol.trackers.butterfly import Butterfly, taps_for
from torchpol.trackers.catalog import (
    CATALOG,
    algorithms_of,
    find_tracker_class,
    make_tracker,
    option_names,
)
from torchpol.trackers.spec import TrackerSpec
from torchpol.trackers.steps import TUNE, given_steps
from torchpol.trackers.unpipelined import PIPELINE_OPTIONS, why_not_pipelined

MAX_TAPS = 255
STEP_NAMES = ("step_size", "phase_step_size")
# Stored only where they differ from these, so that runs from before them can still be extended.
LATER_OPTIONS = {"guard": True, "block": None, "delay": 0}


def _source_digest(algorithm: str, options: dict[str, Any]) -> str:
    if (innermost := algorithms_of(algorithm, options)[-1]) in CATALOG:
        return ""
    kind = find_tracker_class(innermost)
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()[:12]
    except (OSError, TypeError):  # defined in a notebook
        return "unknown"


def check_samples(tracker: Tracker, name: str) -> None:
    check_count(f"{name}'s samples_per_symbol", tracker.samples_per_symbol, 1, 2)
    if tracker.samples_per_symbol > 1:
        check_count(f"{name}'s taps", tracker.taps, 1, MAX_TAPS)


def check_attributes(tracker: Tracker, name: str) -> None:
    check_samples(tracker, name)
    check_count(f"{name}'s window", tracker.window, 1, MAX_FRAME)
    check_count(f"{name}'s stride", tracker.stride, 1, tracker.window, " It cannot exceed window.")
    if tracker.step_range is not None:
        low, high = tracker.step_range
        check_number(f"the low end of {name}'s step_range", low, 1e-12, 10)
        check_number(f"the high end of {name}'s step_range", high, low, 10)


def takes(algorithm: str, option: str) -> bool:
    kind = find_tracker_class(algorithm)
    ranges = {"step_size": kind.step_range, "phase_step_size": kind.phase_step_range}
    return bool(ranges[option]) if option in ranges else option in option_names(kind)


def why_none_takes(algorithms: Iterable[str], option: str) -> str:
    """Sentences to append to a refusal."""
    names = dict.fromkeys(algorithms if option in PIPELINE_OPTIONS else ())
    return "".join(why_not_pipelined(name, bool(find_tracker_class(name).sees)) for name in names)


def pipeline_of(spec: TrackerSpec) -> dict[str, Any]:
    """Its block and delay, also where they are left at their defaults."""
    options = spec.options
    if spec.algorithm in CATALOG and takes(spec.algorithm, "delay"):
        options = {"block": options.get("stride", 1), "delay": 0} | options
    return {name: options.get(name) for name in PIPELINE_OPTIONS}


def _searched(tracker: Tracker, name: str, steps: dict[str, Any]) -> list[str]:
    """The steps that are given as `TUNE`, or left out and tuned by default."""
    ranges = {"step_size": tracker.step_range, "phase_step_size": tracker.phase_step_range}
    searched = []
    for step, span in ranges.items():
        is_default = span and not (step == "phase_step_size" and tracker.phase_follows_step)
        if steps[step] == TUNE and not span:
            raise InputError(f"{name} has no {step} to {TUNE}.")
        if steps[step] == TUNE or (steps[step] is None and is_default):
            searched.append(step)
    return searched


def describe(
    label: str, algorithm: str, given: dict[str, Any], channel: Channel | None = None
) -> TrackerSpec:
    """`given` holds the tracker's options, and any of its steps, as numbers or `TUNE`."""
    kind, given, channel = find_tracker_class(algorithm), dict(given), channel or Channel()
    tune_without_bursts = bool(given.pop("tune_without_bursts", False))
    step_names = [name for name in STEP_NAMES if name not in option_names(kind)]
    options = {name: value for name, value in given.items() if name not in step_names}
    steps = {name: given.get(name) if name in step_names else None for name in STEP_NAMES}
    has_default_taps = algorithm in CATALOG and issubclass(kind, Butterfly) and "taps" not in given
    if has_default_taps:
        options["taps"] = taps_for(channel)
    tracker = make_tracker(kind, algorithm, options)
    check_attributes(tracker, algorithm)
    if tracker.two_modes_only and channel.modes != 2:
        raise InputError(f"{algorithm} handles 2 modes, but channel.modes={channel.modes}.")
    if algorithm in CATALOG:
        options = {name: getattr(tracker, name) for name in option_names(kind)}
        options = {n: v for n, v in options.items() if (n, v) not in LATER_OPTIONS.items()}
    elif tracker.sees and not kind.__name__.lower().startswith(("known", "dataaided")):
        raise InputError(f"{algorithm} sees the true {tracker.sees}, so its name must begin Known.")
    searched = _searched(tracker, algorithm, steps)
    fixed = {name: None if name in searched else step for name, step in steps.items()}
    return TrackerSpec(
        label,
        algorithm,
        options,
        list(given_steps(tracker, **fixed)),
        searched,
        tracker.pilot_aided,
        tracker.sees is not None,
        _source_digest(algorithm, options),
        tune_without_bursts,
        has_default_taps,
    )


def instantiate(spec: TrackerSpec) -> Tracker:
    kind = find_tracker_class(spec.algorithm)
    if _source_digest(spec.algorithm, spec.options) != spec.source:
        name = algorithms_of(spec.algorithm, spec.options)[-1]
        raise InputError(f"The file of {name} has changed since this run was started.")
    return make_tracker(kind, spec.algorithm, spec.options)
