"""What each element of a traced tensor is, as an array of integer codes beside the tensor.

A code names a value and, for an element along a window, its time: the value is then a function of
`Elements.time`. A window of any length thus costs one expression, and can become a loop.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from torchpol.compiler.values import (
    INDEX,
    MASK,
    REAL,
    WORD,
    Operand,
    Untraceable,
    Value,
    constant,
    convert,
    graph,
    substitute,
    unknown,
)

COMPLEX = "complex"
KINDS = (MASK, WORD, REAL, COMPLEX)  # each holds those before it
TIMES = 2**20  # a code is serial·TIMES + time + 1, or serial·TIMES with no time
MOST_MIXED_ROWS = 256  # with more, a loop for each would be longer than no loops

Codes = np.ndarray  # a tensor's shape, then an axis for the one or two reals of an element
Compute = Callable[[list[Value]], Sequence[Value]]


def kind_of(operand: Any) -> str:
    dtype = operand.dtype if isinstance(operand, Tensor) else torch.result_type(operand, operand)
    if dtype.is_complex or dtype.is_floating_point:
        return COMPLEX if dtype.is_complex else REAL
    return MASK if dtype == torch.bool else WORD


def earliest(times: np.ndarray) -> np.ndarray:
    """Along the last axis, of times counted from 1; 0 where no element has one."""
    return np.where(times > 0, times, TIMES).min(-1, keepdims=True) % TIMES


def from_earliest(codes: Codes) -> tuple[Codes, np.ndarray]:
    """Rows with their times counted from each one's earliest, and that time."""
    times = codes % TIMES
    first = earliest(times)
    return codes - np.where(times > 0, first - 1, 0), first[..., 0]


