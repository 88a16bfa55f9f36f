"""The primitives that kernels are written in.

A kernel describes one trajectory. Its values are *lanes*: float32 (`Real`), complex64 (`Complex`),
uint32 (`Word`) or boolean (`Mask`). `lowering` compiles a value to a SIMD register of neighbouring
trajectories on a CPU and to one register of one thread on CUDA. Plain numbers mixed in take the
lanes' type, so float64 cannot creep in. A kernel cannot branch on lanes; it uses `select`.

The bodies here define each primitive on NumPy scalars, and are what the CUDA simulator runs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numba.extending import register_jitable

Real: TypeAlias = Any
Complex: TypeAlias = Any
Word: TypeAlias = Any
Mask: TypeAlias = Any
Array: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])


def shared(function: Function) -> Function:
    """Let kernels call `function`, inlined, on either device."""
    return register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)


class Lane(NamedTuple):
    """Where in a row of trajectories the running code stands."""

    offset: int


class Strip:
    """One row of a `(rows, time, components, lanes)` array, indexed by `[time, component]`.

    The time axis is a ring whose length is a power of two, so kernels use absolute symbol indices.
    """

    def __init__(self, values: Array) -> None:
        self._values = values

    def __getitem__(self, index: tuple[int, int]) -> Any:
        return self._values[index[0] % len(self._values), index[1]]

    def __setitem__(self, index: tuple[int, int], value: Any) -> None:
        self._values[index[0] % len(self._values), index[1]] = value


def lanes_from(offset: int, width: int) -> Lane:
    """`width` neighbouring lanes; `width` must be a compile-time constant."""
    return Lane(offset)


def strip(lane: Lane, array: Array, row: int) -> Strip:
    values = array[row, :, :, lane.offset]
    return Strip(values.view(np.uint32) if values.dtype == np.int32 else values)


def real(lane: Lane, value: float) -> Real:
    return np.float32(value)


def word(lane: Lane, value: int) -> Word:
    return np.uint32(int(value) & 0xFFFFFFFF)


def lane_numbers(lane: Lane) -> Word:
    return np.uint32(lane.offset)


def join(real_part: Real, imaginary_part: Real) -> Complex:
    return np.complex64(complex(real_part, imaginary_part))


def conj(value: Complex) -> Complex:
    return np.conj(value)


def fma(a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`. Nothing else is fused, so rounding cannot depend on how a loop is unrolled."""
    return a * b + c


def select(mask: Mask, if_true: Any, if_false: Any) -> Any:
    chosen, other = (if_true, if_false) if mask else (if_false, if_true)
    return chosen if isinstance(chosen, np.generic) else type(other)(chosen)


def minimum(a: Any, b: Any) -> Any:
    """The smaller one; `b` if either is NaN."""
    return select(a < b, a, b)


def maximum(a: Any, b: Any) -> Any:
    """The larger one; `b` if either is NaN."""
    return select(a > b, a, b)


def sqrt(value: Real) -> Real:
    return np.sqrt(value)


def to_real(value: Word) -> Real:
    return np.float32(value)


def signed_to_real(value: Word) -> Real:
    return np.float32(value.view(np.int32))


def bits_of(value: Real) -> Word:
    return value.view(np.uint32)


def from_bits(value: Word) -> Real:
    return value.view(np.float32)


def count_ones(value: Word) -> Word:
    return np.uint32(np.bitwise_count(value))


def multiply_wide(value: Word, factor: int) -> tuple[Word, Word]:
    """The high and the low half of the 64-bit product."""
    high, low = divmod(int(value) * factor, 1 << 32)
    return np.uint32(high), np.uint32(low)


def any_lane(mask: Mask) -> bool:
    """Only for skipping work: a trajectory's result must not depend on its neighbours."""
    return bool(mask)


def gather(
    lane: Lane, records: Array, first: int, mode: int, at: int, count: int
) -> tuple[Real, ...]:
    """`records[first + lane, mode, at : at + count]`; `count` is a constant power of two.

    Lanes beyond the last record repeat it.
    """
    return tuple(records[min(first + lane.offset, len(records) - 1), mode, at : at + count])


def scatter(
    lane: Lane, records: Array, first: int, mode: int, at: int, values: tuple[Real, ...]
) -> None:
    """The reverse of `gather`."""
    records[min(first + lane.offset, len(records) - 1), mode, at : at + len(values)] = values
