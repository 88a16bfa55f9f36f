"""Philox and Box-Muller on lanes: the numbers of `link.philox`."""

from collections.abc import Sequence

from torchpol.compiler.elementary import QUICK_LOG, QUICK_PHASOR, phasor, positive_log
from torchpol.compiler.kernel import Kernel, Strip, as_index
from torchpol.compiler.numbers import Complex
from torchpol.compiler.values import (
    REAL,
    WORD,
    Operand,
    Value,
    convert,
    multiply_wide,
    sqrt,
    unsigned_to_real,
)
from torchpol.link.philox import DRIFT_STREAM, KEY_STEPS, MULTIPLIERS, RADIUS_BITS, ROUNDS


def philox(counter: Sequence[Value], seed: Value) -> list[Value]:
    a, b, c, d = counter
    for turn in range(ROUNDS):
        high_a, low_a = multiply_wide(a, MULTIPLIERS[0])
        high_c, low_c = multiply_wide(c, MULTIPLIERS[1])
        a = high_c ^ (b ^ (seed + turn * KEY_STEPS[0]))
        c = high_a ^ (d ^ ((seed >> 32) + turn * KEY_STEPS[1]))
        b, d = low_c, low_a
    return [a, b, c, d]


def normal_pair(radius_bits: Value, angle_bits: Value) -> Complex:
    """Two independent standard normals, as the parts of one complex number."""
    uniform = unsigned_to_real(radius_bits) * 2.0**-32 + 2.0**-33
    return phasor(_turns(angle_bits)) * sqrt(positive_log(uniform) * -2.0)


class Draws:
    """For the row's trajectories. The job gives `seed` and `first_trajectory`."""

    def __init__(self, kernel: Kernel, row: Value | None = None) -> None:
        self._kernel, self._seed = kernel, kernel.index("seed")
        row = kernel.row if row is None else row
        first = kernel.index("first_trajectory") + row * kernel.lanes
        self._trajectories = kernel.lane_numbers() + first

    def words(self, stream: int, time: Operand, index: Operand = 0) -> list[Value]:
        counter = [convert(as_index(each), WORD) for each in (time, index, stream)]
        return philox([*counter, self._trajectories], self._seed)

    def normal_pairs(self, stream: int, time: Operand, count: int) -> list[Complex]:
        bits = [word for at in range(-(-count // 2)) for word in self.words(stream, time, at)]
        return [normal_pair(*bits[2 * at : 2 * at + 2]) for at in range(count)]

    def store_drift(self, time: Value, count: Value, target: Strip) -> None:
        """Stores `count` drift normals, rounded up to 8, as its components.

        Three short loops overlap their iterations far better than one long chain would.
        """
        kernel = self._kernel
        for at in kernel.loop(0, count, 8):
            for place, word in enumerate(self.words(DRIFT_STREAM, time, at >> 3)):
                target.shifted(at).store(0, word, 2 * place)
        for at in kernel.loop(0, count, 2):
            (word,) = target.shifted(at).load(0, [WORD])
            uniform = convert(word & (2**RADIUS_BITS - 1), REAL) * 2.0**-RADIUS_BITS
            radius = positive_log(uniform + 2.0 ** -(RADIUS_BITS + 1), QUICK_LOG)
            target.shifted(at).store(0, radius, 1)
        for at in kernel.loop(0, count, 2):
            word, radius = target.shifted(at).load(0, [WORD, REAL])
            pair = phasor(_turns(word), QUICK_PHASOR) * sqrt(radius * -2.0)
            target.shifted(at).store(0, pair)


def _turns(word: Value) -> Value:
    return convert(word, REAL) * 2.0**-32
