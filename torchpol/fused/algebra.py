"""Vectors and matrices of two modes, as tuples of lanes. A matrix is its entries row by row."""

from torchpol.core.matrices import SINGULAR_CHANNEL, SINGULAR_GRAM
from torchpol.fused.elementary import PHASOR, ROUNDER, phasor, polynomial
from torchpol.fused.lanes import (
    Complex,
    Lane,
    Mask,
    Real,
    Strip,
    any_lane,
    conj,
    fma,
    join,
    maximum,
    real,
    select,
    shared,
    sqrt,
)

Pair = tuple[Complex, Complex]
Matrix = tuple[Complex, Complex, Complex, Complex]
Gram = tuple[Real, Real, Complex]  # a Hermitian matrix: its diagonal, then its upper entry

# Taylor series in θ², good to float32 up to SMALL_ANGLE_SQUARED.
COSINE_LESS_ONE = (-1 / 720, 1 / 24, -1 / 2)
SINC = (-1 / 5040, 1 / 120, -1 / 6, 1.0)
SMALL_ANGLE_SQUARED = 0.15
TURNS_PER_RADIAN = 0.15915494309189535


@shared
def load_complex(source: Strip, time: int, at: int) -> Complex:
    return join(source[time, at], source[time, at + 1])


@shared
def load_pair(source: Strip, time: int, at: int) -> Pair:
    return load_complex(source, time, at), load_complex(source, time, at + 2)


@shared
def load_matrix(source: Strip, time: int, at: int) -> Matrix:
    (a, b), (c, d) = load_pair(source, time, at), load_pair(source, time, at + 4)
    return a, b, c, d


@shared
def store_complex(target: Strip, time: int, at: int, value: Complex) -> None:
    target[time, at] = value.real
    target[time, at + 1] = value.imag


@shared
def store_pair(target: Strip, time: int, at: int, pair: Pair) -> None:
    store_complex(target, time, at, pair[0])
    store_complex(target, time, at + 2, pair[1])


@shared
def store_matrix(target: Strip, time: int, at: int, m: Matrix) -> None:
    store_pair(target, time, at, (m[0], m[1]))
    store_pair(target, time, at + 4, (m[2], m[3]))


@shared
def scalar_matrix(lane: Lane, value: float) -> Matrix:
    zero, diagonal = join(real(lane, 0.0), 0.0), join(real(lane, value), 0.0)
    return diagonal, zero, zero, diagonal


@shared
def zero_gram(lane: Lane) -> Gram:
    zero = real(lane, 0.0)
    return zero, zero, join(zero, zero)


@shared
def power(z: Complex) -> Real:
    return fma(z.real, z.real, z.imag * z.imag)


@shared
def add_power(total: Real, z: Complex) -> Real:
    return fma(z.real, z.real, fma(z.imag, z.imag, total))


@shared
def pair_power(v: Pair) -> Real:
    return add_power(power(v[0]), v[1])


@shared
def matrix_power(m: Matrix) -> Real:
    return pair_power((m[0], m[1])) + pair_power((m[2], m[3]))


@shared
def apply(m: Matrix, v: Pair) -> Pair:
    return fma(m[1], v[1], m[0] * v[0]), fma(m[3], v[1], m[2] * v[0])


@shared
def multiply(m: Matrix, n: Matrix) -> Matrix:
    (a, c), (b, d) = apply(m, (n[0], n[2])), apply(m, (n[1], n[3]))
    return a, b, c, d


@shared
def add(m: Matrix, n: Matrix) -> Matrix:
    return m[0] + n[0], m[1] + n[1], m[2] + n[2], m[3] + n[3]


@shared
def scale(m: Matrix, factor: Real | Complex) -> Matrix:
    return m[0] * factor, m[1] * factor, m[2] * factor, m[3] * factor


@shared
def add_scaled(m: Matrix, n: Matrix, factor: Real | Complex) -> Matrix:
    return (
        fma(n[0], factor, m[0]),
        fma(n[1], factor, m[1]),
        fma(n[2], factor, m[2]),
        fma(n[3], factor, m[3]),
    )


