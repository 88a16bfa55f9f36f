"""An integer that Python may branch on while it is traced, such as a window's start.

Tracing follows one example, and notes each branch as a condition. The same conditions then tell
which other examples take the same path.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchpol.compiler.tracing import Tracer, stack, users_line
from torchpol.compiler.values import INDEX, MASK, REAL, Value, constant, convert, equal, reachable

ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "neg": operator.neg,
    "floordiv": operator.floordiv,
    "mod": operator.mod,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "select": np.where,
}


class Path:
    def __init__(self, tracer: Tracer, variable: Value, example: int) -> None:
        self.tracer, self._variable, self.example = tracer, variable, example
        self.condition = constant(True, MASK)
        self.position = Position(self, variable)
        self.frames: list[Any] = []  # the stack at its last branch

    def __getstate__(self) -> dict[str, Any]:
        """All that tells which examples take it."""
        return {name: getattr(self, name) for name in ("_variable", "example", "condition")}

    def evaluate(self, value: Value, examples: Any) -> Any:
        found = {self._variable: examples}
        for each in reachable([value], found.__contains__):
            operands = [found[arg] for arg in each.args]
            found[each] = ON_ARRAYS[each.op](*operands) if operands else each.data
        return found[value]

    def is_taken_by(self, examples: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.evaluate(self.condition, examples), examples.shape)

    def branch(self, condition: Value) -> bool:
        outcome = bool(self.evaluate(condition, self.example))
        self.condition &= condition if outcome else ~condition
        self.frames = stack()
        return outcome

    @property
    def place(self) -> str:
        return users_line(self.frames)


def _arithmetic(function: Callable[[Any, Any], Any], is_whole: bool = True) -> tuple[Any, Any]:
    """An operator and its reflection. With anything but integers, it gives a tensor."""

    def apply(self: "Position", other: Any, is_reflected: bool = False) -> Any:
        if is_whole and isinstance(other, Position | int | np.integer):
            is_logical = self.value.kind == MASK and function in (operator.and_, operator.or_)
            kind = MASK if is_logical else INDEX
            own = other.value if isinstance(other, Position) else constant(other, INDEX)
            pair = (convert(self.value, kind), convert(own, kind))
            return Position(self.path, function(*pair[:: -1 if is_reflected else 1]))
        tensors = (self.as_tensor(), other.as_tensor() if isinstance(other, Position) else other)
        return function(*tensors[:: -1 if is_reflected else 1])

    return apply, lambda self, other: apply(self, other, True)


def _comparison(function: Callable[[Any, Any], Any], whole: Callable[[float], int]) -> Any:
    """`whole` rounds a bound that is no integer, such as 5e3, with no change in the outcome."""

    def compare(self: "Position", other: Any) -> Any:
        if isinstance(other, float):
            other = whole(min(max(other, -(2.0**62)), 2.0**62))
        return _arithmetic(function)[0](self, other)

    return compare


class Position:
    def __init__(self, path: Path, value: Value) -> None:
        self.path, self.value = path, value

    def as_tensor(self) -> torch.Tensor:
        return self.path.tracer.tensor([convert(self.value, REAL)], (), torch.float64)

    def __bool__(self) -> bool:
        return self.path.branch(convert(self.value, MASK))

    def __index__(self) -> int:
        """Each value that it takes is a path of its own."""
        number = convert(self.value, INDEX)
        example = int(self.path.evaluate(number, self.path.example))
        self.path.branch(equal(number, example))
        return example

    def __hash__(self) -> int:
        return hash(self.__index__())

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, float) and other.is_integer():
            other = int(other)
        if isinstance(other, torch.Tensor):
            return self.as_tensor() == other
        return isinstance(other, Position | int | np.integer) and _arithmetic(equal)[0](self, other)

    def __ne__(self, other: Any) -> Any:
        same = self == other
        if isinstance(same, Position):
            return Position(self.path, ~same.value)
        return not same if isinstance(same, bool) else ~same

    def __neg__(self) -> "Position":
        return self * -1

    def __abs__(self) -> "Position":
        return -self if self < 0 else self

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(operator.mul)
    __floordiv__, __rfloordiv__ = _arithmetic(operator.floordiv)
    __mod__, __rmod__ = _arithmetic(operator.mod)
    __and__, __rand__ = _arithmetic(operator.and_)
    __or__, __ror__ = _arithmetic(operator.or_)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv, is_whole=False)
    __pow__, __rpow__ = _arithmetic(operator.pow, is_whole=False)
    __lt__, __ge__ = _comparison(operator.lt, math.ceil), _comparison(operator.ge, math.ceil)
    __le__, __gt__ = _comparison(operator.le, math.floor), _comparison(operator.gt, math.floor)
