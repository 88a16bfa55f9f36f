"""Reads a table of numbers as people and instruments save it."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError

DELIMITERS = (";", "\t", ",", " ")  # a comma may be decimal, so the two before it come first
SAMPLE_LINES = 1000
ROWS_AT_ONCE = 20_000
IMAGINARY_UNIT = re.compile(r"\*?[iIjJ](?=\)?$)")
SPACED_SIGN = re.compile(r"\s+([+-])\s+|(\+)\s+")
LEDGER_NEGATIVE = re.compile(r"\(([\d.eE+-]+)\)|([\d.]+)-")  # a spreadsheet's (0.5) and 0.5-
CLOCK = re.compile(r"(?:(\d+)\.)?(\d+):(\d\d):(\d\d)(?::(\d{3})|[.,](\d+))?")


def _number(cell: str) -> complex | None:
    """A clock's reading, such as a polarimeter's 0.00:01:02:345, is its seconds."""
    text = SPACED_SIGN.sub(r"\1\2", cell.strip().replace("−", "-")).replace(",", ".")
    if negative := LEDGER_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    try:
        return (
            complex(IMAGINARY_UNIT.sub("j", text).replace("+-", "-"))
            if text[:1] not in "iIjJ" or len(text) > 1
            else None
        )
    except ValueError:
        if clock := CLOCK.fullmatch(text):
            days, hours, minutes, seconds, milliseconds = (
                int(part or 0) for part in clock.groups()[:5]
            )
            whole = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
            return whole + milliseconds / 1000 + float(f"0.{clock[6] or 0}")
        return None


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, with their line numbers and without empty cells at the end."""
    for number, line in enumerate(lines, 1):
        if delimiter == " ":
            cells = SPACED_SIGN.sub(r"\1\2", line.lstrip("#% ")).split()
        else:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells


class Shape(NamedTuple):
    delimiter: str
    columns: tuple[int, ...]  # those that hold numbers


def _shape(sample: list[str], path: Path) -> Shape:
    """That of the most common row, under the delimiter that leaves the least text."""
    choices = []
    for delimiter in DELIMITERS:
        rows = [cells for _, cells in _rows(sample, delimiter)][-200:]
        patterns = Counter(tuple(_number(cell) is not None for cell in cells) for cells in rows)
        for pattern, _ in [each for each in patterns.most_common() if any(each[0])][:1]:
            columns = tuple(index for index, is_number in enumerate(pattern) if is_number)
            choices.append(
                ((len(columns) > 1, len(columns) / len(pattern)), Shape(delimiter, columns))
            )
    if not choices:
        raise InputError(f"{path} has no rows of numbers in its first {SAMPLE_LINES:,} lines.")
    return max(choices, key=lambda choice: choice[0])[1]


def _is_data(cells: list[str], columns: tuple[int, ...]) -> bool:
    """Also a row with a bad cell, which must be reported and not skipped as a title."""
    values = [_number(cells[index]) for index in columns if index < len(cells)]
    is_numbering = [cell.strip() for cell in cells if cell] == list(
        map(str, range(len(cells) - (not cells[0])))
    )
    if is_numbering and len(cells) > 1:  # the header that pandas writes by default
        return False
    numbers = sum(value is not None for value in values)
    return 2 * numbers > len(columns) or (numbers > 0 and numbers == len(cells) - cells.count(""))


def _parse(rows: list[tuple[int, list[str]]], shape: Shape, path: Path) -> np.ndarray:
    try:
        plain = [
            [float(cells[index].replace(",", ".")) for index in shape.columns] for _, cells in rows
        ]
        return np.array(plain).reshape(-1, len(shape.columns))
    except (ValueError, IndexError):
        pass
    values = []
    for line, cells in rows:
        numbers = [_number(cells[index]) if index < len(cells) else None for index in shape.columns]
        if None not in numbers:
            values.append(numbers)
        elif _is_data(cells, shape.columns) or (any(numbers) and len(cells) > shape.columns[-1]):
            index = shape.columns[numbers.index(None)]
            found = (
                repr(cells[index][:30]) if index < len(cells) else "nothing; is the file truncated?"
            )
            raise InputError(
                f"{path}, line {line}: column {index + 1} should be a number, and holds {found}"
            )
    return np.array(values, dtype=complex).reshape(-1, len(shape.columns))


def _names(header: list[str], columns: tuple[int, ...]) -> list[str]:
    if len(header) > columns[-1]:
        names = [header[index].strip("#% \t") or f"column{index + 1}" for index in columns]
        if len(set(names)) == len(names):
            return names
    return [str(index + 1) for index in columns]


def read_table(path: Path) -> dict[str, np.ndarray]:
    """Its numeric columns, by header or number; or its rows, if it is far wider than long."""
    with path.open("rb") as file:
        encoding = _encoding(file.peek(4096)[:4096])
        lines = io.TextIOWrapper(file, encoding, errors="replace")
        sample = list(itertools.islice(lines, SAMPLE_LINES))
        shape, header = _shape(sample, path), []
        rows = _rows(itertools.chain(sample, lines), shape.delimiter)
        for first in rows:
            if _is_data(first[1], shape.columns):
                break
            header = first[1]
        rows = itertools.chain([first], rows)
        parts = iter(lambda: list(itertools.islice(rows, ROWS_AT_ONCE)), [])
        table = np.concatenate([_parse(part, shape, path) for part in parts])
    if len(table) <= 9 and table.shape[1] > 32:
        names, table = [str(row + 1) for row in range(len(table))], table.T
    else:
        names = _names(header, shape.columns)
    return {
        name: column if column.imag.any() else column.real
        for name, column in zip(names, table.T, strict=True)
    }
