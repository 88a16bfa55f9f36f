"""Numba's types for lanes, and their layout in LLVM."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types

FLOAT, INT, BIT, INDEX = ir.FloatType(), ir.IntType(32), ir.IntType(1), ir.IntType(64)
ELEMENTS = {"real": FLOAT, "word": INT, "mask": BIT}


def vector_of(element: ir.Type, width: int) -> ir.Type:
    return element if width == 1 else ir.VectorType(element, width)


class Lanes(types.Type):
    """`width` values of one kind: "real", "complex", "word" or "mask"."""

    def __init__(self, kind: str, width: int) -> None:
        self.kind, self.width = kind, width
        super().__init__(f"{kind}_x{width}")

    def layout(self) -> ir.Type:
        if self.kind == "complex":
            return ir.LiteralStructType([vector_of(FLOAT, self.width)] * 2)
        return vector_of(ELEMENTS[self.kind], self.width)


class LaneType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"lane_x{width}")

    def layout(self) -> ir.Type:
        return INDEX


class StripType(types.Type):
    """A bare pointer with the ring's mask and the steps in time and component: nothing to count."""

    def __init__(self, kind: str, width: int) -> None:
        self.kind, self.width = kind, width
        super().__init__(f"{kind}_strip_x{width}")

    def layout(self) -> ir.Type:
        return ir.LiteralStructType([ELEMENTS[self.kind].as_pointer(), INDEX, INDEX, INDEX])


def register_layouts(register_model: Callable[..., Any], primitive_model: Any) -> None:
    """Numba and numba-cuda each keep their own table of data models."""

    class Model(primitive_model):
        def __init__(self, manager: Any, numba_type: Any) -> None:
            super().__init__(manager, numba_type, numba_type.layout())

    for numba_type in (Lanes, LaneType, StripType):
        register_model(numba_type)(Model)
