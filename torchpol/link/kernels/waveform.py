"""The waveform link's stages. A launch's times are symbols, and may be negative."""

import math
from functools import cache

from torchpol.compiler import linalg
from torchpol.compiler.elementary import phasor
from torchpol.compiler.kernel import Kernel, Strip, Variable
from torchpol.compiler.linalg import Matrix, Vector
from torchpol.compiler.numbers import Complex, complex_dot, paired
from torchpol.compiler.values import REAL, Operand, Value, convert, equal, maximum, rounded
from torchpol.link.filters import SAMPLES
from torchpol.link.kernels.fibre import turn_place
from torchpol.link.kernels.random import Draws
from torchpol.link.kernels.transmit import Coding, Transmitter
from torchpol.link.philox import NOISE_STREAM

SAMPLE = 4  # reals
MOST_UNROLLED = 12  # taps of a delay; more would not fit in registers


@cache
def symbols_kernel(lanes: int, coding: Coding) -> Kernel:
    kernel = Kernel("symbols", lanes)
    with kernel.building():
        transmitter, target = Transmitter(kernel, coding), kernel.strip("target", SAMPLE)
        first = transmitter.first_quadrants
        with kernel.kept("quadrants", first, equal(kernel.start, 0)) as quadrants:
            for k in kernel.loop(kernel.start, kernel.stop):
                target.store(k, transmitter.send(k, quadrants))
    return kernel


@cache
def noise_kernel(lanes: int) -> Kernel:
    """White, and of unit deviation behind the matched filter, which passes half of it."""
    kernel = Kernel("noise", lanes)
    with kernel.building():
        draws, target = Draws(kernel), kernel.strip("target", SAMPLE)
        for k in kernel.loop(kernel.start, kernel.stop):
            noise = linalg.rows_of(draws.normal_pairs(NOISE_STREAM, k, 2 * SAMPLES), 2)
            _store(target, k, linalg.scaled(noise, math.sqrt(SAMPLES)))
    return kernel


def _store(ring: Strip, symbol: Value, samples: list[Vector]) -> None:
    for phase, sample in enumerate(samples):
        ring.store(symbol * len(samples) + phase, sample)


def _filter(kernel: Kernel, row: Value, phases: int, is_complex: bool) -> None:
    source, target = (kernel.strip(name, SAMPLE, row) for name in ("source", "target"))
    for k in kernel.loop(kernel.start, kernel.stop):
        first = (k - kernel.index("reach")) * kernel.index("stride")
        sums = Variable(kernel, [[Complex(0.0)] * 2] * phases)
        for at in kernel.loop(0, kernel.size("taps", 0)):
            parts = kernel.look_up("taps", at, phases * (1 + is_complex))
            taps = paired(parts) if is_complex else [*map(Complex, parts)]
            sample = paired(source.read(first + at))
            sums.set([
                [complex_dot([(x, tap)], total) for x, total in zip(sample, own, strict=True)]
                for tap, own in zip(taps, sums.get(), strict=True)
            ])  # fmt: skip
        _store(target, k, sums.get())


@cache
def fir_kernel(lanes: int, phases: int, is_complex: bool) -> Kernel:
    """A `Fir` from `source` to `target`, which may have all rows for each of several SNRs."""
    kernel = Kernel("fir", lanes)
    with kernel.building():
        for row in kernel.loop(kernel.row, kernel.size("target", 0), kernel.index("rows")):
            _filter(kernel, row, phases, is_complex)
    return kernel


def turn_of(kernel: Kernel, segment: Operand, time: Value) -> Matrix:
    """A segment's J, from the ring that the walk wrote. Before time 0 the fibre rests."""
    place = turn_place(kernel, segment, maximum(time, 0))
    return linalg.quaternion(paired(place.read(0, [REAL] * 4)))


def effects_at(kernel: Kernel, time: Value) -> Matrix:
    return linalg.rows_of(paired(kernel.strip("outer", 8).read(maximum(time, 0))), 2)


