"""Payload, pilots or differential coding, the channel's action, and noise at each SNR."""

from functools import cache
from typing import NamedTuple

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel, Variable
from torchpol.compiler.numbers import Complex, choose, choose_rarely, paired
from torchpol.compiler.values import INDEX, WORD, Value, constant, convert, equal
from torchpol.core.format import Format
from torchpol.link.kernels.fibre import matrices_of
from torchpol.link.kernels.random import Draws
from torchpol.link.kernels.symbols import (
    PILOTS,
    TRAINING,
    Grid,
    from_gray,
    pilot,
    quadrants_of,
    relabel,
    with_training,
    word_count,
)
from torchpol.link.philox import NOISE_STREAM, PAYLOAD_STREAM


class Coding(NamedTuple):
    """As much of a format as a transmitter's code depends on."""

    modulation: str
    modes: int
    is_differential: bool
    has_training: bool

    @staticmethod
    def of(form: Format) -> "Coding":
        return Coding(form.modulation, form.modes, form.is_differential, bool(form.training))


class Transmitter:
    """Writes the ring `sent`: level indices in a word's low half, and payload labels above."""

    def __init__(self, kernel: Kernel, coding: Coding) -> None:
        modulation, modes, is_differential, self._has_training = coding
        self._kernel, self._grid, self._modes = kernel, Grid(modulation), modes
        self._is_differential, self._draws = is_differential, Draws(kernel)
        self._sent = kernel.strip("sent", word_count(modes))
        self.first_quadrants = [constant(0, WORD)] * word_count(modes)
        if not is_differential:
            frame = kernel.index("frame")
            self._place = Variable(kernel, [kernel.start // frame, kernel.start % frame])

    def send(self, time: Value, quadrants: Variable) -> list[Complex]:
        """Call it for consecutive times, from the launch's start."""
        kernel, grid, bits = self._kernel, self._grid, self._draws.words(PAYLOAD_STREAM, time)
        pairs = range(word_count(self._modes))
        coded = labels = [(bits[at // 2] >> 16 * (at % 2)) & grid.nibbles for at in pairs]
        if self._is_differential:
            sign_bit, both = grid.bits - 1, zip(quadrants.get(), labels, strict=True)
            turned = [(before + quadrants_of(own, sign_bit)) & 0x303 for before, own in both]
            quadrants.set(turned)
            coded = [relabel(own, q, q, sign_bit) for own, q in zip(labels, turned, strict=True)]
        indices = [from_gray(each) for each in coded]
        self._sent.store(time, [a | (b << 16) for a, b in zip(indices, labels, strict=True)])
        symbols = grid.unpack(indices, self._modes)
        if self._is_differential:
            return symbols
        frame, place = self._place.get()
        is_last = equal(place + 1, kernel.index("frame"))
        self._place.set(choose(is_last, [frame + 1, place * 0], [frame, place + 1]))
        is_known, known = place < kernel.size(PILOTS, 1), pilot(kernel, frame, place, self._modes)
        if self._has_training:
            is_known |= time < kernel.size(TRAINING, 0)
            known = with_training(kernel, time, known)
        return choose_rarely(is_known, paired(known), symbols)


@cache
def transmit_kernel(lanes: int, coding: Coding) -> Kernel:
    """`received` has all rows for each of the noise's `deviations` in turn.

    For each of those, `fibres` says which part of `matrices` it has passed.
    """
    kernel, modes = Kernel("transmit", lanes), coding.modes
    with kernel.building():
        transmitter, rows = Transmitter(kernel, coding), kernel.index("rows")
        first = transmitter.first_quadrants
        with kernel.kept("quadrants", first, equal(kernel.start, 0)) as quadrants:
            for k in kernel.loop(kernel.start, kernel.stop):
                sent = transmitter.send(k, quadrants)
                noise = Draws(kernel).normal_pairs(NOISE_STREAM, k, modes)
                for n in kernel.loop(0, kernel.size("deviations", 0)):
                    fibre = convert(kernel.look_up("fibres", n, kind=WORD)[0], INDEX)
                    matrices = matrices_of(kernel, modes, fibre, kernel.row)
                    clean = linalg.applied(linalg.rows_of(paired(matrices.read(k)), modes), sent)
                    (deviation,) = kernel.look_up("deviations", n)
                    noisy = [x + z * deviation for x, z in zip(clean, noise, strict=True)]
                    kernel.strip("received", 2 * modes, n * rows + kernel.row).store(k, noisy)
    return kernel
