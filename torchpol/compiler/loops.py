"""Turns what a traced window does along its time axis into loops: sums, scans and stores."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchpol.compiler.elements import TIMES, Codes, Elements, from_earliest
from torchpol.compiler.kernel import Block, Kernel, Strip, Variable
from torchpol.compiler.numbers import paired, product_terms
from torchpol.compiler.values import (
    INDEX,
    REAL,
    Term,
    Untraceable,
    Value,
    as_terms,
    canonical,
    constant,
    dot,
    reachable,
    substitute,
)

SHORTEST_LOOP = 8
Emit = Callable[[Value, list[Value]], None]  # takes a time and its values
Step = Callable[[list[Codes], list[Codes]], tuple[list[Codes], list[Codes]]]


class _Sum(NamedTuple):
    times: range
    terms: list[Term]
    total: Variable
    result: Value


class _Site(NamedTuple):
    """Where a scan has its outputs for one time."""

    block: Block
    position: int
    time: Value
    values: list[Value]


@dataclass
class _Scan:
    block: Block
    length: int
    first_serial: int
    sites: list[_Site] = field(default_factory=list)
    stored: list[Value] = field(default_factory=list)  # the outputs, as read from memory
    strip: Strip | None = None


def _terms(values: list[Value], parts: int) -> Sequence[list[Term]]:
    """For each part of a sum of products, whose factors alternate in `values`."""
    if parts == 2:
        numbers = paired(values)
        sums = [*product_terms(zip(numbers[::2], numbers[1::2], strict=True))]
    else:
        sums = [list(zip(values[::2], values[1::2], strict=True))]
    return [[term for a, b in terms for term in as_terms(a * b)] for terms in sums]


def check_consecutive(codes: Codes) -> None:
    if (np.diff(codes, axis=-2) != (codes[..., :1, :] % TIMES > 0)).any():
        raise Untraceable("scans a tensor whose times are not consecutive and alike")


class Loops:
    """Sums wait until something needs them, so that those over the same times share one loop."""

    def __init__(self, kernel: Kernel, elements: Elements) -> None:
        self._kernel, self._elements = kernel, elements
        self.window = 0  # its length; a loop over all of it also serves a shorter one
        self.nesting: list[tuple[Value, int]] = []  # starts and strides, of the window, then scans
        self._waiting: list[_Sum] = []
        self._sums: dict[tuple, Value] = {}
        self._scans: list[_Scan] = []

    def _is_loop(self, times: range) -> bool:
        return len(times) >= SHORTEST_LOOP or 1 < len(times) == self.window

    def _loop(self, times: range) -> Iterator[Value]:
        return self._kernel.loop(times.start, self._given(times.stop))

    def _given(self, number: int) -> Value:
        return self._kernel.index(self._kernel.give(number))

    def sums(self, factors: Codes, kind: str) -> Codes:
        """Of the products in `(..., terms, 2, parts)`."""
        parts = factors.shape[-1]

        def plain(values: list[Value]) -> list[Value]:
            return [dot(terms, kind=values[0].kind) for terms in _terms(values, parts)]

        def across_time(row: Codes) -> list[Value] | None:
            groups, (relative, first) = defaultdict(list), from_earliest(row.reshape(-1, 2 * parts))
            for term, time in zip(relative.tolist(), first.tolist(), strict=True):
                groups[tuple(term)].append(time - 1)
            by_span: dict[range, list[Value]] = defaultdict(list)
            for term, times in groups.items():
                span = range(min(times), max(times) + 1)
                if sorted(times) != list(span) or not self._is_loop(span):
                    return None
                by_span[span] += self._elements.decoded(term, self._elements.time)
            totals = [[self._sum(s, t) for t in _terms(v, parts)] for s, v in by_span.items()]
            return [sum(each[1:], each[0]) for each in zip(*totals, strict=True)]

        rows = factors.reshape(*factors.shape[:-3], -1)
        is_real = parts == 2 or kind == REAL
        return self._elements.combine(rows, plain, across_time if is_real else None)

    def _sum(self, times: range, terms: list[Term]) -> Value:
        sign, weighted = canonical(terms)
        key = (self._kernel.block, times, weighted)
        if weighted and key not in self._sums:
            terms = [(a * weight, b) for weight, a, b in weighted]
            if self._must_wait([factor for term in terms for factor in term]):
                self.finish_sums()
            total = Variable(self._kernel, constant(0))
            (self._sums[key],) = total.later()
            self._waiting.append(_Sum(times, terms, total, self._sums[key]))
        return self._sums[key] * sign if weighted else constant(0)

    def _must_wait(self, values: Sequence[Value]) -> bool:
        results = {each.result for each in self._waiting}
        oldest = min((each.serial for each in results), default=len(self._kernel.values))
        return not results.isdisjoint(reachable(values, lambda each: each.serial < oldest))

    def finish_sums(self, span: range | None = None, also: Callable | None = None) -> None:
        """`also` joins the loop over `span`."""
        waiting, self._waiting = self._waiting, []
        for times in dict.fromkeys(each.times for each in waiting):
            for time in self._loop(times):
                for each in (each for each in waiting if each.times == times):
                    factors = self._elements.at([f for term in each.terms for f in term], time)
                    terms = zip(factors[::2], factors[1::2], strict=True)
                    each.total.set(dot(terms, each.total.get()))
                if also and times == span:
                    also(time)
        self._kernel.add("pin", *(each.result for each in waiting))

    def for_each_time(self, codes: Codes, emit: Emit) -> None:
        """Calls `emit` to write the code for the rows of `(times, values)`."""
        steady = codes - np.arange(len(codes))[:, None] * (codes % TIMES > 0)
        edges = [0, *(np.flatnonzero((steady[1:] != steady[:-1]).any(1)) + 1).tolist(), len(codes)]
        for times in map(range, edges, edges[1:]):
            self._emit_run(times, codes[times.start], emit)
        self.finish_sums()

    def stored(self, codes: Codes) -> Codes:
        """The rows of `(times, values)`, written to memory now and read from there."""
        name, (length, count) = f"stored {len(self._kernel.scratch)}", codes.shape
        self._kernel.scratch[name] = (length, count)
        strip = self._kernel.strip(name, count)
        self.for_each_time(codes, strip.store)
        kinds = [self._elements.values[code // TIMES].kind for code in codes[0]]
        return self._elements.over_time(strip.from_now().read(self._elements.time, kinds), length)

    def _emit_run(self, times: range, first: Codes, emit: Emit) -> None:
        def emit_at(time: Value) -> None:
            emit(time, self._elements.decoded(first, time - times.start))

        def emit_while_inside(time: Value) -> None:
            with self._kernel.when(time < stop):
                emit_at(time)

        values = self._elements.decoded(first, self._elements.time)
        spans = [each.times for each in self._waiting]
        shared = next((s for s in spans if s.start == times.start and s.stop >= times.stop), None)
        if shared and not self._must_wait(values):
            stop = self._given(times.stop)
            self.finish_sums(shared, emit_while_inside)
            return
        self.finish_sums()
        if not (self._scans and self._join_scan(self._scans[-1], times, values, emit)):
            plain = (constant(time, INDEX) for time in times)
            for time in self._loop(times) if self._is_loop(times) else plain:
                emit_at(time)

    def _join_scan(self, scan: _Scan, times: range, values: list[Value], emit: Emit) -> bool:
        """Emits from inside the scan, so that its outputs need not go through memory."""
        stored, time = set(scan.stored), self._elements.time
        newer = reachable(values, lambda each: each in stored or each.serial < scan.first_serial)
        is_same_span = scan.block is self._kernel.block and scan.length == len(times)
        if not is_same_span or any(each.op in ("get", "copy") for each in newer):
            return False
        for site in reversed(scan.sites):
            replaced = {time: site.time, **dict(zip(scan.stored, site.values, strict=True))}
            with self._inserting(site):
                emit(site.time + times.start, substitute(values, time, replaced))
        return True

    @contextmanager
    def _inserting(self, site: _Site) -> Iterator[None]:
        later = site.block.statements[site.position :]
        del site.block.statements[site.position :]
        with self._kernel.inside(site.block):
            yield
        site.block.statements += later

    def scan(
        self, step: Step, carry: list[Codes], inputs: list[Codes], reverse: bool, window: int,
        stride: int,
    ) -> tuple[list[Codes], list[Codes]]:  # fmt: skip
        """Inputs and outputs have time as their last axis but for the parts."""
        self.finish_sums()
        elements, length = self._elements, inputs[0].shape[-2]
        for codes in inputs:
            check_consecutive(codes)
        scan = _Scan(self._kernel.block, length, len(self._kernel.values))
        variable = Variable(self._kernel, [elements.decoded(codes) for codes in carry])
        outer = self.window, self.nesting

        def carried() -> list[Codes]:
            pairs = zip(variable.get(), carry, strict=True)
            return [elements.codes(values).reshape(like.shape) for values, like in pairs]

        def run_window(start: Value, size: int) -> list[Codes]:
            def note(time: Value, values: list[Value]) -> None:
                block = self._kernel.block
                scan.sites.append(_Site(block, len(block.statements), start + time, values))

            self.window, self.nesting, now = size, [*outer[1], (start, stride)], []
            for codes in inputs:
                values = elements.decoded(
                    codes[..., 0, :], start + elements.time if window > 1 else start
                )
                timed = elements.over_time(values, size).reshape(size, *codes[..., 0, :].shape)
                now.append(np.moveaxis(timed, 0, -2))
            following, outputs = step(carried(), now)
            decided = min(stride, size)
            rows = [np.moveaxis(each, -2, 0)[:decided].reshape(decided, -1) for each in outputs]
            self.for_each_time(np.concatenate(rows, 1), note)
            variable.set([elements.decoded(codes) for codes in following])
            return outputs

        whole = max((length - window) // stride + 1, 0)
        if whole:
            count = self._given(whole)
            for number in self._kernel.loop(0, count):
                outputs = run_window((count - 1 - number if reverse else number) * stride, window)
        for start in range(whole * stride, length, stride):
            outputs = run_window(self._given(start), length - start)
        self.window, self.nesting = outer
        return carried(), self._stored_outputs(scan, outputs)

    def _stored_outputs(self, scan: _Scan, last: list[Codes]) -> list[Codes]:
        kinds = [value.kind for value in scan.sites[0].values]
        name = f"scan {len(self._scans)}"
        self._kernel.scratch[name] = (scan.length, len(kinds))
        scan.strip = self._kernel.strip(name, len(kinds))
        scan.stored = scan.strip.from_now().read(self._elements.time, kinds)
        self._scans.append(scan)
        shapes = [codes[..., 0, :].shape for codes in last]
        ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
        columns = np.split(self._elements.over_time(scan.stored, scan.length), ends, axis=1)
        return [
            np.moveaxis(codes.reshape(-1, *shape), 0, -2)
            for codes, shape in zip(columns, shapes, strict=True)
        ]

    def finish(self) -> None:
        """Once the kernel is whole: has each scan store those of its outputs that are read."""
        for scan in reversed(self._scans):
            assert scan.strip is not None
            used = reachable(self._kernel.body.used_values(), lambda each: False)
            read = {each.data for each in used if each.op == "load"}
            places = [scan.strip.label(at) in read for at in range(len(scan.stored))]
            for site in reversed(scan.sites):
                with self._inserting(site):
                    for at in np.flatnonzero(places).tolist():
                        scan.strip.store(site.time, site.values[at], at)
            if not any(places):
                self._kernel.scratch[scan.strip.name] = (1, len(places))
