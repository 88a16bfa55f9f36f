"""Traces a tracker's `start` and `update` into kernels that run windows of one length."""

import copy
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from torchpol.compiler.kernel import Block, Kernel, Variable
from torchpol.compiler.position import Path
from torchpol.compiler.tracing import Tracer
from torchpol.compiler.values import MASK, WORD, Untraceable, Value, constant, convert
from torchpol.core.errors import InputError
from torchpol.core.format import Format
from torchpol.engines.fused.state import Layout, Widened
from torchpol.engines.fused.window import Windows
from torchpol.link.kernels.symbols import Grid, word_count
from torchpol.trackers.base import Geometry, Output, Tracker, Window
from torchpol.trackers.stream import check_output, trimmed

FRESH, KEEP = 1, 2  # a launch's flags: begin from `start`; keep the state and count singular fits
MOST_PATHS = 32
MOST_WIDENINGS = 4
STARTS_AT_ONCE = 2**18


class Traced(NamedTuple):
    """Its launches run the windows from `start` to `stop`."""

    kernel: Kernel
    length: int  # of those windows
    paths: list[tuple[Path, Block]]  # one for each way through Python's branches
    has_weights: bool
    decisions: dict[Value, list[Value]]  # what each stored word was packed from
    widenings: int  # of the state, until then


def _attributes(tracker: Tracker) -> dict[str, tuple[Any, int, int]]:
    own = {
        name: (value, id(value), len(value) if isinstance(value, list | dict | set) else 0)
        for name, value in getattr(tracker, "__dict__", {}).items()
    }
    inner = getattr(tracker, "inner", None)
    return own | _attributes(inner) if isinstance(inner, Tracker) else own


def _changed(tracker: Tracker, before: dict[str, tuple[Any, int, int]]) -> str | None:
    after = _attributes(tracker).items()
    return next((name for name, now in after if now[1:] != before.get(name, ())[1:]), None)


