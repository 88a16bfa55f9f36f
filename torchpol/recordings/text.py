"""Reads a table of numbers as people and instruments save it."""

import codecs
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.cells import (
    DELIMITERS,
    GROUPED,
    Notation,
    clock_seconds,
    find_notation,
    is_number,
    iterate_cells,
    split_cells,
)
from torchpol.recordings.contents import MOST_ROWS, Contents
from torchpol.recordings.header import Shape, first_data_row, read_header, read_settings
from torchpol.recordings.rows import RowParser, joined, parse_cells

SAMPLE_LINES, SAMPLE_CHARACTERS = 1000, 4000
AT_ONCE = 20_000  # lines, or cells of a long line
# Lines that are one number with a decimal comma, and cannot be two numbers.
DECIMAL_COMMA = re.compile(
    r"\s*((-0,\d+|-?\d+,0\d+)(e[+-]?\d+)?|-?\d+,\d+(e[+-]?\d+)? ?[+-] ?\d+,[\de+-]+[ij])\s*",
    re.IGNORECASE,
)


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # for the µ and ° of units; digits are the same in every code page
    return "utf-8-sig"


def is_text(head: bytes) -> bool:
    text = head.decode(_encoding(head), errors="replace")
    is_plain = len(re.findall(r"[\t\n\r -~]", text)) > 0.8 * len(text)
    return is_plain and not re.search(r"[\0-\x08]", text) and bool(re.search(r"\d[\s,;]", text))


def _lines(path: Path, skipped: int = 0) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = _encoding(file.read(4096))
    with path.open(encoding=encoding, errors="replace") as file:
        yield from itertools.islice(file, skipped, None)


def _batches(items: Iterator[str]) -> Iterator[list[str]]:
    return iter(lambda: list(itertools.islice(items, AT_ONCE)), [])


def _sampled_cells(line: str, delimiter: str) -> list[str]:
    cells = split_cells(line, delimiter)
    return cells[:-1] if len(line) == SAMPLE_CHARACTERS else cells


