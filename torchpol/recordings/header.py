"""Finds where a table's numbers begin, and the names, units and settings above them."""

import itertools
import re
from typing import NamedTuple

from torchpol.recordings.cells import DELIMITERS, is_number, number, split_cells
from torchpol.recordings.units import TIME_NAME, seconds_per

UNIT = re.compile(
    r"[\[(].*[\])]|[-–%°1]?|[munµμ]?[vw]|volts?|dbm?|deg\w*|rad\w*|a\.?u\.?|arb.*|counts?|lsb"
    r"|samples?|sequence|ticks?|none|n/?a|norm\w*\.?",
    re.IGNORECASE,
)
KNOWN_NAME = re.compile(
    r"(?<![a-z])(s(tokes)?[ _]?\d|[xyhv][ _]?[iq]|[iq][ _]?[xyhv]|ch(annel)?[ _]?\d|azimuth"
    r"|ellipticity)(?![a-z])",
    re.IGNORECASE,
)
ASSIGNMENT = re.compile(r"([^\W\d][^=:,;\t]*?)\s*[=:]\s*([^\s=:,;](?:[^=:,;\t]|,(?=\d))*)")
BAD_VALUE = re.compile(r"#?n/?a|null|none|err(or)?|#.*[!?]|.*\s-?\d[\d.,]*", re.IGNORECASE)
MOST_NUMERIC_PREAMBLE_ROWS = 4  # in a run; more are data


class Shape(NamedTuple):
    delimiter: str
    columns: tuple[int, ...]  # those that hold numbers
    width: int


class Header(NamedTuple):
    names: list[str]  # one for each cell of a row; empty where there is none
    units: list[str]
    settings: dict[str, list[str]]


def _numbers(cells: list[str], shape: Shape) -> int:
    return sum(is_number(cells[index]) for index in shape.columns if index < len(cells))


def _is_uniform(cells: list[str]) -> bool:
    """As a setting is that all channels share."""
    return len(cells) > 2 and len(set(cells[1:])) == 1 and is_number(cells[1])


def _is_data(cells: list[str], shape: Shape) -> bool:
    """Also a row with a bad cell, which must be reported and not skipped as a title."""
    if len(cells) <= shape.columns[-1] or any(map(is_number, cells[shape.width :])):
        return False
    first = cells[shape.columns[0]]
    is_labelled = bool(re.match(r"[#%\s]*[^\W\d]|[#%]", first)) and not is_number(first)
    is_labelled &= len(shape.columns) < 3 or _is_uniform(cells) or not BAD_VALUE.fullmatch(first)
    return not is_labelled and 2 * _numbers(cells, shape) >= len(shape.columns)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _is_numbering(rows: list[list[str]]) -> bool:
    """Whether the first row is a header of numbers, as pandas writes by default."""
    if not rows[0][0]:
        return len(rows[0]) > 1 and _counts(rows[0][1:])
    if (rows[0][0] != "0" and len(rows[0]) < 4) or not _counts(rows[0]):
        return False
    firsts = [(number(cells[0]) or 0).real for cells in rows if cells]
    is_axis = all(early < late for early, late in itertools.pairwise(firsts))
    return not is_axis and (len(rows[0]) > 2 or firsts[1:].count(0) <= 1)


def first_data_row(rows: list[list[str]], shape: Shape) -> int:
    start, run = None, 0
    for index, cells in enumerate(rows):
        if _is_data(cells, shape):
            start, run = index if start is None else start, run + 1
            if run > MOST_NUMERIC_PREAMBLE_ROWS:
                break
        elif cells and start is not None and not _numbers(cells, shape):
            # Names below a few rows of numbers make those a preamble.
            is_names = len(cells) > shape.columns[-1] and (len(set(cells)) > 1 or len(cells) == 1)
            are_settings = all(_is_uniform(each) for each in rows[start:index] if each)
            if (is_names or are_settings) and any(_is_data(later, shape) for later in rows[index:]):
                start, run = None, 0
    if start is None:
        return len(rows)
    return start + _is_numbering(rows[start:])


