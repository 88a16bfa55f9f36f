"""Splits a line of text into cells, and reads the numbers in them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

DELIMITERS = (";", "\t", "|", ",", " ")  # a comma may be decimal, so those before it come first
ENCLOSED = r'"[^"]*"|\([^()]{0,80}\)'
CELL = {
    mark: re.compile(rf'((?:[^{mark}"(]++|{ENCLOSED}|["(])*+)(?:[{mark}]|$)')
    for mark in DELIMITERS[:-1]
} | {" ": re.compile(rf'((?:\s+[+-]\s+(?=\S*[ijIJm](?!\S))|\+\s+|[^\s"(+]++|{ENCLOSED}|\S)++)')}
IMAGINARY_UNIT = re.compile(r"(?<=[\d.nNfF])\s?\*?(?:im|[iIjJ])(?=\)?$)")
SPACED_SIGN = re.compile(r"\s*([+-])\s*")
EXPONENT = re.compile(r"(?<=[\d.])[fdD](?=[+-]?\d)")  # Julia's 1.0f-3 and Fortran's 1.0D-3
PAIR = re.compile(r"\(([^,()]+),([^,()]+)\)")  # Octave's and C++'s complex numbers
LEDGER_NEGATIVE = re.compile(r"\(([\d.eE+-]+)\)|([\d.]+)-")  # a spreadsheet's (0.5) and 0.5-
CLOCK = re.compile(r"(?:(\d+)\.)?(\d+):(\d\d):(\d\d)(?::(\d{3})|[.,](\d+))?")
DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d.*")
DIGITS = re.compile(r"\d[\d.,]*|\.\d+")
GROUPED = {
    mark: re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?![\d{mark}eE])")
    for mark in (",", ".", " '’\u00a0\u202f\u2009")
}
*_, SPACE_GROUPED = GROUPED.values()
FEWEST_TO_TELL = 20


class Notation(NamedTuple):
    thousands: str = ""  # the mark between groups of digits, if any
    has_pairs: bool = True  # (1,5) is 1+5j, and not a spreadsheet's -1.5


def iterate_cells(line: str, delimiter: str) -> Iterator[str]:
    return (match[1].strip().strip('"').strip() for match in CELL[delimiter].finditer(line))


def split_cells(line: str, delimiter: str) -> list[str]:
    """Without the empty cells at the end."""
    cells = list(iterate_cells(line.lstrip("#% ") if delimiter == " " else line, delimiter))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def clock_seconds(text: str) -> float | None:
    """Of a date with a time, or of a reading such as a polarimeter's 0.00:01:02:345."""
    if clock := CLOCK.fullmatch(text):
        days, hours, minutes, seconds, milliseconds = (int(n or 0) for n in clock.groups()[:5])
        whole = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
        return whole + milliseconds / 1000 + float(f"0.{clock[6] or 0}")
    try:
        moment = datetime.fromisoformat(text) if DATE.fullmatch(text) else None
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None


def number(cell: str, notation: Notation = Notation()) -> complex | None:  # noqa: B008
    if notation.has_pairs and (pair := PAIR.fullmatch(cell)):
        real, imaginary = number(pair[1].strip()), number(pair[2].strip())
        return None if real is None or imaginary is None else complex(real.real, imaginary.real)
    if notation.thousands and notation.thousands in cell:
        cell = GROUPED[notation.thousands].sub(lambda match: re.sub(r"\D", "", match[0]), cell)
    try:
        return float(cell)
    except ValueError:
        if ":" in cell:
            return clock_seconds(cell)
    text = SPACE_GROUPED.sub(lambda match: re.sub(r"\D", "", match[0]), cell.replace("−", "-"))
    text = EXPONENT.sub("e", SPACED_SIGN.sub(r"\1", text).replace(",", "."))
    if negative := LEDGER_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    try:
        value = complex(IMAGINARY_UNIT.sub("j", text).replace("+-", "-"))
    except ValueError:
        return None
    return None if text.strip("()+-") in ("j", "J") else value if value.imag else value.real


def is_number(cell: str) -> bool:
    """In any notation."""
    if number(cell) is not None:
        return True
    marks = [mark for mark in ",." if mark in cell and len(cell) < 40]
    return any(number(cell, Notation(mark)) is not None for mark in marks)


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cell proves: 0,5 and 1.234,5 and 1.234.567 do, and 1,234 does not."""
    marks = set()
    for cell in cells:
        for digits in DIGITS.findall(cell):
            found = re.findall(r"[.,]", digits)
            if len(found) > 1:
                marks.add(found[-1] if len(set(found)) > 1 else ",."[found[0] == ","])
            elif found and ("e" in cell.lower() or not GROUPED[found[0]].fullmatch(digits)):
                marks.add(found[0])
    return marks


def find_notation(columns: Sequence[Sequence[str]]) -> Notation | None:
    """None if these cells do not settle it."""
    plain = [
        [cell for cell in each if ":" not in cell and not PAIR.match(cell)] for each in columns
    ]
    cells = [cell for column in plain for cell in column]
    if not cells:
        return Notation()
    if marks := _decimal_marks(cells):
        return Notation("" if len(marks) > 1 else ",."["," in marks], "," not in marks)
    # Three decimals are printed for every value. Thousands are marked only from 1000 on.
    for mark in ",.":
        for column in plain:
            marked = sum(mark in cell for cell in column)
            if marked and any(re.fullmatch(r"\D?[1-9]\d{0,2}\D?", cell) for cell in column):
                has_enough = sum(mark in cell for cell in cells) >= FEWEST_TO_TELL
                is_wide = any(re.fullmatch(r"\D?\d{3}\D?", cell) for cell in column)
                if has_enough or is_wide:
                    return Notation(mark, has_pairs=False)
    return None
