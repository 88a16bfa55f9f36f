"""The symbol-spaced filter that turns zero forcing into the unbiased MMSE receiver.

With B(f) the noise that zero forcing leaves, over N0, it is (I + N0·B)⁻¹ with each row divided by
its own mean gain. The job gives a `Grid`, and the memory `noises`, `spectra` and `filters`.
"""

from functools import cache

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel, Strip, Variable
from torchpol.compiler.linalg import Matrix
from torchpol.compiler.numbers import Complex, complex_dot, paired
from torchpol.compiler.values import REAL, Value, constant, convert, equal
from torchpol.link.filters import MMSE_BLOCK
from torchpol.link.kernels.waveform import effects_at, noisy, target_at, turn_of

MATRIX = 8  # reals


def _load(ring: Strip, place: Value) -> Matrix:
    return linalg.rows_of(paired(ring.load(place)), 2)


def _zeros(kernel: Kernel) -> Variable:
    return Variable(kernel, [[Complex(0.0)] * 2] * 2)


def _filters(kernel: Kernel, snr: Value) -> Strip:
    return kernel.strip("filters", MATRIX, snr * kernel.size("clean", 0) + kernel.row)


def _store_noises(kernel: Kernel, time: Value) -> None:
    for f in kernel.loop(0, kernel.size("weights", 0)):
        noise = _zeros(kernel)
        for alias in kernel.loop(2 * f, 2 * f + 2):
            slow = Complex(*kernel.look_up("delays", alias, 2))
            response = Variable(kernel, linalg.identity(2))
            for n in kernel.loop(0, kernel.size("gains", 0)):
                rows = linalg.product(turn_of(kernel, n, time), response.get())
                axes = zip(rows, (slow, slow.conj()), kernel.look_up("gains", n, 2), strict=True)
                response.set([linalg.scaled([row], delay * gain) for row, delay, gain in axes])
            undone = linalg.inverse(linalg.product(effects_at(kernel, time), response.get()))
            (weight,) = kernel.look_up("weights", alias)
            noise.add(linalg.scaled(linalg.product(undone, linalg.adjoint(undone)), weight))
        kernel.strip("noises", MATRIX).store(f, noise.get())


def _store_filter(kernel: Kernel, snr: Value, variance: Value) -> None:
    count, spectra = kernel.size("weights", 0), kernel.strip("spectra", MATRIX)
    gains = Variable(kernel, [constant(0)] * 2)
    for f in kernel.loop(0, count):
        noise = linalg.scaled(_load(kernel.strip("noises", MATRIX), f), variance)
        spectra.store(f, matrix := linalg.inverse(linalg.added(linalg.identity(2), noise)))
        gains.add([matrix[0][0].real, matrix[1][1].real])
    unbiased = [convert(count, REAL) / gain for gain in gains.get()]
    for at in kernel.loop(0, count):
        tap = _zeros(kernel)
        for f in kernel.loop(0, count):
            share = Complex(*kernel.look_up("to_taps", at * count + f, 2))
            tap.add(linalg.scaled(_load(spectra, f), share))
        rows = zip(tap.get(), unbiased, strict=True)
        _filters(kernel, snr).store(at, [linalg.scaled([row], gain) for row, gain in rows])


@cache
def mmse_kernel(lanes: int) -> Kernel:
    kernel = Kernel("mmse", lanes)
    with kernel.building():
        count, snrs = kernel.size("weights", 0), kernel.size("deviations", 0)
        for k in kernel.loop(kernel.start, kernel.stop):
            with kernel.when(equal(k % MMSE_BLOCK, 0)):
                _store_noises(kernel, k + MMSE_BLOCK // 2)
                for snr in kernel.loop(0, snrs):
                    (deviation,) = kernel.look_up("deviations", snr)
                    _store_filter(kernel, snr, 2 * deviation * deviation)
            for snr in kernel.loop(0, snrs):
                (deviation,) = kernel.look_up("deviations", snr)
                sums = Variable(kernel, [Complex(0.0)] * 2)
                for at in kernel.loop(0, count):
                    forced = noisy(kernel, k - count // 2 + at, deviation)
                    rows = zip(_load(_filters(kernel, snr), at), sums.get(), strict=True)
                    sums.set([complex_dot(zip(row, forced, strict=True), y) for row, y in rows])
                target_at(kernel, snr).store(k, sums.get())
    return kernel
