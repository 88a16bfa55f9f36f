"""Philox and Box-Muller on lanes: the numbers of `link.philox`, in float32."""

from torchpol.fused.elementary import log, phasor
from torchpol.fused.lanes import (
    Array,
    Complex,
    Lane,
    Word,
    fma,
    lane_numbers,
    multiply_wide,
    shared,
    signed_to_real,
    sqrt,
    to_real,
    word,
)
from torchpol.link.philox import KEY_STEPS, MULTIPLIERS, ROUNDS

Words = tuple[Word, Word, Word, Word]


@shared
def philox(lane: Lane, counter: Words, seed: int) -> Words:
    a, b, c, d = counter
    for turn in range(ROUNDS):
        high_a, low_a = multiply_wide(a, MULTIPLIERS[0])
        high_c, low_c = multiply_wide(c, MULTIPLIERS[1])
        a = high_c ^ b ^ word(lane, seed + turn * KEY_STEPS[0])
        c = high_a ^ d ^ word(lane, (seed >> 32) + turn * KEY_STEPS[1])
        b, d = low_c, low_a
    return a, b, c, d


@shared
def draw(lane: Lane, seed: int, stream: int, trajectory: Word, time: int, index: int) -> Words:
    return philox(lane, (word(lane, time), word(lane, index), word(lane, stream), trajectory), seed)


@shared
def normal_pair(radius_bits: Word, angle_bits: Word) -> Complex:
    """Two independent standard normals, as the parts of one complex number."""
    uniform = fma(to_real(radius_bits), 2.0**-32, 2.0**-33)
    return phasor(signed_to_real(angle_bits) * 2.0**-32) * sqrt(log(uniform) * -2.0)


@shared
def trajectory_numbers(lane: Lane, first: int, row: int, any_buffer: Array) -> Word:
    return lane_numbers(lane) + (first + row * any_buffer.shape[3])
