"""Philox and Box-Muller on lanes: the numbers of `link.philox`, in float32."""

from torchpol.fused.algebra import store_complex
from torchpol.fused.elementary import LOG, PHASOR, QUICK_LOG, QUICK_PHASOR, log, phasor
from torchpol.fused.lanes import (
    Array,
    Complex,
    Lane,
    Real,
    Strip,
    Word,
    bits_of,
    fma,
    from_bits,
    lane_numbers,
    multiply_wide,
    shared,
    signed_to_real,
    sqrt,
    to_real,
    word,
)
from torchpol.link.philox import DRIFT_STREAM, KEY_STEPS, MULTIPLIERS, RADIUS_BITS

Words = tuple[Word, Word, Word, Word]


@shared
def _round(lane: Lane, words: Words, seed: int, turn: int) -> Words:
    high_a, low_a = multiply_wide(words[0], MULTIPLIERS[0])
    high_c, low_c = multiply_wide(words[2], MULTIPLIERS[1])
    a = high_c ^ (words[1] ^ word(lane, seed + turn * KEY_STEPS[0]))
    c = high_a ^ (words[3] ^ word(lane, (seed >> 32) + turn * KEY_STEPS[1]))
    return a, low_c, c, low_a


@shared
def philox(lane: Lane, counter: Words, seed: int) -> Words:
    """Unrolled, so that the compiler lifts out of loops what the first rounds have in common."""
    words = _round(lane, _round(lane, _round(lane, counter, seed, 0), seed, 1), seed, 2)
    words = _round(lane, _round(lane, words, seed, 3), seed, 4)
    return _round(lane, _round(lane, words, seed, 5), seed, 6)


@shared
def draw(lane: Lane, seed: int, stream: int, trajectory: Word, time: int, index: int) -> Words:
    return philox(lane, (word(lane, time), word(lane, index), word(lane, stream), trajectory), seed)


@shared
def normal_pair(radius_bits: Word, angle_bits: Word) -> Complex:
    """Two independent standard normals, as the parts of one complex number."""
    uniform = fma(to_real(radius_bits), 2.0**-32, 2.0**-33)
    return phasor(signed_to_real(angle_bits) * 2.0**-32, PHASOR) * sqrt(log(uniform, LOG) * -2.0)


@shared
def draw_drift(
    lane: Lane, seed: int, trajectory: Word, time: int, count: int, deviation: Real, out: Strip
) -> None:
    """Writes `count` drift normals, rounded up to 8, times `deviation`.

    Three short loops overlap their iterations far better than one long chain would.
    """
    for index in range((count + 7) // 8):
        bits = draw(lane, seed, DRIFT_STREAM, trajectory, time, index)
        for place in range(4):
            out[0, 8 * index + 2 * place] = from_bits(bits[place])
    for at in range(0, count, 2):
        low_bits = signed_to_real(bits_of(out[0, at]) & (2**RADIUS_BITS - 1))
        out[0, at + 1] = log(fma(low_bits, 2.0**-RADIUS_BITS, 2.0 ** -(RADIUS_BITS + 1)), QUICK_LOG)
    variance = deviation * deviation * -2.0
    for at in range(0, count, 2):
        turns = signed_to_real(bits_of(out[0, at])) * 2.0**-32
        store_complex(out, 0, at, phasor(turns, QUICK_PHASOR) * sqrt(out[0, at + 1] * variance))


@shared
def trajectory_numbers(lane: Lane, first: int, row: int, any_buffer: Array) -> Word:
    return lane_numbers(lane) + (first + row * any_buffer.shape[3])
