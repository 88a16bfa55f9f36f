"""Logarithm, exponential and trigonometry as polynomials, since a libm call cannot take lanes."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from torchpol.fused.lanes import (
    Complex,
    Real,
    bits_of,
    fma,
    from_bits,
    join,
    maximum,
    shared,
    signed_to_real,
)


def _fit(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degree: int
) -> tuple[float, ...]:
    """Near-minimax coefficients, the highest power first."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high]).convert(kind=Polynomial)
    return tuple(float(np.float32(coefficient)) for coefficient in series.coef[::-1])


def _log_terms(degree: int) -> tuple[float, ...]:
    return _fit(lambda x: np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, degree)


def _phasor_terms(degree: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The sine and the cosine of half the angle."""
    sine = _fit(lambda x: np.sin(np.pi * np.sqrt(x)) / np.sqrt(x), 0, 0.25, degree)
    return sine, _fit(lambda x: np.cos(np.pi * np.sqrt(x)), 0, 0.25, degree)


LOG, PHASOR = _log_terms(7), _phasor_terms(4)  # good to float32
QUICK_LOG, QUICK_PHASOR = _log_terms(5), _phasor_terms(3)  # good to 2e-5
POWER_OF_TWO = _fit(np.exp2, -0.5, 0.5, 5)
LN_2 = math.log(2)
ROOT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.uint32))
ONE_BITS = int(np.float32(1).view(np.uint32))
# Adding this rounds a float32 to an integer and leaves that integer in the low bits.
ROUNDER = 1.5 * 2**23


@shared
def polynomial(x: Real, coefficients: tuple[float, ...]) -> Real:
    value = fma(x, coefficients[0], coefficients[1])
    for coefficient in coefficients[2:]:
        value = fma(value, x, coefficient)
    return value


@shared
def log(x: Real, terms: tuple[float, ...]) -> Real:
    """For positive, normal `x`."""
    shifted = bits_of(x) + (ONE_BITS - ROOT_HALF_BITS)
    exponent = signed_to_real((shifted >> 23) - 127)
    excess = from_bits((shifted & 0x7FFFFF) + ROOT_HALF_BITS) - 1.0
    return fma(exponent, LN_2, excess * polynomial(excess, terms))


@shared
def exp(x: Real) -> Real:
    """For `x` up to 80. It is floored near 1e-18, where products stay clear of slow denormals."""
    power = maximum(x * (1 / LN_2), -60.0)
    whole = power + ROUNDER
    fraction = polynomial(power - (whole - ROUNDER), POWER_OF_TWO)
    return from_bits(bits_of(fraction) + (bits_of(whole) << 23))


@shared
def phasor(turns: Real, terms: tuple[tuple[float, ...], tuple[float, ...]]) -> Complex:
    """exp(2πj·turns) for `turns` within ±0.5."""
    square = turns * turns
    sine = turns * polynomial(square, terms[0])
    twice_sine = sine + sine
    return join(fma(-twice_sine, sine, 1.0), twice_sine * polynomial(square, terms[1]))
