"""A tracker's state as a kernel's variables."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchpol.compiler.elements import kind_of
from torchpol.compiler.tracing import Tracer
from torchpol.compiler.values import Untraceable, Value

NUMBER_TYPES = {bool: torch.bool, int: torch.int64, float: torch.float64, complex: torch.complex128}


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype

    @staticmethod
    def of(value: Any) -> "Leaf":
        if isinstance(value, Tensor):
            return Leaf(tuple(value.shape), value.dtype)
        if type(value) in NUMBER_TYPES:
            return Leaf((), NUMBER_TYPES[type(value)])
        raise Untraceable(f"has a state that changes to or from {type(value).__name__}")


class Widened(Exception):
    """An update gave a larger state than the start did, so tracing begins again with that."""


class Layout:
    """What each leaf of the state is. One that is no tensor and never changes is a constant."""

    def __init__(self, state: Any) -> None:
        flat, self._nest = tree_flatten(state)
        for leaf in flat:
            if not isinstance(leaf, Tensor | str | None) and type(leaf) not in NUMBER_TYPES:
                kind = type(leaf).__name__
                raise Untraceable(f"keeps a {kind} in its state, and not tensors in tuples")
        self._leaves = [Leaf.of(each) if isinstance(each, Tensor) else each for each in flat]

    def fit(self, state: Any) -> None:
        """Raises `Widened` once it has grown to hold this state."""
        flat, nest = tree_flatten(state)
        if nest != self._nest:
            raise Untraceable("has a state whose structure changes")
        before = list(self._leaves)
        for place, (known, value) in enumerate(zip(before, flat, strict=True)):
            if isinstance(known, Leaf) or isinstance(value, Tensor) or known != value:
                old, new = known if isinstance(known, Leaf) else Leaf.of(known), Leaf.of(value)
                try:
                    shape = np.broadcast_shapes(old.shape, new.shape)
                except ValueError:
                    raise Untraceable("has a state whose shape changes") from None
                self._leaves[place] = Leaf(shape, torch.promote_types(old.dtype, new.dtype))
        if self._leaves != before:
            raise Widened

    def _variable(self, state: Any) -> list[tuple[Leaf, Any]]:
        pairs = zip(self._leaves, tree_flatten(state)[0], strict=True)
        return [(leaf, value) for leaf, value in pairs if isinstance(leaf, Leaf)]

    def values(self, tracer: Tracer, state: Any) -> list[list[Value]]:
        found = []
        for leaf, value in self._variable(state):
            codes = tracer.read(value, kind_of(torch.empty(0, dtype=leaf.dtype)))
            found.append(
                tracer.elements.decoded(np.broadcast_to(codes, (*leaf.shape, codes.shape[-1])))
            )
        return found

    def state(self, tracer: Tracer, values: list[list[Value]]) -> Any:
        each = iter(values)
        flat = [
            tracer.tensor(next(each), *leaf) if isinstance(leaf, Leaf) else leaf
            for leaf in self._leaves
        ]
        return tree_unflatten(flat, self._nest)
