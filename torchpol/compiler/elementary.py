"""Elementary functions as polynomials, since a call to libm cannot take lanes."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from torchpol.compiler.numbers import Complex, choose_rarely
from torchpol.compiler.values import (
    REAL,
    Value,
    bits_of,
    constant,
    convert,
    equal,
    from_bits,
    is_zero,
    maximum,
    minimum,
    rounded,
    select,
    sqrt,
)

Terms = tuple[float, ...]  # the highest power first


def _fit(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int
) -> Terms:
    """Near-minimax."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high]).convert(kind=Polynomial)
    return tuple(float(np.float32(coefficient)) for coefficient in series.coef[::-1])


def _log_terms(degree: int) -> Terms:
    return _fit(lambda x: np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, degree)


def _phasor_terms(degree: int) -> tuple[Terms, Terms]:
    """The sine and the cosine of half the angle."""
    sine = _fit(lambda x: np.sin(np.pi * np.sqrt(x)) / np.sqrt(x), 0, 0.25, degree)
    return sine, _fit(lambda x: np.cos(np.pi * np.sqrt(x)), 0, 0.25, degree)


LOG, PHASOR = _log_terms(7), _phasor_terms(4)  # good to float32
QUICK_LOG, QUICK_PHASOR = _log_terms(5), _phasor_terms(3)  # good to 2e-5
POWER_OF_TWO = _fit(np.exp2, -0.5, 0.5, 5)
ARCTANGENT = _fit(lambda x: np.arctan(np.sqrt(x)) / np.sqrt(x), 0, 1, 8)
# Taylor series, good to float32 while the argument's square is below SMALL_SQUARE.
COSINE_LESS_ONE = (-1 / 720, 1 / 24, -1 / 2)
SINC = (-1 / 5040, 1 / 120, -1 / 6, 1.0)
EXP_LESS_ONE = tuple(1 / math.factorial(n) for n in range(7, 0, -1))
SMALL_SQUARE = 0.15
LN_2 = math.log(2)
ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
ONE_BITS = int(np.float32(1).view(np.uint32))
# Adding this rounds a float32 to an integer and leaves that integer in the low bits.
ROUNDER = 1.5 * 2**23


def polynomial(x: Value, coefficients: Terms) -> Value:
    value = constant(coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def is_nan(x: Value) -> Value:
    return ~equal(x, x)


def floor(x: Value) -> Value:
    nearest = rounded(x)
    return select(nearest > x, nearest - 1, nearest)


def sign(x: Value) -> Value:
    return convert(x > 0, x.kind) - convert(x < 0, x.kind)


def positive_log(x: Value, terms: Terms = LOG) -> Value:
    """For positive, normal `x`."""
    shifted = bits_of(x) + (ONE_BITS - ROOT_HALF_BITS)
    exponent = convert((shifted >> 23) - 127, REAL)
    excess = from_bits((shifted & 0x7FFFFF) + ROOT_HALF_BITS) - 1.0
    return exponent * LN_2 + excess * polynomial(excess, terms)


def log(x: Value) -> Value:
    special = select(x < 0, math.nan, select(equal(x, 0), -math.inf, x))
    return select((x > 0) & (x < math.inf), positive_log(x), special)


def bounded_exp(x: Value, least_power: float = -60.0) -> Value:
    """For `x` up to 88. The floor, a power of two, keeps products clear of slow denormals."""
    power = maximum(x * (1 / LN_2), least_power)
    whole = power + ROUNDER
    fraction = polynomial(power - (whole - ROUNDER), POWER_OF_TWO)
    return from_bits(bits_of(fraction) + (bits_of(whole) << 23))


def exp(x: Value) -> Value:
    if is_zero(x):
        return constant(1)
    inside = select(x < -86.0, 0.0, bounded_exp(x, -125.0))
    return select(x <= 88.0, inside, x * math.inf)


def exp_less_one(x: Value) -> Value:
    if is_zero(x):
        return x
    return choose_rarely(x * x > SMALL_SQUARE, exp(x) - 1, x * polynomial(x, EXP_LESS_ONE))


def phasor(turns: Value, terms: tuple[Terms, Terms] = PHASOR) -> Complex:
    """exp(2πj·turns) for `turns` within ±0.5."""
    square = turns * turns
    sine = turns * polynomial(square, terms[0])
    twice_sine = sine + sine
    return Complex(1.0 - twice_sine * sine, twice_sine * polynomial(square, terms[1]))


def turn_terms(angle: Value) -> list[Value]:
    """cos θ - 1 and sin θ / θ. A small angle needs only its square, and so no root."""
    square, turns = angle * angle, angle * (0.5 / math.pi)
    exact = phasor(turns - rounded(turns))
    series = [square * polynomial(square, COSINE_LESS_ONE), polynomial(square, SINC)]
    return choose_rarely(square > SMALL_SQUARE, [exact.real - 1.0, exact.imag / angle], series)


def turn_less_one(angle: Value) -> Complex:
    """exp(j·angle) - 1. Adding a small change keeps rounding unbiased; a product would not."""
    versine, sinc = turn_terms(angle)
    return Complex(versine, angle * sinc)


def angle_of(z: Complex) -> Value:
    across, up = abs(z.real), abs(z.imag)
    larger = maximum(across, up)
    ratio = select(larger > 0, minimum(across, up) / larger, across + up)
    angle = ratio * polynomial(ratio * ratio, ARCTANGENT)
    angle = select(up > across, math.pi / 2 - angle, angle)
    angle = select(z.real < 0, math.pi - angle, angle)
    return select(z.imag < 0, -angle, angle)


def complex_sqrt(z: Complex) -> Complex:
    larger = sqrt((abs(z) + abs(z.real)) * 0.5)
    smaller = select(larger > 0, abs(z.imag) * 0.5 / larger, larger)
    real, imag = select(z.real < 0, smaller, larger), select(z.real < 0, larger, smaller)
    return Complex(real, select(z.imag < 0, -imag, imag))
