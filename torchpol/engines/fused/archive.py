"""Keeps built-in trackers' traces on disk, as tracing takes longer than most small runs."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpol.compiler.cache import keep, recall
from torchpol.compiler.packing import packed, unpacked
from torchpol.engines.fused.tracing import Traced
from torchpol.trackers.base import Tracker

PACKAGE = Path(__file__).parents[2]
TRACED_CODE = ("core", "compiler", "link", "trackers", "engines/fused")


@cache
def _code_digest() -> str:
    files = sorted(path for part in TRACED_CODE for path in (PACKAGE / part).rglob("*.py"))
    versions = f"{sys.version} {torch.__version__} {np.__version__}".encode()
    return hashlib.sha256(b"".join([versions, *(path.read_bytes() for path in files)])).hexdigest()


def _members(name: str, seen: set[str]) -> Iterator[Any]:
    """Of a module, its classes, and the other trackers' modules that it uses."""
    seen.add(name)
    for key, member in vars(sys.modules[name]).items():
        if not key.startswith("__"):
            yield member
            yield from vars(member).values() if isinstance(member, type) else ()
            home = str(getattr(member, "__module__", ""))
            if home.startswith("torchpol.trackers.") and home not in seen:
                yield from _members(home, seen)


def _live_state(tracker: Tracker) -> str | None:
    """A program may patch a tracker's constants. None if it has patched its code."""
    both = (tracker, getattr(tracker, "inner", tracker))
    members = [member for each in both for member in _members(type(each).__module__, set())]
    homes = (str(each.__module__) for each in members if hasattr(each, "__code__"))
    known = {"torchpol", "torch", *sys.stdlib_module_names}
    if any(home.partition(".")[0] not in known for home in homes if home != "None"):
        return None
    numbers = (each if isinstance(each, tuple) else [each] for each in members)
    return repr([n for each in numbers for n in each if isinstance(n, int | float | complex)])


def archived(tracker: Tracker, subject: object, trace: Callable[[], Traced]) -> Traced:
    """`subject` is all else that the trace follows from, beside the tracker's code."""
    if (state := _live_state(tracker)) is None:
        return trace()
    key = f"trace {_code_digest()} {state} {subject}"
    if content := recall(key):
        return unpacked(content)
    if not (traced := trace()).widenings:  # or other traces would not learn of the wider state
        keep(key, packed(traced))
    return traced
