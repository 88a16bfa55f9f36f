"""Symbols on lanes. A word holds two modes' symbols as four nibbles: I and Q of each."""

from collections.abc import Sequence

from torchpol.compiler.elementary import ROUNDER
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.numbers import Complex, choose, paired
from torchpol.compiler.values import (
    REAL,
    Value,
    bits_of,
    constant,
    convert,
    maximum,
    minimum,
    rounded,
)
from torchpol.core.constellation import Constellation

PILOTS = "pilots"  # the table's name, and the label of a choice between a pilot and a decision
TRAINING = "training"


def word_count(modes: int) -> int:
    return -(-modes // 2)


def nibble(words: Sequence[Value], axis: int) -> Value:
    return (words[axis // 4] >> 4 * (axis % 4)) & 15


def mode_byte(words: Sequence[Value], mode: int) -> Value:
    return (words[mode // 2] >> 8 * (mode % 2)) & 255


class Grid:
    """The levels of a constellation's axes."""

    def __init__(self, modulation: str) -> None:
        points = Constellation(modulation)
        self.levels, self.bits, self.amplitudes = points.levels, points.axis_bits, points.amplitudes
        self._spacing, self._middle = points.spacing, points.middle
        self.nibbles = (self.levels - 1) * 0x1111

    def amplitude(self, level: Value) -> Value:
        return level * self._spacing + self.amplitudes[0]

    def level(self, value: Value) -> Value:
        """The nearest one's number, as a real. NaN gives 0."""
        if value.op == "fma" and value.args[0].op == "round":
            level = value.args[0]
            if self.amplitude(level) is value and level.data == self.levels:
                return level
        scaled = value * (1 / self._spacing) + self._middle
        return rounded(minimum(maximum(scaled, 0.0), self.levels - 1), self.levels)

    def nearest(self, value: Value) -> Value:
        return self.amplitude(self.level(value))

    def pack(self, decisions: Sequence[Value]) -> list[Value]:
        """The levels of each mode's I and Q. What stands in a pilot's place is not defined."""
        levels, words = [self.level(_without_pilot(each)) for each in decisions], []
        for at in range(0, len(levels), 4):
            digits = constant(0)
            for level in reversed(levels[at : at + 4]):
                digits = digits * 16 + level
            words.append(bits_of(digits + ROUNDER) & 0xFFFF)
        return words

    def unpack(self, words: Sequence[Value], modes: int) -> list[Complex]:
        """A nibble is scaled where it lies, which is exact and saves shifting it."""
        places = ((words[axis // 4], 16 ** (axis % 4)) for axis in range(2 * modes))
        return paired(
            self.amplitude(convert(word & (15 * unit), REAL) * (1 / unit)) for word, unit in places
        )


def _without_pilot(value: Value) -> Value:
    if value.op == "member" and (choice := value.args[0]).data == PILOTS:
        return choice.args[1 + len(choice.args) // 2 + value.data]
    return value


def pilot(kernel: Kernel, frame: Value, place: Value, modes: int) -> list[Value]:
    """From the job's table `(cycle, count, modes)`. A place beyond it gives its last."""
    count = kernel.size(PILOTS, 1)
    row = frame % kernel.size(PILOTS, 0) * count + minimum(place, count - 1)
    return kernel.look_up(PILOTS, row, 2 * modes)


def with_training(kernel: Kernel, time: Value, pilots: list[Value]) -> list[Value]:
    """The symbol of the job's table `(count, modes)`, and `pilots` at a time beyond it."""
    count = kernel.size(TRAINING, 0)
    training = kernel.look_up(TRAINING, minimum(maximum(time, 0), count - 1), len(pilots))
    return choose(time < count, training, pilots)


def to_gray(indices: Value) -> Value:
    return indices ^ ((indices >> 1) & 0x7777)


def from_gray(labels: Value) -> Value:
    indices = to_gray(labels)
    return indices ^ ((indices >> 2) & 0x3333)


def quadrants_of(labels: Value, sign_bit: int) -> Value:
    """Each mode's quadrant, in its byte; see `core.differential`."""
    in_phase, quadrature = (labels >> sign_bit) & 0x101, (labels >> (sign_bit + 4)) & 0x101
    return ((quadrature ^ 0x101) << 1) | (in_phase ^ quadrature)


def relabel(labels: Value, quadrants: Value, turned_by: Value, sign_bit: int) -> Value:
    inner = labels & (((1 << sign_bit) - 1) * 0x1111)
    odd = turned_by & 0x101
    exchange = (inner ^ (inner >> 4)) & ((odd << 4) - odd)
    quadrature = ((quadrants >> 1) & 0x101) ^ 0x101
    signs = ((quadrants & 0x101) ^ quadrature) | (quadrature << 4)
    return (inner ^ exchange ^ (exchange << 4)) | (signs << sign_bit)
