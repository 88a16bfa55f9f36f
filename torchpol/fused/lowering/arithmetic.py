"""LLVM code for arithmetic on lanes."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import overload_attribute

from torchpol.fused import lanes
from torchpol.fused.lowering.lane_types import INDEX, INT, Lanes, LaneType
from torchpol.fused.lowering.primitive import Call, primitive

Number = types.Number
ONE = [(Lanes,)]
TWO = [(Lanes, Lanes), (Lanes, Number), (Number, Lanes)]
THREE = [(*pair, Lanes) for pair in TWO] + [(*pair, Number) for pair in TWO]


@primitive(operator.add, operator.iadd, takes=TWO)
def _add(call: Call) -> Any:
    a, b = call.operands()
    if isinstance(a, tuple):
        return tuple(map(call.builder.fadd, a, b))
    return call.builder.add(a, b) if call.is_word else call.builder.fadd(a, b)


@primitive(operator.sub, operator.isub, takes=TWO)
def _subtract(call: Call) -> Any:
    a, b = call.operands()
    if isinstance(a, tuple):
        return tuple(map(call.builder.fsub, a, b))
    return call.builder.sub(a, b) if call.is_word else call.builder.fsub(a, b)


def _product(call: Call, a: Any, b: Any, addend: Any = None) -> Any:
    if isinstance(b, tuple) and not isinstance(a, tuple):
        a, b = b, a
    if not isinstance(a, tuple):
        return (
            call.builder.fmul(a, b) if addend is None else call.intrinsic("fmuladd", a, b, addend)
        )
    real, imaginary = addend or (None, None)
    if not isinstance(b, tuple):
        return _product(call, a[0], b, real), _product(call, a[1], b, imaginary)
    return (
        _product(call, call.negate(a[1]), b[1], _product(call, a[0], b[0], real)),
        _product(call, a[1], b[0], _product(call, a[0], b[1], imaginary)),
    )


@primitive(operator.mul, operator.imul, lanes.fma, takes=TWO + THREE)
def _multiply(call: Call) -> Any:
    return _product(call, *call.operands())


@primitive(operator.neg, takes=ONE)
def _negate(call: Call) -> Any:
    value = call.operand(0)
    return tuple(map(call.negate, value)) if isinstance(value, tuple) else call.negate(value)


@primitive(lanes.conj, takes=ONE)
def _conjugate(call: Call) -> Any:
    real, imaginary = call.operand(0)
    return real, call.negate(imaginary)


@primitive(lanes.select, takes=[(Lanes, *pair) for pair in TWO])
def _select(call: Call) -> Any:
    mask, a, b = call.operands()
    if isinstance(a, tuple):
        return tuple(call.builder.select(mask, *parts) for parts in zip(a, b, strict=True))
    return call.builder.select(mask, a, b)


def _compare(call: Call, relation: str) -> Any:
    compare = call.builder.icmp_unsigned if call.is_word else call.builder.fcmp_ordered
    return compare(relation, *call.operands())


def _instruction(name: str) -> Callable[[Call], Any]:
    return lambda call: getattr(call.builder, name)(*call.operands())


def _comparison(relation: str) -> Callable[[Call], Any]:
    return lambda call: _compare(call, relation)


def _extreme(relation: str) -> Callable[[Call], Any]:
    return lambda call: call.builder.select(_compare(call, relation), *call.operands())


def _conversion(name: str, kind: str) -> Callable[[Call], Any]:
    return lambda call: getattr(call.builder, name)(call.operand(0), call.layout(kind))


primitive(operator.truediv, takes=TWO)(_instruction("fdiv"))
primitive(operator.and_, operator.iand, takes=TWO)(_instruction("and_"))
primitive(operator.or_, takes=TWO)(_instruction("or_"))
primitive(operator.xor, takes=TWO)(_instruction("xor"))
primitive(operator.lshift, takes=TWO)(_instruction("shl"))
primitive(operator.rshift, takes=TWO)(_instruction("lshr"))
primitive(operator.invert, takes=ONE)(_instruction("not_"))
primitive(operator.lt, takes=TWO, gives="mask")(_comparison("<"))
primitive(operator.le, takes=TWO, gives="mask")(_comparison("<="))
primitive(operator.gt, takes=TWO, gives="mask")(_comparison(">"))
primitive(operator.ge, takes=TWO, gives="mask")(_comparison(">="))
primitive(operator.eq, takes=TWO, gives="mask")(_comparison("=="))
primitive(operator.ne, takes=TWO, gives="mask")(_comparison("!="))
primitive(lanes.minimum, takes=TWO)(_extreme("<"))
primitive(lanes.maximum, takes=TWO)(_extreme(">"))
primitive(lanes.to_real, takes=ONE, gives="real")(_conversion("uitofp", "real"))
primitive(lanes.signed_to_real, takes=ONE, gives="real")(_conversion("sitofp", "real"))
primitive(lanes.from_bits, takes=ONE, gives="real")(_conversion("bitcast", "real"))
primitive(lanes.bits_of, takes=ONE, gives="word")(_conversion("bitcast", "word"))
primitive(lanes.sqrt, takes=ONE)(lambda call: call.intrinsic("sqrt", call.operand(0)))
primitive(lanes.count_ones, takes=ONE)(lambda call: call.intrinsic("ctpop", call.operand(0)))
primitive(lanes.join, takes=TWO, gives="complex")(lambda call: tuple(call.operands()))
primitive(lanes.real, takes=[(LaneType, Number)], gives="real")(lambda call: call.operand(1))
primitive(lanes.word, takes=[(LaneType, Number)], gives="word")(lambda c: c.operand(1, "word"))


def _real_part(value: Any) -> Any:
    return value.real


def _imaginary_part(value: Any) -> Any:
    return value.imag


primitive(_real_part, takes=ONE, gives="real")(lambda call: call.operand(0)[0])
primitive(_imaginary_part, takes=ONE, gives="real")(lambda call: call.operand(0)[1])
overload_attribute(Lanes, "real")(lambda value: lambda value: _real_part(value))
overload_attribute(Lanes, "imag")(lambda value: lambda value: _imaginary_part(value))


@primitive(lanes.any_lane, takes=ONE, gives=lambda mask: types.boolean)
def _any_lane(call: Call) -> Any:
    bits = call.builder.bitcast(call.operand(0), ir.IntType(call.width))
    return call.builder.icmp_unsigned("!=", bits, bits.type(0))


@primitive(
    lanes.multiply_wide, takes=[(Lanes, Number)], gives=lambda value, _: types.Tuple([value] * 2)
)
def _multiply_wide(call: Call) -> Any:
    builder, (value, factor) = call.builder, call.operands()
    if call.width == 1:
        product = builder.mul(builder.zext(value, INDEX), builder.zext(factor, INDEX))
        halves = [builder.trunc(builder.lshr(product, INDEX(32)), INT), builder.trunc(product, INT)]
        return cgutils.pack_array(builder, halves)
    # Even and odd lanes are multiplied in place; widening the vector would cost twice the moves.
    pairs = ir.VectorType(INDEX, call.width // 2)
    low_half = ir.Constant(pairs, [0xFFFFFFFF] * pairs.count)
    wide, factor = builder.bitcast(value, pairs), builder.bitcast(factor, pairs)
    even, odd = (
        builder.bitcast(builder.mul(part, builder.and_(factor, low_half)), value.type)
        for part in (
            builder.and_(wide, low_half),
            builder.lshr(wide, ir.Constant(pairs, [32] * pairs.count)),
        )
    )
    lows = [lane + (call.width - 1) * (lane % 2) for lane in range(call.width)]
    highs = [lane + 1 for lane in lows]
    return cgutils.pack_array(builder, [call.shuffle(even, odd, order) for order in (highs, lows)])
