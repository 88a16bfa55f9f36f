"""Registers a primitive with Numba: its argument types, its result and the code that it emits."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from torchpol.fused.lowering.lane_types import ELEMENTS, INT, Lanes, register_layouts, vector_of

register_layouts(register_model, models.PrimitiveModel)


class Call:
    """One use of a primitive. An operand is an LLVM value, or a pair of them if it is complex."""

    def __init__(self, context: Any, builder: Any, call_signature: Any, values: list[Any]) -> None:
        self.context, self.builder = context, builder
        self.types, self.values = call_signature.args, values
        self.width = _width(self.types)
        self.is_word = _kind(self.types) == "word"

    def operands(self) -> list[Any]:
        return [self.operand(position) for position in range(len(self.values))]

    def operand(self, position: int, kind: str | None = None) -> Any:
        value, numba_type = self.values[position], self.types[position]
        if isinstance(numba_type, Lanes):
            is_complex = numba_type.kind == "complex"
            return tuple(cgutils.unpack_tuple(self.builder, value, 2)) if is_complex else value
        is_word = self.is_word if kind is None else kind == "word"
        scalar_type = types.uint32 if is_word else types.float32
        return self.splat(self.context.cast(self.builder, value, numba_type, scalar_type))

    def index(self, value: Any, numba_type: Any) -> Any:
        return self.context.cast(self.builder, value, numba_type, types.int64)

    def splat(self, scalar: Any) -> Any:
        if self.width == 1:
            return scalar
        empty = ir.Constant(ir.VectorType(scalar.type, self.width), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, INT(0))
        return self.shuffle(first, empty, [0] * self.width)

    def shuffle(self, a: Any, b: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT, len(order)), order))

    def layout(self, kind: str) -> Any:
        return vector_of(ELEMENTS[kind], self.width)

    def intrinsic(self, name: str, *operands: Any) -> Any:
        lanes_prefix = "" if self.width == 1 else f"v{self.width}"
        full_name = f"llvm.{name}.{lanes_prefix}{'i32' if self.is_word else 'f32'}"
        function_type = ir.FunctionType(operands[0].type, [value.type for value in operands])
        function = cgutils.get_or_insert_function(self.builder.module, function_type, full_name)
        return self.builder.call(function, operands)

    def negate(self, value: Any) -> Any:
        # NVVM's dialect of LLVM predates the fneg instruction.
        return self.builder.fsub(self.splat(ELEMENTS["real"](-0.0)), value)


def _width(argument_types: Any) -> int:
    return next((each.width for each in argument_types if hasattr(each, "width")), 0)


def _kind(argument_types: Any) -> str:
    kinds = {each.kind for each in argument_types if isinstance(each, Lanes)}
    return next((kind for kind in ("complex", "real", "word") if kind in kinds), "mask")


def _define(function: Any, result: Any, patterns: list[tuple[Any, ...]], emit: Any) -> None:
    """`result` is a kind, None for the operands' own, or a function of the argument types."""

    class Template(AbstractTemplate):
        key = function
        prefer_literal = any(types.IntegerLiteral in pattern for pattern in patterns)

        def generic(self, args: Any, kws: Any) -> Any:
            if not any(_matches(args, pattern) for pattern in patterns):
                return None
            if callable(result):
                return signature(result(*args), *args)
            return signature(Lanes(result or _kind(args), _width(args)), *args)

    def lower(context: Any, builder: Any, call_signature: Any, values: list[Any]) -> Any:
        value = emit(Call(context, builder, call_signature, values))
        return cgutils.pack_struct(builder, value) if isinstance(value, tuple) else value

    infer_global(function)(Template)
    for pattern in patterns:
        lower_builtin(function, *pattern)(lower)


def _matches(args: Any, pattern: tuple[Any, ...]) -> bool:
    return len(args) == len(pattern) and all(map(isinstance, args, pattern))


def primitive(*functions: Any, takes: list[tuple[Any, ...]], gives: Any = None) -> Any:
    def register(emit: Callable[[Call], Any]) -> None:
        for function in functions:
            _define(function, gives, takes, emit)

    return register
