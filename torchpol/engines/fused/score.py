"""Scores one block of a tracker's output, as `eager.scoring` does on torch."""

import itertools
from functools import cache, reduce
from operator import add, or_
from typing import Any

import numpy as np

from torchpol.compiler.elementary import LN_2, bounded_exp, positive_log
from torchpol.compiler.kernel import Kernel, Variable
from torchpol.compiler.linalg import Vector
from torchpol.compiler.numbers import (
    Complex,
    choose,
    choose_rarely,
    complex_dot,
    leaves,
    paired,
    power,
)
from torchpol.compiler.values import (
    INDEX,
    MASK,
    REAL,
    WORD,
    Value,
    constant,
    convert,
    count_ones,
    equal,
    maximum,
    minimum,
    select,
)
from torchpol.engines import fields
from torchpol.engines.blocks import (
    DIVERGED_POWER,
    GMI_EVERY,
    MIN_VARIANCE,
    SQUARED_ERROR_CAP,
    STRETCH,
    gmi_place,
)
from torchpol.link.kernels.symbols import (
    Grid,
    mode_byte,
    nibble,
    quadrants_of,
    relabel,
    to_gray,
    word_count,
)


def _one_if_any(flips: Value) -> Value:
    return minimum(flips, 1)


def _quarter_turn(correlation: Complex) -> Complex:
    """The power of j that undoes this correlation's phase best."""
    is_real = abs(correlation.real) >= abs(correlation.imag)
    sign = select(select(is_real, correlation.real, correlation.imag) < 0, -1.0, 1.0)
    return choose(is_real, Complex(sign), Complex(0.0, -sign))


def _picked(index: Value, options: list) -> object:
    chosen = options[0]
    for number, option in enumerate(options[1:], 1):
        chosen = choose(equal(index, number), option, chosen)
    return chosen


