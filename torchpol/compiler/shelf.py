"""Many like things side by side, for code that runs on torch and is also traced."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchpol.compiler.elements import Codes
from torchpol.compiler.kernel import Variable
from torchpol.compiler.numbers import choose
from torchpol.compiler.tracing import Tracer, active_tracer
from torchpol.compiler.values import Operand, Value, equal

SHELVES = "shelves"  # they share one memory, as each address takes two of a GPU's registers


def rows_of(tracer: Tracer, nest: Any) -> Codes:
    """`(last axis, values)`, of tensors whose last axes are alike."""
    codes = [np.moveaxis(tracer.read(each), -2, 0) for each in tree_leaves(nest)]
    return np.concatenate([each.reshape(len(each), -1) for each in codes], 1)


def from_rows(tracer: Tracer, rows: Codes, like: Any) -> Any:
    (flat, layout), tensors = tree_flatten(like), []
    for each in flat:
        shape = (*each.shape[:-1], 1 + each.is_complex())
        own, rows = np.split(rows, [np.prod(shape)], axis=1)
        tensors.append(tracer.tensor_of(np.moveaxis(own.reshape(-1, *shape), 0, -2), each.dtype))
    return tree_unflatten(tensors, layout)


def picked(values: Tensor, places: Tensor) -> Tensor:
    """Along the last axis; `places` is `(batch, count)`."""
    places = places.reshape(-1, *[1] * (values.ndim - 2), places.shape[1])
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


class Shelf:
    """A nest of tensors with places on their last axis. It may change within a `scan`."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def whole(self) -> Any:
        return self._values

    def first(self) -> Any:
        """With a last axis of one."""
        return tree_map(lambda each: each[..., :1], self._values)

    def at(self, places: Tensor) -> Any:
        """For a function within `map`, whose own last axis `places` has."""
        return tree_map(lambda each: picked(each, places), self._values)

    def map(self, function: Callable[[Any], tuple]) -> list["Shelf"]:
        """A shelf for each result of `function`, which treats the places alike and apart."""
        return [Shelf(each) for each in function(self._values)]

    def fill_from(self, other: Any) -> None:
        self._values = other.whole()


class _InMemory(Shelf):
    """A kernel loops over the places, so neither its code nor its registers grow with them."""

    def __init__(self, tracer: Tracer, like: Any, count: int) -> None:
        self._tracer, self._like, self._count, kernel = tracer, like, count, tracer.kernel
        self._kinds = [each.kind for each in tracer.elements.decoded(rows_of(tracer, like)[0])]
        _, self._offset = kernel.scratch.get(SHELVES, (1, 0))
        kernel.scratch[SHELVES] = (1, self._offset + count * len(self._kinds))

    def _turns(self, first: int = 0) -> Iterator[Value]:
        """With a constant end, CUDA's compiler would unroll the loop and run out of registers."""
        kernel = self._tracer.kernel
        return kernel.loop(first, kernel.index(kernel.give(self._count)))

    def _address(self, place: Operand) -> tuple[Any, int]:
        memory, step = self._tracer.kernel.floats(SHELVES), place * len(self._kinds)
        if isinstance(step, int):
            return memory, self._offset + step
        return memory.shifted(step), self._offset

    def load(self, place: Operand) -> list[Value]:
        memory, at = self._address(place)
        return memory.load(0, self._kinds, at)

    def store(self, place: Operand, values: list[Value]) -> None:
        memory, at = self._address(place)
        memory.store(0, values, at)

    def _tensors(self, *rows: list[Value]) -> Any:
        codes = np.stack([self._tracer.elements.codes(row) for row in rows])
        return from_rows(self._tracer, codes, self._like)

    def whole(self) -> Any:
        return self._tensors(*map(self.load, range(self._count)))

    def first(self) -> Any:
        return self._tensors(self.load(0))

    def at(self, places: Tensor) -> Any:
        tracer, kernel = self._tracer, self._tracer.kernel
        (place,) = tracer.elements.decoded(tracer.read(places))
        found = Variable(kernel, self.load(0))
        for turn in self._turns(1):  # lanes differ, and SIMD's own gather is slower
            found.set(choose(equal(place, turn), self.load(turn), found.get()))
        return self._tensors(found.get())

    def map(self, function: Callable[[Any], tuple]) -> list[Shelf]:
        tracer, shelves = self._tracer, list[Shelf]()
        tracer.loops.finish_sums()
        for turn in self._turns():
            for result in function(self._tensors(self.load(turn))):
                shelves.append(shelf := _InMemory(tracer, result, self._count))
                shelf.store(turn, tracer.elements.decoded(rows_of(tracer, result)))
        return shelves

    def fill_from(self, other: Any) -> None:
        for turn in self._turns():
            self.store(turn, other.load(turn))


def shelved(values: Any) -> Shelf:
    if not (tracer := active_tracer()):
        return Shelf(values)
    tracer.loops.finish_sums()
    rows = rows_of(tracer, values)
    shelf = _InMemory(tracer, values, len(rows))
    for place, row in enumerate(rows):
        shelf.store(place, tracer.elements.decoded(row))
    return shelf
