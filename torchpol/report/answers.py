"""What a sweep was run for, as one table: each tracker's drift tolerance, or its SNR penalty."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpol.report.caveats import FALSE_LOCK_MARK, false_lock_note, may_hide_false_locks
from torchpol.report.layout import Placed, always_stated, located, setting_text, shown_name, varying
from torchpol.report.style import NOT_IN_PAPER, title_of
from torchpol.report.tables import MARKS, Table, bounded, required_snr_text
from torchpol.results.loading import Results
from torchpol.results.rows import Result, Row, interval_of, number
from torchpol.runs.curves import DRIFT, SNR, Axis

MAX_PLACES_ACROSS = 4


class Answer(NamedTuple):
    table: Table
    notes: list[str]


class Question(NamedTuple):
    axis: Axis
    column: str  # the crossing, as a value on that axis
    title: Callable[[Result, Row], str]
    cell: Callable[[Result, Row], str]


def _three_digits(value: float) -> str:
    return f"{value:#.3g}".rstrip(".") if 0 < value < 999.5 else f"{value:.0f}"


def _tolerance_title(result: Result, row: Row) -> str:
    conditions = f"SER {number(row['tolerance_ser'])}, {result.row['symbol_rate'] / 1e9:g} GBd"
    return f"Drift tolerance in MHz of polarization linewidth, at {conditions}"


def _tolerance_cell(result: Result, row: Row) -> str:
    value, low, high = (_three_digits(hz / 1e6) for hz in interval_of(row, "linewidth_hz"))
    outside = {0: ("below", "smallest_drift"), math.inf: ("above", "largest_drift")}
    if row["drift_tolerance"] in outside:
        side, end = outside[row["drift_tolerance"]]
        return f"{side} {row[end] * result.row['symbol_rate'] / 1e6:.3g}"
    return f"{value} [{low}, {high}]"


def _ratio_and_target(result: Result, row: Row) -> tuple[str, str]:
    target = f"{result.rate.upper()} {number(row[f'target_{result.rate}'])}"
    return "OSNR" if result.is_by_osnr else "SNR", target


def _required_title(result: Result, row: Row) -> str:
    return "Required {} in dB, at {}".format(*_ratio_and_target(result, row))


def _required_cell(result: Result, row: Row) -> str:
    return required_snr_text(row, "required_osnr_db" if result.is_by_osnr else "required_snr_db")


def _penalty_title(result: Result, row: Row) -> str:
    return "{} penalty in dB against the known channel, at {}".format(
        *_ratio_and_target(result, row)
    )


def _penalty_cell(result: Result, row: Row) -> str:
    if not math.isfinite(row["required_snr_db"]):
        return _required_cell(result, row)
    if row["reference"] == row["tracker"]:
        return f"needs {_required_cell(result, row)}"
    if not math.isfinite(row["penalty_db"]):
        return f"no reference; needs {_required_cell(result, row)}"
    return bounded(row, "penalty_db", ".2f")


TOLERANCE = Question(DRIFT, "drift_tolerance", _tolerance_title, _tolerance_cell)
REQUIRED = Question(SNR, "required_snr_db", _required_title, _required_cell)
PENALTY = Question(SNR, "required_snr_db", _penalty_title, _penalty_cell)


def _around(axis: Axis, curve: Sequence[Result], crossing: float) -> list[Row]:
    """The rows between which a crossing was read off, or the last one before it."""
    before = sum((axis.value(result) or 0) < crossing for result in curve)
    return [result.row for result in curve[max(before - 1, 0) : before + 1]]


def _label(result: Result) -> str:
    return title_of(result.series.tracker) + f" ({result.run})" * bool(result.run)


def _settings(results: Sequence[Result], along: str) -> tuple[list[str], list[str]]:
    """The names of those that the table holds fixed, and of those that tell its places apart."""
    swept = varying(results, along)
    stated = [name for name in always_stated(results) if name != shown_name(results, along)]
    differing = [n for n in stated if len({setting_text(result, n) for result in results}) > 1]
    return [n for n in stated if n not in differing], list(dict.fromkeys([*swept, *differing]))


def _places(firsts: Sequence[Result], swept: Sequence[str]) -> list[str]:
    """Their headings. Points whose settings round alike also get their names."""
    places = ["\n".join(setting_text(result, name) for name in swept) for result in firsts]
    if len(set(zip(map(_label, firsts), places, strict=True))) == len(firsts):
        return places
    return [f"{at}\npoint {result.row['point']}" for at, result in zip(places, firsts, strict=True)]


def _table(question: Question, title: str, placed: Sequence[Placed], cells: list[str]) -> Table:
    """Trackers down and places across, unless that would be the wider way."""
    firsts = [result for result, _ in placed]
    fixed, swept = _settings(firsts, question.axis.name)
    places = _places(firsts, swept)
    by_name = {(_label(r), at): cell for r, at, cell in zip(firsts, places, cells, strict=True)}
    down, across = (list(dict.fromkeys(names)) for names in zip(*by_name, strict=True))
    grid = [["", *across], *([d, *(by_name.get((d, a), "") for a in across)] for d in down)]
    if len(across) > max(MAX_PLACES_ACROSS, len(down)):
        grid = [[at.replace("\n", ", "), *rest] for at, *rest in zip(*grid, strict=True)]
    conditions = [title, *(setting_text(firsts[0], name) for name in fixed)]
    return Table(f"{', '.join(conditions)} [95% intervals]", grid[0], grid[1:])


def _answer(question: Question, results: Sequence[Result], placed: Sequence[Placed]) -> Answer:
    axis, title = question.axis, question.title(*placed[0])
    curves = {
        id(member): curve
        for run in dict.fromkeys(result.run for result in results)
        for curve in axis.curves(result for result in results if result.run == run)
        for member in curve
    }
    cells, used = [], []
    for result, row in placed:
        around = _around(axis, curves.get(id(result), []), row[question.column])
        marks = FALSE_LOCK_MARK * any(map(may_hide_false_locks, around))
        marks += "!" * any(each["step_at_edge"] for each in around)
        cells.append(question.cell(result, row) + marks)
        used += around
    notes = [NOT_IN_PAPER] * any("†" in _label(result) for result, _ in placed)
    notes += [MARKS["!"]] * any(row["step_at_edge"] for row in used)
    return Answer(_table(question, title, placed, cells), notes + false_lock_note(used))


def answers(loaded: Results, experiment: str) -> list[Answer]:
    """None along an axis on which no tracker crosses its target."""
    results, found = loaded.of(experiment), []
    penalties = located(results, loaded.penalties)
    has_reference = any(row["reference"] not in (None, row["tracker"]) for _, row in penalties)
    for question, placed in (
        (TOLERANCE, located(results, loaded.tolerances)),
        (PENALTY if has_reference else REQUIRED, penalties),
    ):
        # Targets and symbol rates can differ within one folder.
        for title in dict.fromkeys(question.title(*each) for each in placed):
            alike = [each for each in placed if question.title(*each) == title]
            outside = (math.inf, 0 if question.axis.is_logarithmic else -math.inf)
            if any(row[question.column] not in outside for _, row in alike):
                found.append(_answer(question, results, alike))
    return found