class _Block:
    """The symbols from the launch's `start` to its `stop`; its flags are the block's number."""

    def __init__(self, kernel: Kernel, modulation: str, modes: int, is_differential: bool) -> None:
        self._kernel, self._grid, self._modes = kernel, Grid(modulation), modes
        self._equalized = kernel.strip("equalized", 2 * modes)
        self._decisions = kernel.strip("decisions", word_count(modes))
        self._sent = kernel.strip("sent", word_count(modes))
        self._first = maximum(kernel.start + kernel.index("skip"), kernel.index("unscored"))
        self._order: list[Value] = []  # the output that carries each mode
        self._turns: Vector = []
        if is_differential:
            self._resolve()

    def _finite_output(self, time: Value) -> tuple[Vector, Value]:
        """The equalized symbol, zero where it has diverged, and whether it has not."""
        y = paired(self._equalized.read(time))
        is_finite = power(y) < DIVERGED_POWER
        return choose(is_finite, y, [Complex(0.0)] * self._modes), is_finite

    def _facing(self, y: Vector) -> Vector:
        """Ordered and turned as the sent symbols are."""
        pairs = zip(self._order, self._turns, strict=True)
        return [turn * _picked(source, y) for source, turn in pairs] or y

    def _labels(self, time: Value) -> list[Value]:
        """The decided ones, in words."""
        words = self._decisions.load(time, WORD)
        if not self._order:
            return [*map(to_gray, words)]
        outputs = [mode_byte(words, mode) for mode in range(self._modes)]
        ordered: list[Any] = [*(_picked(source, outputs) for source in self._order), 0]
        return [low | (high << 8) for low, high in zip(ordered[::2], ordered[1::2], strict=False)]

    def _faults(self, time: Value) -> tuple[list[Value], list[Value]]:
        """The wrong bits, in words, and each mode's squared error."""
        grid, modes, sent = self._grid, self._modes, self._sent.read(time, WORD)

        def squared_errors(y: Vector) -> list[Value]:
            pairs = zip(self._facing(y), grid.unpack(sent, modes), strict=True)
            return [(a - b).power() for a, b in pairs]

        # A last word may have one mode.
        labels = [grid.nibbles & (0xFFFF if at + 1 < modes else 255) for at in range(0, modes, 2)]
        flips = [a ^ (b >> 16) for a, b in zip(self._labels(time), sent, strict=True)]
        flips[-1] = flips[-1] & labels[-1] if modes % 2 else flips[-1]
        y, is_finite = self._finite_output(time)
        guarded = (
            [select(is_finite, *each) for each in zip(flips, labels, strict=True)],
            [minimum(each, SQUARED_ERROR_CAP) for each in squared_errors(y)],
        )
        plain = squared_errors(paired(self._equalized.read(time)))
        return choose_rarely(~(reduce(add, plain) < SQUARED_ERROR_CAP), guarded, (flips, plain))

    def _resolve(self) -> None:
        """Decodes the decisions in place, and finds the outputs' order and quarter turns."""
        kernel, modes, sign_bit = self._kernel, range(self._modes), self._grid.bits - 1
        none = constant(0, WORD)
        mismatches = Variable(kernel, [[none for _ in modes] for _ in modes])
        correlations = Variable(kernel, [[Complex(0.0) for _ in modes] for _ in modes])
        first = [none] * word_count(self._modes)
        with kernel.kept("quadrants", first, equal(kernel.start, 0)) as previous:
            for k in kernel.loop(kernel.start, kernel.stop):
                labels = [to_gray(word) for word in self._decisions.load(k, WORD)]
                quadrants = [quadrants_of(word, sign_bit) for word in labels]
                decoded = [
                    relabel(word, ((now | 0x404) - before) & 0x303, now, sign_bit)
                    for word, now, before in zip(labels, quadrants, previous.get(), strict=True)
                ]
                previous.set(quadrants)
                self._decisions.store(k, decoded)
                sent, y = self._sent.read(k, WORD), self._finite_output(k)[0]
                payload = [mode_byte([word >> 16 for word in sent], mode) for mode in modes]
                mismatches.add(
                    [_one_if_any(a ^ mode_byte(decoded, b)) for a in payload for b in modes]
                )
                rows = zip(self._grid.unpack(sent, self._modes), correlations.get(), strict=True)
                correlations.set([
                    [complex_dot([(z, s.conj())], total) for z, total in zip(y, row, strict=True)]
                    for s, row in rows
                ])  # fmt: skip
        self._order = self._best_order(mismatches.get())
        pairs = zip(self._order, correlations.get(), strict=True)
        self._turns = [_quarter_turn(_picked(source, row)) for source, row in pairs]  # type: ignore[arg-type]

    def _best_order(self, mismatches: list[list[Value]]) -> list[Value]:
        kernel, modes = self._kernel, self._modes
        orders = kernel.give(np.array(list(itertools.permutations(range(modes))), np.float32))
        kernel.scratch["mismatches"] = (1, modes**2)
        costs = kernel.strip("mismatches", modes**2)
        costs.store(0, mismatches)
        best = Variable(kernel, [constant(2**30, WORD)] * (1 + modes))
        for number in kernel.loop(0, kernel.size(orders, 0)):
            order = kernel.look_up(orders, number, modes)
            places = (convert(source, INDEX) + mode * modes for mode, source in enumerate(order))
            cost = sum(costs.shifted(place).load(0, [WORD])[0] for place in places)
            tried, before = [cost, *(convert(source, WORD) for source in order)], best.get()
            best.set(choose(cost < before[0], tried, before))
        return best.get()[1:]

    def _axis_loss(self, value: Value, label: Value, precision: Value) -> Value:
        """The nats that one axis lacks of its full information."""
        grid, miss = self._grid, value - self._grid.nearest(value)
        distances = [value - amplitude for amplitude in grid.amplitudes]
        exponents = ((miss * miss - each * each) * precision for each in distances)
        likelihoods, loss = [bounded_exp(minimum(each, 0.0)) for each in exponents], constant(0)
        for bit in range(grid.bits):
            sums = [constant(0), constant(0)]
            for level, likelihood in enumerate(likelihoods):
                sums[(level ^ (level >> 1)) >> bit & 1] += likelihood
            agreeing = select(convert(label & (1 << bit), MASK), sums[1], sums[0])
            loss += positive_log((sums[0] + sums[1]) / agreeing)
        return loss

    def _information(self, squared_errors: list[Value]) -> Value:
        kernel, symbols = self._kernel, self._kernel.stop - self._first
        length, loss = convert(symbols, REAL), Variable(kernel, constant(0))
        precisions = [1 / maximum(each / length, MIN_VARIANCE) for each in squared_errors]
        for first in kernel.loop(self._first, kernel.stop, GMI_EVERY):
            k = gmi_place(first, minimum(kernel.stop - first, GMI_EVERY))
            labels = [to_gray(word) for word in self._sent.read(k, WORD)]
            for axis, value in enumerate(leaves(self._facing(self._finite_output(k)[0]))):
                loss.add(self._axis_loss(value, nibble(labels, axis), precisions[axis // 2]))
        samples = convert((symbols + GMI_EVERY - 1) // GMI_EVERY, REAL)
        bits = maximum(2 * self._modes * self._grid.bits - loss.get() / (samples * LN_2), 0.0)
        return select(symbols > 0, bits * length, 0.0)

    def scores(self) -> dict[int, Value]:
        kernel, modes, none = self._kernel, self._modes, constant(0, WORD)
        totals, flipped = Variable(kernel, [none, none]), Variable(kernel, [none, none])
        squared, lock = (
            Variable(kernel, [constant(0)] * modes),
            Variable(kernel, none + fields.NEVER),
        )
        for stretch in kernel.loop(self._first, kernel.stop, STRETCH):
            stop, wrong = minimum(stretch + STRETCH, kernel.stop), Variable(kernel, none)
            for k in kernel.loop(stretch, stop):
                flips, squares = self._faults(k)
                wrong.add(_one_if_any(reduce(or_, flips)))
                of_modes = [flips[mode // 2] & (255 << 8 * (mode % 2)) for mode in range(modes)]
                flipped.add([sum(map(_one_if_any, of_modes)), sum(map(count_ones, flips))])
                squared.add(squares)
            count, (errors, worst), before = wrong.get(), totals.get(), lock.get()
            totals.set([errors + count, maximum(worst, count)])
            locks_now = (before < 0) & (count + count <= stop - stretch)
            lock.set(select(locks_now, stretch - kernel.start, before))
        (errors, worst), (mode_errors, bit_errors) = totals.get(), flipped.get()
        payload_length, squared_errors = (
            kernel.index("period") - kernel.index("skip"),
            squared.get(),
        )
        return {
            fields.ERRORS: errors,
            fields.MODE_ERRORS: mode_errors,
            fields.BIT_ERRORS: bit_errors,
            fields.LOST: worst + worst > minimum(payload_length, STRETCH),
            fields.LOCK: lock.get(),
            fields.SQUARED_ERROR: sum(squared_errors),
            fields.INFORMATION: self._information(squared_errors),
        }


@cache
def score_kernel(lanes: int, modulation: str, modes: int, is_differential: bool) -> Kernel:
    kernel = Kernel("score", lanes)
    with kernel.building():
        scores = kernel.strip("scores", fields.BLOCK_FIELDS)
        for field, value in _Block(kernel, modulation, modes, is_differential).scores().items():
            scores.store(kernel.flags, convert(value, REAL), field)
    return kernel
