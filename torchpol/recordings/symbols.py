"""Finds the dual-polarization symbols among a file's arrays."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.arrays import Arrays, check_finite, inventory, named, read_arrays

MIN_SYMBOLS, MAX_SYMBOLS = 64, 20_000_000
RECEIVED = re.compile(r"(?<![a-z])(rx|received?|recv)|(rx|received?)(?![a-z])", re.IGNORECASE)
SENT = re.compile(
    r"(?<![a-z])(tx|sent|transmit(ted)?|ref(erence)?)|(tx|sent)(?![a-z])", re.IGNORECASE
)
QUADRATURE = re.compile(r"q|im", re.IGNORECASE)
SHAPES = "(2, K) or (K, 2) complex, two complex vectors, or four real ones as XI, XQ, YI, YQ"


class Symbols(NamedTuple):
    values: np.ndarray  # (2, K), complex128, at the file's scale
    source: str


def _shared_length(texts: Sequence[str]) -> int:
    columns = zip(*texts, strict=False)
    return len(list(itertools.takewhile(lambda letters: len(set(letters)) == 1, columns)))


def _differing_parts(names: Sequence[str]) -> list[str]:
    """The names without the beginning and the end that they share."""
    start = _shared_length(names)
    end = _shared_length([name[start:][::-1] for name in names])
    return [name[start : len(name) - end].lower() for name in names]


def _in_order(names: list[str]) -> list[str]:
    """X before Y and I before Q, where the names tell; otherwise as they are."""
    parts = _differing_parts(names)
    places = [
        (bool(re.search(r"y|v|2", part)), len(names) == 4 and bool(QUADRATURE.search(part)))
        for part in parts
    ]
    return (
        [name for _, name in sorted(zip(places, names, strict=True))]
        if len(set(places)) == len(names)
        else names
    )


def _combine(arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    rows: list[np.ndarray] = []
    for array in arrays:
        if array.ndim not in (1, 2) or (array.ndim == 2 and min(array.shape) > 4):
            return None
        rows += (
            [array] if array.ndim == 1 else list(array if len(array) <= array.shape[1] else array.T)
        )
    if len({len(row) for row in rows}) != 1 or len(rows) != (2 if np.iscomplexobj(rows[0]) else 4):
        return None
    if any(np.iscomplexobj(row) != (len(rows) == 2) for row in rows):
        return None
    if len(rows[0]) > MAX_SYMBOLS:
        raise InputError(
            f"The record has {len(rows[0]):,} symbols, and the limit is {MAX_SYMBOLS:,}."
        )
    values = np.array(rows, dtype=np.complex64 if len(rows) == 2 else np.float32)
    return values if len(rows) == 2 else values[0::2] + 1j * values[1::2]


def _guess(arrays: Arrays) -> Symbols | None:
    """If these arrays make exactly one signal."""
    names = _in_order(list(arrays)) if len(arrays) > 1 else list(arrays)
    if len(names) > 1 and any(arrays[name].ndim > 1 for name in names):
        whole = [name for name in names if _combine([arrays[name]]) is not None]
        others = _guess({name: array for name, array in arrays.items() if array.ndim == 1})
        names = whole if len(whole) == 1 and others is None else []
    values = _combine([arrays[name] for name in names]) if names else None
    return None if values is None else Symbols(values, ", ".join(names))


def _could_be_signal(array: np.ndarray) -> bool:
    """Not a setting, and not an index or a time axis."""
    is_rising = array.ndim == 1 and not np.iscomplexobj(array) and (array[1:] > array[:-1]).all()
    return array.size >= 16 and not is_rising


def _checked(symbols: Symbols, path: Path, fewest: int) -> Symbols:
    subject, values = f"{path} ({symbols.source})", symbols.values
    if values.shape[1] < fewest:
        raise InputError(f"{subject} has {values.shape[1]} symbols; at least {fewest} are needed.")
    check_finite(values, subject)
    if (values == values[:, :1]).all(1).any() and fewest == MIN_SYMBOLS:
        raise InputError(f"{subject} is constant in a polarization, so it holds no signal there.")
    return symbols


class Recording:
    def __init__(self, path: Path) -> None:
        self._path, self._arrays = path, read_arrays(path)
        self._candidates = {n: a for n, a in self._arrays.items() if _could_be_signal(a)}

    def _matching(self, pattern: re.Pattern[str]) -> Arrays:
        return {name: array for name, array in self._candidates.items() if pattern.search(name)}

    def pick(
        self, names: Sequence[str], option: str, is_sent: bool = False, fewest: int = MIN_SYMBOLS
    ) -> Symbols:
        """By `names`; failing that by what the arrays are called, or as the only signal."""
        if names:
            chosen = named(self._arrays, names, self._path)
            if (values := _combine(list(chosen.values()))) is None:
                raise InputError(f"{option} names {inventory(chosen)}. A signal is {SHAPES}.")
            return _checked(Symbols(values, ", ".join(names)), self._path, fewest)
        own, other = (
            self._matching(each) for each in ((SENT, RECEIVED) if is_sent else (RECEIVED, SENT))
        )
        rest = {name: array for name, array in self._candidates.items() if name not in other}
        every = self._candidates or self._arrays
        if (found := _guess(own) or _guess(rest) or _guess(every)) is None:
            raise InputError(
                f"{self._path} does not hold just one signal. It holds: {inventory(self._arrays)}. "
                f"Pick with {option} NAME...; a signal is {SHAPES}."
            )
        return _checked(found, self._path, fewest)

    def sent_beside(self, received: Symbols) -> Symbols | None:
        """The transmitted symbols, if the file plainly holds them too."""
        used = received.source.split(", ")
        found = _guess({n: a for n, a in self._matching(SENT).items() if n not in used})
        return found and _checked(found, self._path, MIN_SYMBOLS)