def _shape(sample: list[str], path: Path) -> Shape:
    """That of the rows with most numbers, under the delimiter that leaves the least text."""
    lines, choices = [line for line in sample if line.strip(" \t\n,;")][-40:], []
    for delimiter in DELIMITERS:
        if delimiter != " " and not any(delimiter in line for line in lines):
            continue
        if delimiter == "," and any(map(DECIMAL_COMMA.fullmatch, lines[len(lines) // 2 :])):
            continue
        patterns = Counter(tuple(map(is_number, _sampled_cells(line, delimiter))) for line in lines)
        pattern = max(patterns, key=lambda each: patterns[each] * sum(each), default=())
        if columns := tuple(index for index, is_numeric in enumerate(pattern) if is_numeric):
            is_usual = 2 * sum(n for each, n in patterns.items() if any(each)) > len(lines)
            merit = (is_usual, len(columns) > 1, len(columns) / len(pattern))
            choices.append((merit, Shape(delimiter, columns, len(pattern))))
    if not choices:
        raise InputError(f"{path} has no rows of numbers in its first {SAMPLE_LINES:,} lines.")
    return max(choices, key=lambda choice: choice[0])[1]


def _settle(batches: Iterator[list[list[str]]], contents: Contents) -> Notation:
    """By the first cells that tell decimals from thousands, wherever in the file they are."""
    example = None
    for columns in batches:
        notation = find_notation(columns)
        mark = notation.thousands if notation else ","
        cells = itertools.chain.from_iterable(columns)
        marked = next((c for c in cells if mark and "(" not in c and GROUPED[mark].search(c)), None)
        if notation:
            if marked:
                contents.notes.append(f"The {mark!r} in {marked} is taken to separate thousands.")
            return notation
        example = example or marked
    if example:
        contents.notes.append(f"The comma in {example} is taken as a decimal comma.")
    return Notation(has_pairs=False)


def _marked_columns(path: Path, start: int, shape: Shape) -> Iterator[list[list[str]]]:
    for batch in _batches(_lines(path, start)):
        if re.search(r'[."(]' if shape.delimiter == "," else r"[.,]", "".join(batch)):
            for lines in (batch[:300], batch):
                rows = [split_cells(line, shape.delimiter) for line in lines]
                rows = [cells for cells in rows if len(cells) > shape.columns[-1]]
                columns = [[cells[index] for cells in rows] for index in shape.columns]
                if rows:
                    yield [list(filter(is_number, column)) for column in columns]


def _distinct(names: list[str]) -> list[str]:
    return [
        name if names.count(name) == 1 else f"{name}.{names[:index].count(name) + 1}"
        for index, name in enumerate(names)
    ]


def _read_columns(path: Path, sample: list[str], shape: Shape) -> Contents:
    rows = [split_cells(line, shape.delimiter) for line in sample]
    start = first_data_row(rows, shape)
    if start == len(rows):
        raise InputError(f"{path} has no table of numbers in its first {SAMPLE_LINES:,} lines.")
    header = read_header(sample[:start], rows[start:], shape)
    contents = Contents(settings=header.settings, is_table=True)
    if sum(map(bool, rows[:start])) > any(header.names):
        contents.notes.append(f"The samples are taken to begin at line {start + 1}.")
    notation = _settle(_marked_columns(path, start, shape), contents)
    parser = RowParser(path, shape, notation, rows[:start])
    table = joined([parser.parse(batch) for batch in _batches(_lines(path, start))])
    contents.dropped += parser.dropped()

    prefix = "column" * any(header.names)
    names = _distinct([header.names[i].strip("#% ") or f"{prefix}{i + 1}" for i in shape.columns])
    typical = next(cells for cells in reversed(rows) if len(cells) == shape.width)
    for name, index, column in zip(names, shape.columns, table.T, strict=True):
        contents.arrays[name] = column if np.iscomplex(column).any() else column.real
        if unit := "s" if clock_seconds(typical[index]) is not None else header.units[index]:
            contents.units[name] = unit
    for index, cell in enumerate(typical):
        if cell and index not in shape.columns:
            label = f"Column {index + 1} {header.names[index]}".strip()
            contents.dropped.append(f"{label} is not read: it holds text, such as {cell[:30]!r}.")
    return contents


def _read_rows(path: Path, delimiter: str, is_long: list[bool]) -> Contents:
    """A line for each channel, which may begin with its name."""
    contents, has_labels = Contents(is_table=True), False
    names, arrays = list[str](), list[np.ndarray]()
    lines = itertools.compress(_lines(path), is_long)
    batches = (batch for line in lines for batch in _batches(iterate_cells(line, delimiter)))
    parts = ([list(filter(is_number, part))] for each in batches for part in (each[:300], each))
    notation = _settle(parts, contents)
    for index, line in enumerate(_lines(path)):
        if not is_long[index]:
            contents.settings |= read_settings(line[:SAMPLE_CHARACTERS], delimiter)
            continue
        cells = iterate_cells(line, delimiter)
        first = next(cells)
        if not first and not arrays:  # above a column of labels, as pandas writes it
            has_labels = True
            continue
        is_label = has_labels or not is_number(first)
        cells = cells if is_label else itertools.chain([first], cells)
        names.append(first.strip("#%: ") if is_label else str(len(names) + 1))
        place = f"{path}, line {index + 1}"
        arrays.append(joined([parse_cells(each, notation, place) for each in _batches(cells)]))
    contents.arrays = dict(zip(_distinct(names), arrays, strict=True))
    return contents


def read_table(path: Path) -> Contents:
    """Its numeric columns, by header or number; or its rows, if it is wider than long."""
    sample = [line[:SAMPLE_CHARACTERS] for line in itertools.islice(_lines(path), SAMPLE_LINES)]
    shape = _shape(sample, path)
    if len(shape.columns) > 8 and len(sample) < SAMPLE_LINES:
        rows = [_sampled_cells(line, shape.delimiter) for line in sample]
        is_long = [sum(map(is_number, cells)) > 8 for cells in rows]
        has_names = sum(len(cells) >= shape.width for cells in rows) > sum(is_long)
        is_wide = len(shape.columns) > 32 or (not has_names and len(shape.columns) > sum(is_long))
        if sum(is_long) <= MOST_ROWS and is_wide:
            return _read_rows(path, shape.delimiter, is_long)
    contents = _read_columns(path, sample, shape)
    columns = list(contents.arrays.values())
    if len(columns[0]) < len(columns) and all(map(str.isdigit, contents.arrays)):
        contents.arrays = {path.stem: np.squeeze(np.stack(columns, 1))}
    return contents
