"""Reads the config's list of trackers. It needs no torch."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchpol.cli.schema import Config
from torchpol.core.errors import InputError, check_choice, check_count
from torchpol.trackers.catalog import CATALOG
from torchpol.trackers.steps import TUNE, check_step_size
from torchpol.trackers.unpipelined import PIPELINE_OPTIONS

GRID_OPTIONS = ("window", "stride")


class Entry(NamedTuple):
    label: str
    algorithm: str
    options: dict[str, Any]


def _text(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def _grid(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Lists give every combination in which the stride fits the window."""
    names = (*GRID_OPTIONS, *PIPELINE_OPTIONS)
    lists = {name: options[name] for name in names if isinstance(options.get(name), list)}
    for values in itertools.product(*lists.values()):
        chosen = options | dict(zip(lists, values, strict=True))
        window, stride = chosen.get("window"), chosen.get("stride", chosen.get("block"))
        if not (lists and isinstance(window, int) and isinstance(stride, int) and stride > window):
            yield chosen


def _entries(item: Any) -> Iterator[Entry]:
    options = dict(item) if isinstance(item, dict) else {"name": item}
    algorithm, label = options.pop("_target_", None), options.pop("label", None)
    if algorithm is None:
        algorithm = options.pop("name", None)
    elif "name" in options:
        label = label or options.pop("name")
    if not isinstance(algorithm, str):
        raise InputError(f"A tracker is a name, or a mapping with name or _target_; got {item}.")
    if "." not in algorithm:
        check_choice("tracker", algorithm, CATALOG)
    if label is not None and not re.fullmatch(r"[^\W_][^\n\r\t]{0,79}", str(label)):
        raise InputError(f"The label {label!r} must be one short line that begins with a letter.")
    if label in CATALOG and label != algorithm:
        raise InputError(f"The label {label} is a built-in tracker's name. Choose another.")
    name = re.split(r"[.:]", algorithm)[-1]
    for chosen in _grid(options):
        shown = chosen if label is None else {k: v for k, v in chosen.items() if v != options[k]}
        words = [str(label or name), *(f"{key}={_text(value)}" for key, value in shown.items())]
        yield Entry(" ".join(words), algorithm, chosen)


def tracker_entries(config: Config) -> list[Entry]:
    for name in GRID_OPTIONS:
        if getattr(config, name) is not None:
            check_count(name, getattr(config, name), 1, 4096)
    if config.step_size not in (None, TUNE):
        check_step_size(config.step_size)
    items = config.trackers if isinstance(config.trackers, list) else [config.trackers]
    entries = [entry for item in items for entry in _entries(item)]
    for label, count in Counter(entry.label for entry in entries).items():
        if count > 1:
            raise InputError(f"trackers names {label} twice. Drop one, or give it a label.")
    return entries