@shared
def adjoint(m: Matrix) -> Matrix:
    return conj(m[0]), conj(m[2]), conj(m[1]), conj(m[3])


@shared
def adjugate(m: Matrix) -> Matrix:
    return m[3], -m[1], -m[2], m[0]


@shared
def determinant(m: Matrix) -> Complex:
    return fma(-m[1], m[2], m[0] * m[3])


@shared
def inverse(m: Matrix) -> Matrix:
    det = determinant(m)
    return scale(adjugate(m), conj(det) * (1.0 / power(det)))


@shared
def is_invertible(m: Matrix) -> Mask:
    size = matrix_power(m)
    return power(determinant(m)) > size * size * (SINGULAR_CHANNEL / 4)


@shared
def choose(mask: Mask, m: Matrix, n: Matrix) -> Matrix:
    return (
        select(mask, m[0], n[0]),
        select(mask, m[1], n[1]),
        select(mask, m[2], n[2]),
        select(mask, m[3], n[3]),
    )


@shared
def add_outer(m: Matrix, u: Pair, v: Pair) -> Matrix:
    """m + u·v†."""
    a, b = conj(v[0]), conj(v[1])
    return fma(u[0], a, m[0]), fma(u[0], b, m[1]), fma(u[1], a, m[2]), fma(u[1], b, m[3])


@shared
def add_square(gram: Gram, v: Pair) -> Gram:
    """gram + v·v†."""
    return add_power(gram[0], v[0]), add_power(gram[1], v[1]), fma(v[0], conj(v[1]), gram[2])


@shared
def scale_gram(gram: Gram, factor: Real) -> Gram:
    return gram[0] * factor, gram[1] * factor, gram[2] * factor


@shared
def invert_fit(cross: Matrix, gram: Gram) -> tuple[Matrix, Mask]:
    """The inverse of the least-squares fit cross·gram⁻¹, and whether it can be used."""
    diagonal = gram[0] * gram[1]
    is_sound = (diagonal - power(gram[2]) > diagonal * SINGULAR_GRAM) & is_invertible(cross)
    a, b, c, d = inverse(cross)
    upper, lower = gram[2], conj(gram[2])
    weights = (
        fma(upper, c, a * gram[0]),
        fma(upper, d, b * gram[0]),
        fma(lower, a, c * gram[1]),
        fma(lower, b, d * gram[1]),
    )
    return weights, is_sound


@shared
def unit(z: Complex) -> Complex:
    return z * (1.0 / sqrt(power(z)))


@shared
def polar_factor(m: Matrix) -> Matrix:
    """U·V† of the SVD: m + (det m / |det m|)·adj(m)†, normalized."""
    phase = unit(determinant(m))
    a, b = fma(phase, conj(m[3]), m[0]), fma(phase, -conj(m[2]), m[1])
    shrink = 1.0 / sqrt(pair_power((a, b)))
    a, b = a * shrink, b * shrink
    return a, b, phase * -conj(b), phase * conj(a)


@shared
def turn_terms(angle_squared: Real) -> tuple[Real, Real]:
    """cos θ - 1 and sin θ / θ."""
    versine = angle_squared * polynomial(angle_squared, COSINE_LESS_ONE)
    sinc = polynomial(angle_squared, SINC)
    is_large = angle_squared > SMALL_ANGLE_SQUARED
    if any_lane(is_large):
        angle = sqrt(maximum(angle_squared, SMALL_ANGLE_SQUARED))
        turns = angle * TURNS_PER_RADIAN
        exact = phasor(turns - ((turns + ROUNDER) - ROUNDER), PHASOR)
        versine = select(is_large, exact.real - 1.0, versine)
        sinc = select(is_large, exact.imag / angle, sinc)
    return versine, sinc


@shared
def turn_less_one(angle: Real) -> Complex:
    """exp(j·angle) - 1. Adding a small change keeps rounding unbiased; a product would not."""
    versine, sinc = turn_terms(angle * angle)
    return join(versine, angle * sinc)


@shared
def quaternion(top: Pair) -> Matrix:
    """The multiple of an SU(2) matrix with this first row."""
    return top[0], top[1], -conj(top[1]), conj(top[0])
