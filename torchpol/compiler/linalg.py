"""Small complex matrices on lanes, as lists of rows: closed forms for 2×2, and general ones."""

from collections.abc import Sequence

from torchpol.compiler.numbers import (
    Complex,
    choose,
    complex_dot,
    leaves,
    power,
    shaped_like,
)
from torchpol.compiler.values import (
    INDEX,
    Operand,
    Value,
    fold,
    is_zero,
    maximum,
    select,
    sqrt,
    unknown,
)

Vector = list[Complex]
Matrix = list[Vector]
POLAR_ITERATIONS = 6  # reach float32 from condition numbers up to 1e6


def rows_of(entries: Sequence[Complex], columns: int) -> Matrix:
    return [list(entries[at : at + columns]) for at in range(0, len(entries), columns)]


def identity(size: int) -> Matrix:
    return [[Complex(float(i == j)) for j in range(size)] for i in range(size)]


def transposed(m: Matrix) -> Matrix:
    return [list(column) for column in zip(*m, strict=True)]


def adjoint(m: Matrix) -> Matrix:
    return [[z.conj() for z in row] for row in transposed(m)]


def scaled(m: Matrix, factor: Complex | Operand) -> Matrix:
    return [[z * factor for z in row] for row in m]


def added(m: Matrix, n: Matrix) -> Matrix:
    return shaped_like(m, [a + b for a, b in zip(leaves(m), leaves(n), strict=True)])


def applied(m: Matrix, v: Vector) -> Vector:
    return [complex_dot(zip(row, v, strict=True)) for row in m]


def product(m: Matrix, n: Matrix) -> Matrix:
    return transposed([applied(m, column) for column in transposed(n)])


def squared_norm(m: Matrix) -> Value:
    return power(z for row in m for z in row)


def quaternion(top: Sequence[Complex]) -> Matrix:
    """The multiple of an SU(2) matrix with this first row."""
    return [[top[0], top[1]], [-top[1].conj(), top[0].conj()]]


def _eliminated(m: Matrix, right: Matrix) -> tuple[Matrix, Complex]:
    """m⁻¹·right and det m, by Gauss and Jordan with each lane's own pivots."""
    size, determinant = len(m), Complex(1.0)
    rows = [[*own, *more] for own, more in zip(m, right, strict=True)]
    for at in range(size):
        for lower in range(at + 1, size):
            top, other = rows[at], rows[lower]
            is_larger = other[0].power() > top[0].power()
            rows[at], rows[lower] = choose(is_larger, [other, top], [top, other])
            determinant = choose(is_larger, -determinant, determinant)
        pivot, *rest = rows[at]
        determinant = determinant * pivot
        # A singular matrix has determinant 0, and not NaN.
        shrink = pivot.conj() * (1 / maximum(pivot.power(), 1e-37))
        rest = [z * shrink for z in rest]
        rows = [
            [complex_dot([(-row[0], z)], own) for z, own in zip(rest, row[1:], strict=True)]
            for row in rows
        ]
        rows[at] = rest
    return rows, determinant


def determinant(m: Matrix) -> Complex:
    if len(m) == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]  # as a tracker would write it, to be shared
    return _eliminated(m, [[] for _ in m])[1]


def _adjugate(m: Matrix) -> Matrix:
    return [[m[1][1], -m[0][1]], [-m[1][0], m[0][0]]]


def inverse(m: Matrix) -> Matrix:
    if len(m) != 2:
        return _eliminated(m, identity(len(m)))[0]
    return scaled(_adjugate(m), determinant(m).reciprocal())


def solve(m: Matrix, right: Matrix) -> Matrix:
    if len(m) != 2:
        return _eliminated(m, right)[0]
    det = determinant(m)
    if len(right[0]) > 1 or is_zero(det.imag):
        return product(inverse(m), right)
    # The division comes last, so that nothing else waits for it.
    return scaled(scaled(product(_adjugate(m), right), det.conj()), 1 / det.power())


def polar_factor(m: Matrix) -> Matrix:
    """U·V† of the SVD. For 2×2 it is m + (det m / |det m|)·adj(m)†, normalized."""
    if len(m) != 2:
        return _newton_polar(m)
    det = determinant(m)
    phase = choose(det.power() > 0, det.unit(), Complex(1.0))
    a = complex_dot([(phase, m[1][1].conj())], m[0][0])
    b = complex_dot([(phase, -m[1][0].conj())], m[0][1])
    size = power([a, b])
    a, b = choose(size > 0, a * (1 / sqrt(size)), Complex(1.0)), b * (1 / sqrt(size + 1e-37))
    return [[a, b], [phase * -b.conj(), phase * a.conj()]]


def _newton_polar(m: Matrix) -> Matrix:
    """X ← (γ·X + X⁻†/γ)/2, with Higham's γ from the Frobenius norms."""

    def step(flat: list[Value]) -> list[Value]:
        x = shaped_like(m, flat)
        other = adjoint(inverse(x))
        gain = sqrt(sqrt(squared_norm(other) / squared_norm(x)))
        return leaves(added(scaled(x, gain * 0.5), scaled(other, 0.5 / gain)))

    return shaped_like(m, fold(unknown(INDEX, False), POLAR_ITERATIONS, leaves(m), step))


def svd(m: Matrix) -> tuple[Matrix, list[Value], Matrix]:
    """U, Σ and V† of a 2×2 matrix, from its polar factor Q and the eigenvectors of Q†·m."""
    rotation = polar_factor(m)
    (first, across), (_, second) = product(adjoint(rotation), m)
    mean, half = (first.real + second.real) * 0.5, (first.real - second.real) * 0.5
    radius = sqrt(half * half + across.power())
    along = Complex(select(radius > 0, radius + abs(half), 1.0))
    top = choose(half < 0, [across.conj(), along], [along, across])
    vh = scaled(quaternion(top), 1 / sqrt(power(top)))
    largest = mean + radius
    least = select(largest > 0, abs(determinant(m)) / largest, largest)
    return product(rotation, adjoint(vh)), [largest, least], vh
