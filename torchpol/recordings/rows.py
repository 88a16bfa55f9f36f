"""Turns a table's lines into numbers: in bulk where they are regular, and else cell by cell."""

from pathlib import Path

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.cells import GROUPED, Notation, number, split_cells
from torchpol.recordings.header import Shape

COMPLEX_SPELLINGS = {" + ": "+", " - ": "-", "+-": "-", "im": "j", "i": "j"}


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Empties `parts` as it goes, so that no second copy is held."""
    dtype = complex if any(map(np.iscomplexobj, parts)) else float
    whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), dtype)
    end = len(whole)
    while parts:
        part = parts.pop()
        whole[end - len(part) : end] = part
        end -= len(part)
    return whole


def _in_bulk(
    text: str, delimiter: str, columns: tuple[int, ...] | None, notation: Notation
) -> np.ndarray | None:
    """None unless NumPy reads it as `number` would."""
    mark, is_complex = notation.thousands, "i" in text or "j" in text
    if '"' in text or not text.strip() or ("(" in text and text.count("(") != text.count("j)")):
        return None
    if mark and mark != delimiter and mark in text:
        if mark in (rest := GROUPED[mark].sub(lambda match: match[0].replace(mark, ""), text)):
            return None
        text = rest
    if delimiter != ",":
        text = text.replace(",", ".")
    for spelling, plain in COMPLEX_SPELLINGS.items() if is_complex else ():
        text = text.replace(spelling, plain)
    try:
        return np.loadtxt(
            text.split("\n"), complex if is_complex else float, comments=None,
            delimiter=delimiter.strip(" ") or None, usecols=columns, ndmin=2,
        )  # fmt: skip
    except ValueError:
        return None


def parse_cells(cells: list[str], notation: Notation, place: str) -> np.ndarray:
    """Of one channel. Empty cells may only end it."""
    while cells and not cells[-1]:
        cells.pop()
    values = _in_bulk("\n".join(cells), ";", None, notation)
    if values is not None and values.shape == (len(cells), 1):
        return values[:, 0]
    numbers = [number(cell, notation) for cell in cells]
    if None in numbers:
        raise InputError(f"{place}: {cells[numbers.index(None)][:30]!r} should be a number.")
    return np.array(numbers)


class RowParser:
    """Takes the lines below the preamble, batch after batch."""

    def __init__(
        self, path: Path, shape: Shape, notation: Notation, preamble: list[list[str]]
    ) -> None:
        self._path, self._shape, self._notation, self._preamble = path, shape, notation, preamble
        self._line = len(preamble)
        self._skipped: list[tuple[int, str]] = []
        self._gap: InputError | None = None  # a row of text: a footer, unless numbers follow

    def dropped(self) -> list[str]:
        return [
            f"{len(self._skipped):,} line(s) of text among or below the numbers are skipped. The "
            f"first is line {line:,}: {text[:40]!r}."
            for line, text in self._skipped[:1]
        ]

    def parse(self, lines: list[str]) -> np.ndarray:
        delimiter, columns, width = self._shape
        text, table = "".join(lines), None
        for end in ("\n", " \n") if delimiter != " " else ():
            text = text.replace(delimiter + end, "\n")
        if len(columns) == width:
            table = _in_bulk(text, delimiter, None, self._notation)
        elif delimiter != " " and text.count(delimiter) == (width - 1) * len(lines):
            table = _in_bulk(text, delimiter, columns, self._notation)
        if table is None or table.shape[1] != len(columns) or self._gap:
            rows = (self._row(line, self._line + i) for i, line in enumerate(lines, 1))
            table = np.array([row for row in rows if row]).reshape(-1, len(columns))
        self._line += len(lines)
        return table

    def _row(self, text: str, line: int) -> list[complex | None]:
        delimiter, columns, width = self._shape
        if not (cells := split_cells(text, delimiter)):
            return []
        values = [number(cells[i], self._notation) if i < len(cells) else None for i in columns]
        place = f"{self._path}, line {line}"
        if None not in values:
            if self._gap:
                raise self._gap
            if any(number(cell) is not None for cell in cells[width:]):
                raise InputError(
                    f"{place} has {len(cells)} cells, and most have {width}. Are two lines joined, "
                    "or do commas also separate thousands or decimals?"
                )
            return values
        index = columns[values.index(None)]
        found = repr(cells[index][:30]) if index < len(cells) else "nothing; is the file truncated?"
        error = InputError(f"{place}: column {index + 1} should be a number, and holds {found}")
        is_full, numbers = len(cells) > columns[-1], len(values) - values.count(None)
        if cells not in self._preamble and not text.lstrip().startswith(("# ", "%")):
            if numbers and (is_full or values[0] is not None):
                raise error
            self._gap = self._gap or (error if is_full else None)
        self._skipped.append((line, text.strip()))
        return []
