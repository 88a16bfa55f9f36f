"""torch's element-wise operations, on lanes. A function's parameters are named as in ATen."""

import math
from collections.abc import Callable
from typing import Any

from torchpol.compiler import elementary as fn
from torchpol.compiler import values
from torchpol.compiler.numbers import Complex, choose, complex_dot
from torchpol.compiler.values import MASK, REAL, Value, convert, equal, select

Number = Any  # a Value or a Complex; an operation's operands are all of one kind
LARGEST = 3.4028234e38


def _real(x: Number) -> Value:
    if isinstance(x, Complex):
        raise NotImplementedError
    return x


def _either(real: Callable, complex_: Callable) -> Callable[[Number], Number]:
    return lambda self: (complex_ if isinstance(self, Complex) else real)(self)


def _turn(angle: Value) -> Complex:
    return fn.turn_less_one(angle) + 1.0


def _complex_exp_less_one(z: Complex) -> Complex:
    growth, turn = fn.exp_less_one(z.real), fn.turn_less_one(z.imag)
    return turn * (growth + 1) + growth


exp = _either(fn.exp, lambda z: _turn(z.imag) * fn.exp(z.real))
log = _either(fn.log, lambda z: Complex(fn.log(z.power()) * 0.5, fn.angle_of(z)))
sqrt = _either(values.sqrt, fn.complex_sqrt)
reciprocal = _either(lambda x: 1 / x, Complex.reciprocal)
is_nan = _either(fn.is_nan, lambda z: fn.is_nan(z.real) | fn.is_nan(z.imag))
truth = _either(lambda x: convert(x, MASK), lambda z: convert(z.real, MASK) | convert(z.imag, MASK))


def _known(x: Number) -> float | None:
    if isinstance(x, Complex):
        return _known(x.real) if values.is_zero(x.imag) else None
    return x.data if x.op == "constant" else None