class TrackerTracer:
    def __init__(
        self,
        tracker: Tracker,
        form: Format,
        geometry: Geometry,
        two_stages: bool,
        lanes: int,
    ) -> None:
        self._original, self._format, self._geometry = tracker, form, geometry
        self._two_stages, self._lanes = two_stages, lanes
        self._layout: Layout | None = None
        self.widenings = 0

    def trace(self, starts: range, length: int) -> Traced:
        if self._original.double_precision:
            raise Untraceable("sets double_precision")
        for _ in range(MOST_WIDENINGS):
            kernel = Kernel(type(self._original).__name__, self._lanes)
            try:
                with kernel.building():
                    return self._build(kernel, starts, length)
            except Widened:
                self.widenings += 1
        raise Untraceable("has a state whose shape keeps changing")

    def _build(self, kernel: Kernel, starts: range, length: int) -> Traced:
        # A copy, as whatever tracing leaves on it is of no use outside.
        self._tracker = tracker = copy.copy(self._original)
        self._tracer = tracer = Tracer(kernel)
        self._windows = Windows(tracer, self._format, tracker.sees, self._two_stages)
        self._has_weights, self._decisions = False, dict[Value, list[Value]]()
        first = tracer.call(tracker.start, self._windows.initial())
        tracer.loops.finish_sums()
        self._layout = self._layout or Layout(first)
        values = self._layout.values(tracer, first)
        tracer.shadows.outdate()
        is_fresh, is_kept = (convert(kernel.flags & flag, MASK) for flag in (FRESH, KEEP))
        singular = Variable(kernel, constant(0, WORD))
        with kernel.kept("state", values, is_fresh, is_kept) as state:
            stride = kernel.index(kernel.give(self._geometry.stride))
            for start in kernel.loop(kernel.start, kernel.stop, stride):
                paths = self._paths(start, starts, length, state, singular)
                _choose_among(kernel, paths)
        with kernel.when(is_kept):
            total = kernel.strip("singular", 1)
            total.store(0, total.load(0, WORD)[0] + singular.get())
        tracer.finish()
        return Traced(kernel, length, paths, self._has_weights, self._decisions, self.widenings)

    def _paths(
        self, start: Value, starts: range, length: int, state: Variable, singular: Variable
    ) -> list[tuple[Path, Block]]:
        paths: list[tuple[Path, Block]] = []
        for at in range(0, len(starts), STARTS_AT_ONCE):
            part = starts[at : at + STARTS_AT_ONCE]
            left = np.arange(part.start, part.stop, part.step)
            for path, _ in paths:
                left = left[~path.is_taken_by(left)]
            while len(left):
                if len(paths) == MOST_PATHS:
                    refusal = Untraceable(f"takes over {MOST_PATHS} paths that follow window.start")
                    refusal.place = paths[-1][0].place
                    raise refusal
                path = Path(self._tracer, start, int(left[0]))
                with self._tracer.kernel.inside(Block()) as block:
                    self._window(path, length, state, singular)
                paths.append((path, block))
                left = left[~path.is_taken_by(left)]
        return paths

    def _update(self, path: Path, length: int, values: list[list[Value]]) -> tuple[Any, Window]:
        """An attribute may be set once, as a constant that is made at first use is."""
        tracer, tracker = self._tracer, self._tracker
        assert self._layout is not None
        for _ in range(2):
            before, window = (
                _attributes(tracker),
                self._windows.at(path.position, self._geometry, length),
            )
            tracer.loops.window = length
            tracer.loops.nesting = [(path.position.value, self._geometry.stride)]
            result = tracer.call(tracker.update, self._layout.state(tracer, values), window)
            if (changed := _changed(tracker, before)) is None:
                return result, window
            tracer.shadows.outdate()
        raise Untraceable(f"changes self.{changed} as it runs")

    def _window(self, path: Path, length: int, state: Variable, singular: Variable) -> None:
        tracer, symbols = self._tracer, min(self._geometry.stride, length)
        assert self._layout is not None
        result, window = self._update(path, length, state.get())
        try:
            check_output(self._tracker, result, window, length, symbols)
        except InputError as error:
            raise Untraceable("gives an output of the wrong form") from error
        self._layout.fit(result[0])
        output = tracer.call(trimmed, result[1], symbols, True)
        self._emit(path.position.value, output)
        state.set(self._layout.values(tracer, result[0]))
        if output.singular is not None:
            singular.add(tracer.elements.decoded(tracer.read(output.singular, WORD)))
        tracer.shadows.outdate()

    def _emit(self, start: Value, output: Output) -> None:
        tracer, kernel, modes = self._tracer, self._tracer.kernel, self._format.modes
        parts = [tracer.read(each)[0].swapaxes(0, 1) for each in output[:2]]
        if output.weights is not None:
            parts.append(tracer.read(output.weights)[0])
            self._has_weights = True

        def store(time: Value, values: list[Value]) -> None:
            time, decisions = start + time, values[2 * modes : 4 * modes]
            kernel.strip("equalized", 2 * modes).store(time, values[: 2 * modes])
            words = Grid(self._format.modulation).pack(decisions)
            self._decisions |= dict.fromkeys(words, decisions)
            kernel.strip("decisions", word_count(modes)).store(time, words)
            if values[4 * modes :]:
                with kernel.when(time >= kernel.index("weights_from")):
                    kernel.strip("weights", 2 * modes**2).store(time, values[4 * modes :])

        rows = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
        tracer.loops.for_each_time(rows, store)


def _choose_among(kernel: Kernel, paths: list[tuple[Path, Block]]) -> None:
    """The last path serves all starts that take no other."""
    with ExitStack() as stack:
        for number, (path, block) in enumerate(paths, 1):
            condition = path.condition if number < len(paths) else constant(True, MASK)
            kernel.add("branch", condition, blocks=[block, Block()])
            stack.enter_context(kernel.otherwise())