class Elements:
    def __init__(self) -> None:
        self.time, self.values = unknown(INDEX, False), graph().values
        self._moved: dict[Value, dict[Value, Value]] = {}

    def codes(self, values: Sequence[Value]) -> Codes:
        return np.array([value.serial * TIMES for value in values], dtype=np.int64)

    def over_time(self, values: Sequence[Value], length: int) -> Codes:
        """`(length, values)`."""
        has_time = np.array([self.time in value.scopes for value in values], dtype=bool)
        return self.codes(values) + np.arange(1, length + 1)[:, None] * has_time

    def at(self, values: Sequence[Value], time: Value) -> list[Value]:
        if time is self.time:
            return list(values)
        return substitute(values, self.time, self._moved.setdefault(time, {self.time: time}))

    def decoded(self, codes: Any, origin: Operand = 0) -> list[Value]:
        """Each element's value, with its time counted from `origin`."""
        found: list[Value] = []
        for code in np.ravel(codes).tolist():
            value, time = self.values[code // TIMES], code % TIMES
            found += self.at([value], constant(time - 1, INDEX) + origin) if time else [value]
        return found

    def combine(
        self,
        codes: Codes,
        compute: Compute,
        across_time: Callable[[Codes], Sequence[Value] | None] | None = None,
    ) -> Codes:
        """Computes from each row of `codes`, once for all rows that differ only in their time.

        `across_time` may stand in for `compute` on a row whose elements have several times.
        """
        rows = codes.reshape(-1, codes.shape[-1])
        relative, first = from_earliest(rows)
        is_mixed = (relative % TIMES > 1).any(1)
        results: list[Sequence[Value]] = []
        which = np.full(len(rows), -1)
        if across_time and is_mixed.sum() <= MOST_MIXED_ROWS:
            for number in np.flatnonzero(is_mixed):
                if own := across_time(rows[number]):
                    which[number] = len(results)
                    results.append(own)
        rest = np.flatnonzero(which < 0)
        keys = np.ascontiguousarray(relative[rest]).view(f"V{8 * rows.shape[1]}").ravel()
        _, examples, groups = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(examples)  # as written, whatever the codes are
        which[rest] = len(results) + np.argsort(order)[groups]
        for row in relative[rest[examples[order]]]:
            results.append(compute(self.decoded(row, self.time)))
        unique = np.array([self.over_time(result, 1)[0] for result in results])[which]
        combined = unique + (unique % TIMES) * (first[:, None] - 1)
        return combined.reshape(*codes.shape[:-1], -1)

    def constants(self, array: np.ndarray, kind: str) -> Codes:
        parts = np.stack([array.real, array.imag], -1) if kind == COMPLEX else array[..., None]
        unique, which = np.unique(parts, return_inverse=True)
        kind = REAL if kind == COMPLEX else kind
        if kind == WORD and (abs(unique.astype(float)) >= 2**31).any():
            raise Untraceable("uses an integer beyond 32 bits")
        codes = self.codes([constant(each, kind) for each in unique.tolist()])
        return codes[which].reshape(parts.shape)

    def cast(self, codes: Codes, kind: str, wanted: str) -> Codes:
        if kind == wanted:
            return codes
        if COMPLEX not in (kind, wanted):
            return self.combine(codes, lambda values: [convert(values[0], wanted)])
        if wanted == COMPLEX:
            real = self.cast(codes, kind, REAL)
            return np.concatenate([real, np.full_like(real, self.codes([constant(0)])[0])], -1)
        if wanted == MASK:
            return self.combine(codes, lambda z: [convert(z[0], MASK) | convert(z[1], MASK)])
        return self.cast(codes[..., :1], REAL, wanted)


class Shadows:
    """Codes are kept by storage, so that views and writes through them need no code here."""

    def __init__(self, elements: Elements) -> None:
        self._elements = elements
        self._codes: dict[int, Codes] = {}
        self._made: dict[int, Tensor] = {}  # kept alive, so that no address comes twice
        self._outdated: set[int] = set()

    @staticmethod
    def _key(tensor: Tensor) -> int:
        return tensor.untyped_storage()._cdata

    def is_traced(self, tensor: Any) -> bool:
        return isinstance(tensor, Tensor) and self._key(tensor) in self._codes

    def is_own(self, tensor: Tensor) -> bool:
        key = self._key(tensor)
        return key in self._made and key not in self._outdated

    def adopt(self, tensor: Tensor) -> None:
        self._made[self._key(tensor)] = tensor

    def outdate(self) -> None:
        """What was made so far may no longer be written, nor read if it was traced."""
        self._outdated.update(self._made)

    def _view(self, tensor: Tensor) -> Codes:
        parts, flat = 1 + tensor.is_complex(), self._codes[self._key(tensor)]
        strides = [*(step * parts * flat.itemsize for step in tensor.stride()), flat.itemsize]
        return as_strided(flat[tensor.storage_offset() * parts :], (*tensor.shape, parts), strides)

    def _with_signs(self, codes: Codes, tensor: Tensor) -> Codes:
        signs = [-1 if tensor.is_neg() else 1] * codes.shape[-1]
        signs[-1] *= -1 if tensor.is_conj() else 1
        if -1 not in signs or not codes.size:
            return codes
        return self._elements.combine(
            codes, lambda parts: [part * sign for part, sign in zip(parts, signs, strict=True)]
        )

    def read(self, operand: Any, kind: str | None = None) -> Codes:
        """Of a tensor or a number."""
        own = kind_of(operand)
        if self.is_traced(operand):
            if self._key(operand) in self._outdated:
                raise Untraceable("reads a tensor that was kept on self, and not in the state")
            codes = self._with_signs(self._view(operand).copy(), operand)
        else:
            array = operand.numpy(force=True) if isinstance(operand, Tensor) else np.array(operand)
            codes = self._elements.constants(array, own)
        if not codes.size:
            return np.zeros((*codes.shape[:-1], 1 + ((kind or own) == COMPLEX)), np.int64)
        return self._elements.cast(codes, own, kind or own)

    def write(self, tensor: Tensor, codes: Codes, is_new: bool = False) -> Tensor:
        key = self._key(tensor)
        if key not in self._codes:
            whole = torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage())
            if is_new:
                whole.zero_()  # harmless values, for the real operations that find the shapes
            self._codes[key] = self.read(whole).reshape(-1).copy()
            self.adopt(tensor)
        self._view(tensor)[...] = self._with_signs(codes, tensor)
        return tensor

    def tensor(self, codes: Codes, dtype: torch.dtype) -> Tensor:
        return self.write(torch.empty(codes.shape[:-1], dtype=dtype), codes, is_new=True)