class _Segments:
    """Each has a row of `between` for its delay's input, and lags the one before by `reach`."""

    def __init__(self, kernel: Kernel, taps: int, direction: int) -> None:
        self._kernel, self._direction = kernel, direction
        self._taps, self.count = taps, kernel.size("gains", 0)

    def ring(self, place: Operand) -> Strip:
        return self._kernel.strip("between", SAMPLE, self._kernel.row * self.count + place)

    def times(self, delays: Operand) -> tuple[Value, Value]:
        """Of the signal that has passed so many."""
        kernel = self._kernel
        lag = kernel.index("reach") * delays
        return kernel.start - lag, kernel.stop - lag

    def _tapped(self, ring: Strip, symbol: Value, lag: Operand, sums: Matrix) -> Matrix:
        """`sums`, a row for each sample, plus one tap's share."""
        (tap,), added = self._kernel.look_up("taps", lag), []
        for axis, sign in enumerate((-self._direction, self._direction)):
            origin = symbol * SAMPLES + self._kernel.index("first") * sign
            times = (origin + (phase + lag * sign) for phase in range(SAMPLES))
            samples = (Complex(*ring.read(time, [REAL] * 2, 2 * axis)) for time in times)
            pairs = zip(samples, sums, strict=True)
            added.append([complex_dot([(x, Complex(tap))], own[axis]) for x, own in pairs])
        return linalg.transposed(added)

    def delayed(self, ring: Strip, symbol: Value, segment: Value) -> list[Vector]:
        """With the segment's PDL. Unrolled, a sample is read once and serves both outputs."""
        kernel, sums = self._kernel, [[Complex(0.0)] * 2] * SAMPLES
        if self._taps <= MOST_UNROLLED:
            for lag in range(self._taps):
                sums = self._tapped(ring, symbol, lag, sums)
        else:
            rolled = Variable(kernel, sums)
            for at in kernel.loop(0, kernel.size("taps", 0)):
                rolled.set(self._tapped(ring, symbol, at, rolled.get()))
            sums = rolled.get()
        gains = kernel.look_up("gains", segment, 2)
        return [[x * gain for x, gain in zip(own, gains, strict=True)] for own in sums]

    def carrier(self, symbol: Value, phase: int) -> Complex:
        """What the offset turns a sample by, beyond its symbol's effects."""
        samples = (symbol - maximum(symbol, 0)) * SAMPLES + phase
        turns = convert(samples, REAL) * (self._kernel.real("offset") / SAMPLES)
        return phasor(turns - rounded(turns))


def _samples(ring: Strip, symbol: Value) -> list[Vector]:
    return [paired(ring.read(symbol * SAMPLES + phase)) for phase in range(SAMPLES)]


def _turned(matrix: Matrix, samples: list[Vector]) -> list[Vector]:
    return [linalg.applied(matrix, sample) for sample in samples]


@cache
def forward_kernel(lanes: int, taps: int) -> Kernel:
    """The fibre and the effects behind it. A launch's times are those of `source`."""
    kernel = Kernel("forward", lanes)
    with kernel.building():
        source, target = kernel.strip("source", SAMPLE), kernel.strip("target", SAMPLE)
        segments = _Segments(kernel, taps, 1)
        for k in kernel.loop(*segments.times(0)):
            _store(segments.ring(0), k, _turned(turn_of(kernel, 0, k), _samples(source, k)))
        for n in kernel.loop(1, segments.count):
            ring = segments.ring(n - 1).from_now()
            for k in kernel.loop(*segments.times(n)):
                samples = segments.delayed(ring, k, n - 1)
                _store(segments.ring(n), k, _turned(turn_of(kernel, n, k), samples))
        ring = segments.ring(segments.count - 1).from_now()
        for k in kernel.loop(*segments.times(segments.count)):
            samples = _turned(effects_at(kernel, k), segments.delayed(ring, k, segments.count - 1))
            turned = [[x * segments.carrier(k, at) for x in own] for at, own in enumerate(samples)]
            _store(target, k, turned)
    return kernel


@cache
def backward_kernel(lanes: int, taps: int) -> Kernel:
    """The inverse of `forward_kernel`, given the inverse `gains`."""
    kernel = Kernel("backward", lanes)
    with kernel.building():
        source, target = kernel.strip("source", SAMPLE), kernel.strip("target", SAMPLE)
        segments = _Segments(kernel, taps, -1)

        def undo(done: Value, into: Strip) -> None:
            ring, n = segments.ring(done).from_now(), segments.count - 1 - done
            for k in kernel.loop(*segments.times(done + 1)):
                samples = segments.delayed(ring, k, n)
                _store(into, k, _turned(linalg.adjoint(turn_of(kernel, n, k)), samples))

        for k in kernel.loop(*segments.times(0)):
            samples = _turned(linalg.inverse(effects_at(kernel, k)), _samples(source, k))
            back = [segments.carrier(k, phase).conj() for phase in range(SAMPLES)]
            turned = [[x * z for x in own] for z, own in zip(back, samples, strict=True)]
            _store(segments.ring(0), k, turned)
        for done in kernel.loop(0, segments.count - 1):
            undo(done, segments.ring(done + 1))
        undo(segments.count - 1, target)
    return kernel


def noisy(kernel: Kernel, time: Value, deviation: Value) -> Vector:
    clean, noise = (paired(kernel.strip(name, SAMPLE).read(time)) for name in ("clean", "noise"))
    return [x + z * deviation for x, z in zip(clean, noise, strict=True)]


def target_at(kernel: Kernel, snr: Value) -> Strip:
    """`target` has all rows for the first of the noise's `deviations`, then for the next."""
    return kernel.strip("target", SAMPLE, snr * kernel.size("clean", 0) + kernel.row)


@cache
def sum_kernel(lanes: int) -> Kernel:
    kernel = Kernel("sum", lanes)
    with kernel.building():
        for snr in kernel.loop(0, kernel.size("deviations", 0)):
            (deviation,) = kernel.look_up("deviations", snr)
            for m in kernel.loop(kernel.start * SAMPLES, kernel.stop * SAMPLES):
                target_at(kernel, snr).store(m, noisy(kernel, m, deviation))
    return kernel
