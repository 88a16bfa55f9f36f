"""What a file holds, whatever its format."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchpol.core.errors import InputError

MAX_BYTES = 2**32  # of a file, and of its arrays once unpacked
MOST_SETTING_VALUES = 8
MOST_ROWS = 16  # of a matrix that is a bundle of channels

Arrays = dict[str, np.ndarray]


@dataclass
class Contents:
    """Names are paths with dots, as in `scope.channel1.YInc`."""

    arrays: Arrays = field(default_factory=dict)
    settings: dict[str, list[str]] = field(default_factory=dict)  # attributes, scalars, preamble
    units: dict[str, str] = field(default_factory=dict)  # of arrays, where stated beside them
    notes: list[str] = field(default_factory=list)  # each guess
    dropped: list[str] = field(default_factory=list)  # what was left out, and why
    is_table: bool = False  # its arrays are columns, whose order means something

    def add(self, name: str, value: object) -> None:
        array = np.asarray(value)
        fields = array.dtype.names or ()
        if {each.lower() for each in fields} in ({"real", "imag"}, {"re", "im"}, {"r", "i"}):
            imaginary, real = sorted(fields, key=str.lower)
            joined = np.empty(array.shape, np.result_type(array[real].dtype, np.complex64))
            joined.real, joined.imag = array[real], array[imaginary]
            self.add(name, joined)
        elif fields:
            for each in fields:
                self.add(f"{name}.{each}", array[each])
        else:
            if array.dtype.kind in "iufc" and array.size:
                self.arrays[name] = np.squeeze(array)
            elif array.size > MOST_SETTING_VALUES:
                self.dropped.append(
                    f"{name} is not read: it holds {array.dtype.name}, not numbers."
                )
            self.add_setting(name, array)

    def add_setting(self, name: str, value: object) -> None:
        array = np.asarray(value)
        if 0 < array.size <= MOST_SETTING_VALUES and array.dtype.kind in "iufSU":
            self.settings[name] = [
                each.decode(errors="replace") if isinstance(each, bytes) else str(each)
                for each in array.ravel().tolist()
            ]


def check_size(path: object, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB. "
            "Save a part of it, or pass its array to torchpol.track."
        )


def inventory(arrays: Arrays) -> str:
    entries = [f"{name} {array.shape} {array.dtype.name}" for name, array in arrays.items()]
    return "; ".join(entries[:40]) + (
        f"; and {len(entries) - 40} more" if len(entries) > 40 else ""
    )


def rows_of(name: str, array: np.ndarray) -> Arrays:
    """A matrix's channels, as `name.1` and so on. Time is its longer axis."""
    if array.ndim != 2 or min(array.shape) > MOST_ROWS:
        return {name: array}
    rows = array if len(array) <= array.shape[1] else array.T
    return {f"{name}.{index}": row for index, row in enumerate(rows, 1)}


def named(arrays: Arrays, names: Sequence[str], path: object) -> Arrays:
    """A name is an array's, a channel's of a matrix, or that of a group, a cell or a struct."""
    chosen: Arrays = {}
    for name in names:
        parent = name.rpartition(".")[0]
        rows = rows_of(parent, arrays[parent]) if parent in arrays else {}
        if name in chosen:
            raise InputError(f"{name} is named twice.")
        if name in arrays or name in rows:
            chosen[name] = (rows | arrays)[name]
        elif members := {
            key: array
            for key, array in arrays.items()
            if key.startswith(f"{name}.") and array.size > MOST_SETTING_VALUES
        }:
            chosen |= members
        else:
            raise InputError(f"{path} has no {name}. It holds: {inventory(arrays)}.")
    return chosen


def is_rising(array: np.ndarray) -> bool:
    """As an index or a time axis does. One that is printed with few digits repeats values."""
    if array.ndim != 1 or len(array) < 2 or not array[-1].real > array[0].real:
        return False
    return all(
        bool((part.real[1:] >= part.real[:-1]).all() and np.isreal(part).all())
        for part in (array[:1000], array)
    )


def is_whole(array: np.ndarray) -> bool:
    sample = array[:: len(array) // 10_000 + 1]
    return array.dtype.kind in "iu" or bool((sample == sample.round()).all())


def check_finite(values: np.ndarray, subject: str) -> None:
    """Time is the last axis."""
    bad = np.flatnonzero(~np.isfinite(values).all(tuple(range(values.ndim - 1))))
    if len(bad):
        raise InputError(
            f"{subject} has {len(bad):,} NaN or infinite sample{'s' * (len(bad) > 1)}, the first "
            f"at index {bad[0]:,}. Cut or mend them."
        )
