"""Counts a tracker's real additions and multiplications per symbol, from its traced form.

A division or a root counts as one. Comparisons, rounding and rarely taken branches count as none.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchpol.compiler.cpu import host
from torchpol.compiler.kernel import Block
from torchpol.compiler.values import REAL, Untraceable, Value
from torchpol.core.format import Format
from torchpol.engines.base import Demand
from torchpol.engines.fused.engine import geometry_of, traces_of
from torchpol.engines.fused.tracing import Traced
from torchpol.trackers.base import Tracker

COSTS = {"add": 1, "mul": 1, "div": 1, "sqrt": 1, "fma": 2}
WINDOWS = 4064


class _Count:
    """A value is paid for in the outermost loop that can compute it."""

    def __init__(self, traced: Traced, window: Block) -> None:
        kernel, self._decisions = traced.kernel, traced.decisions
        self._given: dict[int, Any] = {
            v.data: kernel.given.get(slot.name) for slot, v in kernel.slots.items()
        }
        self._turns: dict[object, float] = {}
        self._roots: list[Value] = []
        self._visit(window, 1)

    def _number(self, bound: Value) -> int:
        return bound.data if bound.op == "constant" else self._given[bound.data]

    def _visit(self, block: Block, turns: float) -> None:
        self._turns[block] = turns
        for op, values, data, blocks in block.statements:
            if op != "store" or data[1] != "weights":  # reporting is not the tracker's work
                self._roots += (each for v in values for each in self._decisions.get(v, [v]))
            for inner in blocks:
                times = len(range(*map(self._number, values[1:]))) if op == "loop" else 1
                self._visit(inner, turns * times)

    def _needed(self, roots: Iterable[Value], seen: set[Value]) -> float:
        total, waiting = 0.0, list(roots)
        while waiting:
            if (value := waiting.pop()) in seen:
                continue
            seen.add(value)
            turns = max((self._turns.get(scope, 1) for scope in value.scopes), default=0)
            if value.op == "fold":
                self._turns[value.args[0]] = turns * value.data
            total += turns * COSTS.get(value.op, 0) * (value.kind == REAL and value.varying)
            usual = value.args[1 + len(value.args) // 2 :]
            waiting += (value.args[0], *usual) if value.op == "rarely" else value.args
        return total

    def total(self) -> float:
        return self._needed(self._roots, set())


def count_operations(tracker: Tracker, form: Format) -> float | None:
    """None for a tracker that cannot be traced, or whose filter the link applies."""
    if tracker.sees == "link":
        return None
    try:
        traced = traces_of(tracker, Demand(form, 0), host().width).whole()
    except Untraceable:
        return None
    stride = geometry_of(tracker, form).stride
    shares = [path.is_taken_by(np.arange(WINDOWS) * stride).mean() for path, _ in traced.paths]
    counts = [_Count(traced, block).total() for _, block in traced.paths]
    return round(float(np.dot(shares, counts)) / stride, 1)