def _whole_power(base: Number, count: int) -> Number:
    if count < 2:
        return base if count else base * 0 + 1
    half = _whole_power(base, count // 2)
    return half * half * base if count % 2 else half * half


def _power(self: Number, exponent: Number) -> Number:
    known = _known(exponent)
    if known is None or not (2.0 * known).is_integer():
        return exp(log(self) * exponent)
    result = _whole_power(self, int(abs(known)))
    result = result * sqrt(self) if known % 1 else result
    return reciprocal(result) if known < 0 else result


def _trunc(x: Value) -> Value:
    return select(x < 0, -fn.floor(-x), fn.floor(x)) if x.kind == REAL else x


def _floor_divide(self: Value, other: Value) -> Value:
    return fn.floor(self / other) if self.kind == REAL else self // other


def _divide(self: Number, other: Number, rounding_mode: str | None = None) -> Number:
    if rounding_mode == "trunc":
        return _trunc(convert(self, REAL) / convert(other, REAL))
    return _floor_divide(self, other) if rounding_mode else self / other


def _clamp(self: Value, min: Value | None = None, max: Value | None = None) -> Value:
    """NaN stays NaN."""
    self = self if min is None else values.maximum(min, self)
    return self if max is None else values.minimum(max, self)


def larger(self: Value, other: Value) -> Value:
    return select((self > other) | fn.is_nan(self), self, other)


def smaller(self: Value, other: Value) -> Value:
    return select((self < other) | fn.is_nan(self), self, other)


def _equal(self: Number, other: Number) -> Value:
    if isinstance(self, Complex):
        return equal(self.real, other.real) & equal(self.imag, other.imag)
    return equal(self, other)


def _nan_to_num(self: Number, nan: Number, posinf: Number, neginf: Number) -> Number:
    if isinstance(self, Complex):
        fillers = [each and each.real for each in (nan, posinf, neginf)]
        return Complex(_nan_to_num(self.real, *fillers), _nan_to_num(self.imag, *fillers))
    result = select(fn.is_nan(self), 0.0 if nan is None else nan, self)
    result = select(equal(self, math.inf), LARGEST if posinf is None else posinf, result)
    return select(equal(self, -math.inf), -LARGEST if neginf is None else neginf, result)


def _add_product(self: Number, tensor1: Number, tensor2: Number, value: Number) -> Number:
    if isinstance(self, Complex):
        return complex_dot([(tensor1 * value, tensor2)], self)
    return self + tensor1 * value * tensor2


def _tanh(self: Number) -> Value:
    less = fn.exp_less_one(_clamp(_real(self) * 2, max=values.constant(80)))
    return less / (less + 2)


def _log1p(self: Number) -> Value:
    whole = _real(self) + 1
    return select(equal(whole, 1), self, fn.log(whole) * self / (whole - 1))


def _round(self: Value, decimals: Value | None = None) -> Value:
    scale = 10.0 ** (0 if decimals is None else decimals.data)
    return values.rounded(self * scale) / scale if self.kind == REAL else self


def _other_leg(x: Number) -> Value:
    return values.sqrt((1 - _real(x)) * (1 + x))


POINTWISE: dict[str, Callable[..., Number]] = {
    "add": lambda self, other, alpha: self + other * alpha,
    "sub": lambda self, other, alpha: self - other * alpha,
    "rsub": lambda self, other, alpha: other - self * alpha,
    "mul": lambda self, other: self * other,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": lambda self, other: self - _floor_divide(self, other) * other,
    "addcmul": _add_product,
    "addcdiv": lambda self, tensor1, tensor2, value: self + tensor1 / tensor2 * value,
    "lerp": lambda self, end, weight: self + (end - self) * weight,
    "neg": lambda self: -self,
    "reciprocal": reciprocal,
    "pow": _power,
    "abs": lambda self: abs(self),
    "angle": _either(lambda x: select(x < 0, math.pi, 0.0), fn.angle_of),
    "sign": lambda self: fn.sign(self),
    "sgn": _either(fn.sign, lambda z: choose(truth(z), z.unit(), Complex(0.0))),
    "conj_physical": _either(lambda x: x, Complex.conj),
    "complex": lambda real, imag: Complex(real, imag),
    "polar": lambda abs, angle: _turn(angle) * abs,
    "hypot": lambda self, other: abs(Complex(self, other)),
    "sqrt": sqrt,
    "rsqrt": lambda self: reciprocal(sqrt(self)),
    "exp": exp,
    "exp2": lambda self: exp(self * math.log(2)),
    "expm1": _either(fn.exp_less_one, _complex_exp_less_one),
    "log": log,
    "log2": lambda self: log(self) * (1 / math.log(2)),
    "log10": lambda self: log(self) * (1 / math.log(10)),
    "log1p": _log1p,
    "sin": lambda self: _turn(_real(self)).imag,
    "cos": lambda self: _turn(_real(self)).real,
    "tan": lambda self: _turn(_real(self)).imag / _turn(self).real,
    "sinc": lambda self: fn.turn_terms(_real(self) * math.pi)[1],
    "asin": lambda self: fn.angle_of(Complex(_other_leg(self), self)),
    "acos": lambda self: fn.angle_of(Complex(self, _other_leg(self))),
    "atan": lambda self: fn.angle_of(Complex(1.0, _real(self))),
    "atan2": lambda self, other: fn.angle_of(Complex(other, self)),
    "tanh": _tanh,
    "sigmoid": lambda self: reciprocal(exp(-self) + 1),
    "round": _round,
    "floor": lambda self: fn.floor(self) if self.kind == REAL else self,
    "ceil": lambda self: -fn.floor(-self) if self.kind == REAL else self,
    "trunc": lambda self: _trunc(self),
    "relu": lambda self: _clamp(self, self * 0),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": _clamp,
    "maximum": larger,
    "minimum": smaller,
    "fmax": lambda self, other: select((self > other) | fn.is_nan(other), self, other),
    "fmin": lambda self, other: select((self < other) | fn.is_nan(other), self, other),
    "nan_to_num": _nan_to_num,
    "isnan": is_nan,
    "isinf": lambda self: equal(abs(_real(self)), math.inf),
    "lt": lambda self, other: self < other,
    "le": lambda self, other: self <= other,
    "gt": lambda self, other: self > other,
    "ge": lambda self, other: self >= other,
    "eq": _equal,
    "ne": lambda self, other: ~_equal(self, other),
}
# These take booleans as they are; the others count them as 0 and 1.
LOGICAL: dict[str, Callable[..., Number]] = {
    "where": lambda condition, self, other: choose(condition, self, other),
    "masked_fill": lambda self, mask, value: choose(mask, value, self),
    "logical_not": lambda self: ~truth(self),
    "logical_and": lambda self, other: truth(self) & truth(other),
    "logical_or": lambda self, other: truth(self) | truth(other),
    "logical_xor": lambda self, other: truth(self) ^ truth(other),
    "bitwise_not": lambda self: ~self,
    "bitwise_and": lambda self, other: self & other,
    "bitwise_or": lambda self, other: self | other,
    "bitwise_xor": lambda self, other: self ^ other,
    "_to_copy": lambda self: self,
    "copy": lambda src: src,
    "fill": lambda value: value,
    "zero": lambda self: _either(lambda x: values.constant(0, x.kind), lambda z: z * 0)(self),
}