def _header_cells(line: str, shape: Shape, has_index: bool) -> list[str] | None:
    """A cell for each column. People write a header with another delimiter than the numbers'."""
    line = line.lstrip("#% ").rstrip()
    splits = [split_cells(line, each) for each in dict.fromkeys((shape.delimiter, *DELIMITERS))]
    splits += [re.split(r"\s{2,}", line), re.split(r"\s+(?![\s\[(])", line)]
    own = splits[0]
    if len(own) == shape.width + 1 and own[0].endswith(":"):
        return own[1:]
    if shape.delimiter != " " and len(own) >= shape.width:
        return own
    if exact := [cells for cells in splits if len(cells) == shape.width]:
        return exact[0]
    if len(own) == shape.width - 1 > 1 and has_index and not TIME_NAME.search(own[0]):
        return ["", *own]  # R and pandas give the index no name
    is_padded = line.count(shape.delimiter) >= shape.width - 1 or seconds_per(line.strip("[]()"))
    if shape.delimiter != " " and (2 * len(own) > shape.width or is_padded):
        return own + [""] * (shape.width - len(own))
    return None


def _is_units(cells: list[str], shape: Shape) -> bool:
    own = [cells[index] for index in shape.columns]
    known = sum(bool(UNIT.fullmatch(cell) or seconds_per(cell)) for cell in own)
    is_mostly = known == len(own) or (3 <= known == len(own) - 1 and "1" not in own)
    return is_mostly and not KNOWN_NAME.search(" ".join(own)) and not _counts(own[1:] or ["-"])


def _is_names(cells: list[str], shape: Shape) -> bool:
    own = [cells[index] for index in shape.columns]
    if len(own) > 2 and _counts(own[1:]):
        return not is_number(own[0])
    if len(own) > 2 and not any(own[1:]):  # a title
        return False
    is_setting = any(map(is_number, own)) or any("=" in cell for cell in own)
    return not is_setting and (len(set(own)) > 1 or len(own) == 1)


def read_settings(line: str, delimiter: str) -> dict[str, list[str]]:
    """Of `key = value` and `key: value`, or of a label that is followed by its values."""
    marks = (";", "\t", delimiter.strip() or ";", *re.findall(r"(?<!\d),", line))
    delimiter = next((mark for mark in marks if mark in line), " ")
    cells = [cell.strip("#%=: ") for cell in split_cells(line, delimiter)]
    cells = [cell for cell in cells if cell]
    if pairs := ASSIGNMENT.findall(line if delimiter != "," else line.replace(",", ";")):
        if len(pairs) > 1 or delimiter == " " or len(cells) < 2 or "=" in line:
            return {key.strip(): [value.strip(' "\n')] for key, value in pairs}
        return {pairs[0][0].strip(): [pairs[0][1], *cells[1:]]}
    if len(cells) == 1 and (other := re.search(r"[,;\t]|\s(?=[-+.\d])", cells[0])):
        cells = [cells[0][: other.start()], cells[0][other.end() :]]
    words = 1
    if delimiter == " ":
        words = len(list(itertools.takewhile(lambda cell: not is_number(cell), cells[:-1])))
    return {" ".join(cells[:words]): cells[words:]} if words and cells[words:] else {}


def read_header(preamble: list[str], rows: list[list[str]], shape: Shape) -> Header:
    """`rows` are the first rows of numbers."""
    has_index = _counts([cells[0] for cells in rows[:20] if cells])
    lines = [line for line in reversed(preamble) if line.strip(" \t\n,;")]
    found = [cells for line in lines if (cells := _header_cells(line, shape, has_index))]
    blank = [""] * shape.width
    units = next((cells for cells in found[:3] if _is_units(cells, shape)), blank)
    candidates = [cells for cells in found if cells is not units and _is_names(cells, shape)]
    if len(shape.columns) <= 2:  # any title or setting has their shape
        candidates = [cells for cells in candidates if cells in found[: 1 + (units is not blank)]]
    names = max(
        candidates,
        key=lambda cells: 2 * sum(bool(KNOWN_NAME.search(cell)) for cell in cells) >= len(cells),
        default=blank,
    )
    if names in found and units in found[found.index(names) :] and not all(units):
        units = blank  # a title, which a spreadsheet padded
    settings: dict[str, list[str]] = {}
    for line in preamble:
        settings |= read_settings(line, shape.delimiter)
    # Some oscilloscopes put settings to the right of the names, or to the left of the numbers.
    beside = zip(names[shape.width :], units[shape.width :], strict=False)
    settings |= {key: [value] for key, value in beside}
    if shape.columns[0] >= 2:
        settings |= {c[0]: c[1 : shape.columns[0]] for c in rows[:50] if c and c[0][:1].isalpha()}
    return Header(names, [unit.strip("[]() -–") for unit in units], settings)
