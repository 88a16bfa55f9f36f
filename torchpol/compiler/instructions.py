"""LLVM code for each operation on lanes. With one lane, it keeps to what NVVM's dialect has."""

from typing import Any

import numpy as np
from llvmlite import ir

from torchpol.compiler.kernel import BYTES
from torchpol.compiler.values import INDEX, MASK, REAL, WORD, Value

FLOAT, I32, I64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
ELEMENTS = {REAL: FLOAT, WORD: I32, MASK: ir.IntType(1), INDEX: I64}
PLAIN = {"and": "and_", "or": "or_", "xor": "xor", "shl": "shl", "lshr": "lshr", "div": "fdiv"}
GLOBAL_MEMORY = 1  # NVVM's address space; a CPU takes it for ordinary memory
PREFETCH_BYTES, FIRST_CACHE = 256, 3
WHOLE = 2.0**23  # from here on, every float32 is whole


class Instructions:
    def __init__(self, builder: ir.IRBuilder, width: int, job: Any, launch: list[Any]) -> None:
        self.builder, self._width = builder, width
        self._job_address, self._launch_numbers = job, launch

    def type_of(self, kind: str, varying: bool) -> Any:
        element = ELEMENTS[kind]
        return ir.VectorType(element, self._width) if varying and self._width > 1 else element

    def spread(self, scalar: Any) -> Any:
        """The same in every lane."""
        if self._width == 1 or isinstance(scalar.type, ir.VectorType):
            return scalar
        empty = ir.Constant(ir.VectorType(scalar.type, self._width), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, I32(0))
        return self._shuffle(first, empty, [0] * self._width)

    def any_lane(self, mask: Any) -> Any:
        if not isinstance(mask.type, ir.VectorType):
            return mask
        bits = self.builder.bitcast(mask, ir.IntType(self._width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def value(self, value: Value, operands: list[Any]) -> Any:
        op, builder = value.op, self.builder
        if value.varying and op not in ("load", "member", "lane_numbers", "gather"):
            operands = [self.spread(each) for each in operands]
        if op in PLAIN:
            return getattr(builder, PLAIN[op])(*operands)
        if op in ("add", "mul"):
            return getattr(builder, "f" * (value.kind == REAL) + op)(*operands)
        if op in ("<", "<=", "=="):
            compare = {REAL: builder.fcmp_ordered, MASK: builder.icmp_unsigned}
            return compare.get(value.args[0].kind, builder.icmp_signed)(op, *operands)
        return getattr(self, f"_{op}")(value, *operands)

    def _like(self, other: Any, number: float) -> Any:
        is_vector = isinstance(other.type, ir.VectorType)
        return self.spread(other.type.element(number)) if is_vector else other.type(number)

    def _shuffle(self, a: Any, b: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(order)), order))

    def _intrinsic(self, name: str, value: Value, *operands: Any) -> Any:
        lanes = f"v{self._width}" if isinstance(operands[0].type, ir.VectorType) else ""
        name = f"llvm.{name}.{lanes}{'f32' if value.kind == REAL else 'i32'}"
        module, types = self.builder.module, [each.type for each in operands]
        function = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(types[0], types), name
        )
        return self.builder.call(function, operands)

    def _pointer(self, address: Any, offset: int, target: Any) -> Any:
        first = self.builder.inttoptr(address, ir.IntType(8).as_pointer(GLOBAL_MEMORY))
        place = self.builder.gep(first, [I64(offset)])
        return self.builder.bitcast(place, target.as_pointer(GLOBAL_MEMORY))

    def _constant(self, value: Value) -> Any:
        with np.errstate(over="ignore"):
            number = float(np.float32(value.data)) if value.kind == REAL else int(value.data)
        return ELEMENTS[value.kind](number)

    def _launch(self, value: Value) -> Any:
        return self._launch_numbers[value.data]

    def _job(self, value: Value) -> Any:
        number = self.builder.load(self._pointer(self._job_address, 8 * value.data, I64), align=8)
        if value.kind == INDEX:
            return number
        return self.builder.bitcast(self.builder.trunc(number, I32), FLOAT)

    def _load(self, value: Value, address: Any) -> Any:
        pointer = self._pointer(address, value.data[0], self.type_of(value.kind, value.varying))
        return self.builder.load(pointer, align=BYTES)

    def store(self, address: Any, offset: int, value: Any) -> None:
        value = self.spread(value)
        self.builder.store(value, self._pointer(address, offset, value.type), align=BYTES)

    def _any_lane(self, value: Value, mask: Any) -> Any:
        return self.any_lane(mask)

    def _copy(self, value: Value, operand: Any) -> Any:
        return operand

    def _member(self, value: Value, group: list[Any]) -> Any:
        return group[value.data]

    def _lane_numbers(self, value: Value, lane: Any) -> Any:
        first = self.builder.trunc(lane, I32)
        if self._width == 1:
            return first
        ramp = ir.Constant(self.type_of(WORD, True), list(range(self._width)))
        return self.builder.add(self.spread(first), ramp)

    def _neg(self, value: Value, operand: Any) -> Any:
        if value.kind == REAL:
            return self.builder.fsub(self._like(operand, -0.0), operand)
        return self.builder.sub(self._like(operand, 0), operand)

    def _fma(self, value: Value, *operands: Any) -> Any:
        return self._intrinsic("fmuladd", value, *operands)

    def _sqrt(self, value: Value, operand: Any) -> Any:
        return self._intrinsic("sqrt", value, operand)

    def _count_ones(self, value: Value, operand: Any) -> Any:
        return self._intrinsic("ctpop", value, operand)

    def _select(self, value: Value, *operands: Any) -> Any:
        return self.builder.select(*operands)

    def _round(self, value: Value, operand: Any) -> Any:
        if self._width > 1:
            return self._intrinsic("rint", value, operand)
        builder = self.builder
        is_negative = builder.fcmp_ordered("<", operand, FLOAT(0))
        shift = builder.select(is_negative, FLOAT(-WHOLE), FLOAT(WHOLE))
        is_small = builder.fcmp_ordered("<", builder.fmul(operand, shift), FLOAT(WHOLE**2))
        return builder.select(is_small, builder.fsub(builder.fadd(operand, shift), shift), operand)

    def _convert(self, value: Value, operand: Any) -> Any:
        source = value.args[0].kind
        name = {REAL: "sitofp", WORD: "trunc", INDEX: "sext"}[value.kind]
        instruction = getattr(self.builder, "fptosi" if source == REAL else name)
        return instruction(operand, self.type_of(value.kind, value.varying))

    def _unsigned(self, value: Value, operand: Any) -> Any:
        return self.builder.uitofp(operand, self.type_of(REAL, value.varying))

    def _bits(self, value: Value, operand: Any) -> Any:
        return self.builder.bitcast(operand, self.type_of(value.kind, value.varying))

    def _floor_division(self, a: Any, b: Any) -> tuple[Any, Any]:
        """As Python's. It may be computed ahead of the branch that excludes a zero."""
        builder, zero = self.builder, self._like(a, 0)
        b = builder.select(builder.icmp_signed("==", b, zero), self._like(a, 1), b)
        quotient, rest = builder.sdiv(a, b), builder.srem(a, b)
        is_over = builder.and_(
            builder.icmp_signed("<", builder.xor(rest, b), zero),
            builder.icmp_signed("!=", rest, zero),
        )
        return (
            builder.sub(quotient, builder.zext(is_over, a.type)),
            builder.select(is_over, builder.add(rest, b), rest),
        )

    def _floordiv(self, value: Value, a: Any, b: Any) -> Any:
        return self._floor_division(a, b)[0]

    def _mod(self, value: Value, a: Any, b: Any) -> Any:
        return self._floor_division(a, b)[1]

    def _multiply_wide(self, value: Value, word: Any, factor: Any) -> list[Any]:
        builder, width = self.builder, self._width
        if not isinstance(word.type, ir.VectorType):
            product = builder.mul(builder.zext(word, I64), builder.zext(factor, I64))
            return [builder.trunc(builder.lshr(product, I64(32)), I32), builder.trunc(product, I32)]
        # Even and odd lanes are multiplied in place; widening would cost twice the moves.
        pairs = ir.VectorType(I64, width // 2)
        low_half = ir.Constant(pairs, [0xFFFFFFFF] * pairs.count)
        wide, factor = builder.bitcast(word, pairs), builder.bitcast(factor, pairs)
        even, odd = (
            builder.bitcast(builder.mul(part, builder.and_(factor, low_half)), word.type)
            for part in (
                builder.and_(wide, low_half),
                builder.lshr(wide, ir.Constant(pairs, [32] * pairs.count)),
            )
        )
        lows = [lane + (width - 1) * (lane % 2) for lane in range(width)]
        return [self._shuffle(even, odd, order) for order in ([low + 1 for low in lows], lows)]

    def _lane_addresses(self, address: Any, spacing: Any, last: Any, lane: Any) -> list[Any]:
        builder, addresses = self.builder, []
        for offset in range(self._width):
            own = builder.add(lane, I64(offset))
            own = builder.select(builder.icmp_signed("<", own, last), own, last)
            addresses.append(builder.add(address, builder.mul(own, spacing)))
        return addresses

    def _prefetch(self, addresses: list[Any], is_written: bool) -> None:
        """A processor's own prefetcher loses track of so many short runs."""
        module, byte = self.builder.module, ir.IntType(8)
        signature = ir.FunctionType(ir.VoidType(), [byte.as_pointer(GLOBAL_MEMORY), I32, I32, I32])
        name = f"llvm.prefetch.p{GLOBAL_MEMORY}"
        function = module.globals.get(name) or ir.Function(module, signature, name)
        for address in addresses:
            pointer = self._pointer(address, PREFETCH_BYTES, byte)
            self.builder.call(function, [pointer, *map(I32, (int(is_written), FIRST_CACHE, 1))])

    def _gather(self, value: Value, *place: Any) -> list[Any]:
        count, addresses, load = value.data, self._lane_addresses(*place), self.builder.load
        if self._width == 1:
            return [load(self._pointer(addresses[0], BYTES * at, FLOAT)) for at in range(count)]
        self._prefetch(addresses, False)
        run = ir.VectorType(FLOAT, count)
        parts = [load(self._pointer(address, 0, run), align=BYTES) for address in addresses]
        while len(parts) > count:
            parts = [self._shuffle(a, b, list(range(2 * a.type.count))) for a, b in _pairs(parts)]
        # Splitting into even and odd places, log2(count) times, transposes.
        for _ in range(count.bit_length() - 1):
            orders = [list(range(parity, 2 * self._width, 2)) for parity in (0, 1)]
            parts = [self._shuffle(a, b, order) for order in orders for a, b in _pairs(parts)]
        return parts

    def scatter(self, place: list[Any], parts: list[Any]) -> None:
        width, count, addresses = self._width, len(parts), self._lane_addresses(*place)
        if width == 1:
            for at, part in enumerate(parts):
                self.store(addresses[0], BYTES * at, part)
            return
        self._prefetch(addresses, True)
        woven = [at // 2 + width * (at % 2) for at in range(2 * width)]
        for _ in range(count.bit_length() - 1):
            halves = zip(parts[: count // 2], parts[count // 2 :], strict=True)
            parts = [
                self._shuffle(a, b, woven[at : at + width]) for a, b in halves for at in (0, width)
            ]
        for lane, address in enumerate(addresses):
            which, at = divmod(lane * count, width)
            run = self._shuffle(parts[which], parts[which], list(range(at, at + count)))
            self.store(address, 0, run)


def _pairs(values: list[Any]) -> list[tuple[Any, Any]]:
    return list(zip(values[0::2], values[1::2], strict=True))
