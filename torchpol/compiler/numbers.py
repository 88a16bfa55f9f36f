"""Complex numbers on lanes, and nests of values."""

from collections.abc import Iterable, Iterator
from typing import Any

from torchpol.compiler import values
from torchpol.compiler.values import Operand, Term, Value, constant, dot, is_zero, sqrt


class Complex:
    __slots__ = ("imag", "real")

    def __init__(self, real: Operand, imag: Operand = 0.0) -> None:
        self.real = real if isinstance(real, Value) else constant(real)
        self.imag = imag if isinstance(imag, Value) else constant(imag)

    def __add__(self, other: Any) -> "Complex":
        other = as_complex(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> "Complex":
        return complex_dot([(self, as_complex(other))])

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __truediv__(self, other: Any) -> "Complex":
        return self * as_complex(other).reciprocal()

    def __abs__(self) -> Value:
        return sqrt(self.power())

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def power(self) -> Value:
        return power([self])

    def reciprocal(self) -> "Complex":
        return Complex(1 / self.real) if is_zero(self.imag) else self.conj() * (1 / self.power())

    def unit(self) -> "Complex":
        return self * (1 / abs(self))


def as_complex(number: Any) -> Complex:
    if isinstance(number, Complex):
        return number
    return Complex(number) if isinstance(number, Value) else Complex(number.real, number.imag)


def power(numbers: Iterable[Complex]) -> Value:
    return dot((part, part) for z in numbers for part in (z.real, z.imag))


def product_terms(pairs: Iterable[tuple[Complex, Complex]]) -> tuple[list[Term], list[Term]]:
    """Those of the real and of the imaginary part of a sum of products."""
    real, imag = [], []
    for a, b in pairs:
        real += [(a.real, b.real), (-a.imag, b.imag)]
        imag += [(a.real, b.imag), (a.imag, b.real)]
    return real, imag


def complex_dot(pairs: Iterable[tuple[Complex, Complex]], start: Complex | None = None) -> Complex:
    real, imag = product_terms(pairs)
    start = start or Complex(0.0)
    return Complex(dot(real, start.real), dot(imag, start.imag))


def leaves(nest: Any) -> list[Value]:
    """Of a value, a complex number, or lists and tuples of them."""
    if isinstance(nest, Value):
        return [nest]
    if isinstance(nest, Complex):
        return [nest.real, nest.imag]
    return [leaf for each in nest for leaf in leaves(each)]


def shaped_like(nest: Any, flat: Iterable[Value]) -> Any:
    def take(like: Any, source: Iterator[Value]) -> Any:
        if isinstance(like, Value):
            return next(source)
        if isinstance(like, Complex):
            return Complex(next(source), next(source))
        return [take(each, source) for each in like]

    return take(nest, iter(flat))


def paired(flat: Iterable[Value]) -> list[Complex]:
    parts = iter(flat)
    return [Complex(*pair) for pair in zip(parts, parts, strict=True)]


def choose(mask: Value, if_true: Any, if_false: Any) -> Any:
    """`select` over whole nests."""
    pairs = zip(leaves(if_true), leaves(if_false), strict=True)
    return shaped_like(if_true, [values.select(mask, a, b) for a, b in pairs])


def choose_rarely(mask: Value, if_true: Any, if_false: Any) -> Any:
    return shaped_like(if_true, values.rarely(mask, leaves(if_true), leaves(if_false)))
