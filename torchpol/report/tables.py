"""Tables for people, and CSV for programs."""

import csv
import io
import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

from torchpol.report.caveats import (
    FALSE_LOCK_MARK,
    UNCOUNTED_NOTE,
    false_lock_note,
    lacks_locked_counts,
    may_hide_false_locks,
)
from torchpol.report.layout import Placed, lay_out, shown_name, shown_value, varying
from torchpol.results.rows import Result, Row, interval_of, number
from torchpol.runs.ledger import PARTIAL

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MAX_COLUMNS = 10
MARKS = {
    "<": "< no error was seen, so this is the 95% upper bound",
    "!": "! the tuned step lies at the edge of its search",
    "~": "~ partial",
}


class Table(NamedTuple):
    title: str
    header: list[str]
    lines: list[list[str]]

    def __str__(self) -> str:
        headings = zip_longest(*(name.split("\n") for name in self.header), fillvalue="")
        rows = [*headings, *self.lines]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([self.title, *lines])


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(FORMULA_STARTS) else value
    return None if isinstance(value, float) and math.isnan(value) else value


def csv_text(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    names = list(dict.fromkeys(name for row in rows for name in row) or columns)
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def bounded(row: Row, name: str, form: str = ".2e") -> str:
    value, low, high = interval_of(row, name)
    return "" if math.isnan(value) else f"{value:{form}} [{low:{form}}, {high:{form}}]"


def _marks(row: Row) -> str:
    return "!" * row["step_at_edge"] + "~" * (row["stop_reason"] == PARTIAL)


def _caveat(row: Row) -> str:
    return FALSE_LOCK_MARK * may_hide_false_locks(row)


def _short_rate(row: Row, rate: str) -> str:
    text = f"{row[rate]:.2e}" if row["errors"] else f"<{row[f'{rate}_high']:.1e}"
    return text + _caveat(row) + _marks(row)


def _name(result: Result) -> str:
    return f"{result.row['tracker']} ({result.run})" if result.run else result.row["tracker"]


def _steps(row: Row) -> str:
    steps = [f"{row[name]:g}" for name in ("first_step_size", "step_size") if row[name]]
    phase = f", phase {row['phase_step_size']:g}" if row["phase_step_size"] else ""
    return " then ".join(steps) + phase + _marks(row)


def _summary(row: Row) -> list[str]:
    locked = "" if math.isnan(row["ser_locked"]) else f"{row['ser_locked']:.2e}"
    rates = [bounded(row, "ser") + _caveat(row), locked]
    rates += [f"{row['ber']:.2e}", f"{row['evm']:.1%}", f"{row['gmi']:.3f}"]
    return [*rates, str(row["trajectories"]), _steps(row)]


def ser_tables(results: Sequence[Result]) -> list[Table]:
    """One for each panel of the figure, without the few rows that were added near crossings."""
    results = [result for result in results if not result.series.added] or results
    is_narrow = len({_name(result) for result in results}) <= MAX_COLUMNS
    x, panels = lay_out(results, with_axis=is_narrow)
    tables = []
    for title, members in panels.items():
        if x is None:
            header = ["tracker", "SER [95% interval]", "in lock", "BER", "EVM", "GMI"]
            header += ["trajectories", "step"]
            lines = [[_name(result), *_summary(result.row)] for result in members]
        else:
            names = list(dict.fromkeys(map(_name, members)))
            rate = results[0].rate
            cells = {(shown_value(r, x), _name(r)): _short_rate(r.row, rate) for r in members}
            header, title = [x.removeprefix("all."), *names], f"{rate.upper()} at {title}"
            lines = [
                [number(value), *(cells.get((value, name), "") for name in names)]
                for value in sorted({value for value, _ in cells})
            ]
        tables.append(Table(title, header, lines))
    return tables


def mark_notes(tables: Sequence[Table], results: Sequence[Result]) -> list[str]:
    text = "".join(cell for table in tables for line in table.lines for cell in line[1:])
    rows = [result.row for result in results]
    notes = [note for mark, note in MARKS.items() if mark in text] + false_lock_note(rows)
    return notes + [UNCOUNTED_NOTE] * any(map(lacks_locked_counts, rows))


def _columns(
    results: Sequence[Result], always: Sequence[str], without: str | None = None
) -> list[str]:
    """Those that tell a table's lines apart."""
    swept = varying(results, without) if results else []
    return list(dict.fromkeys([*(shown_name(results, name) for name in always), *swept]))


def _cells(result: Result, names: Sequence[str]) -> list[str]:
    values = (result.row[n] if n == "snr_db" else shown_value(result, n) for n in names)
    return [_name(result), *map(number, values)]


def tolerance_text(row: Row) -> str:
    if row["drift_tolerance"] == 0:
        return f"below {number(row['smallest_drift'])}"
    if row["drift_tolerance"] == math.inf:
        return f"above {number(row['largest_drift'])}"
    return bounded(row, "drift_tolerance")


def tolerance_table(curves: Sequence[Placed]) -> Table:
    names = _columns([result for result, _ in curves], ["segment_pdl_db", "snr_db"], "drift")
    lines = [
        [*_cells(result, names), number(row["tolerance_ser"]), tolerance_text(row)]
        for result, row in curves
    ]
    title = "Drift tolerance as linewidth × symbol time, lost blocks included"
    return Table(title, ["tracker", *names, "tolerance_ser", "drift [95% interval]"], lines)


def ratio_table(curves: Sequence[Placed]) -> Table:
    names = _columns([result for result, _ in curves], ["segment_pdl_db", "snr_db"], "drift")
    lines = [
        [*_cells(result, names), row["other"], bounded(row, "tolerance_ratio", ".3g")]
        for result, row in curves
    ]
    header = ["tracker", *names, "other", "its tolerance over the other's"]
    return Table("Ratios of drift tolerance, paired, with 95% intervals", header, lines)


def required_snr_text(row: Row, column: str = "required_snr_db") -> str:
    outside = {math.inf: "not reached", -math.inf: "below the range"}
    return outside.get(row[column]) or bounded(row, column, ".2f")


def penalty_table(curves: Sequence[Placed]) -> Table:
    results = [result for result, _ in curves]
    names, snr = (
        _columns(results, ["drift", "segment_pdl_db"], "snr_db"),
        shown_name(results, "snr_db"),
    )
    lines = [
        [
            *_cells(result, names),
            f"{result.rate.upper()} {number(row[f'target_{result.rate}'])}",
            required_snr_text(row, f"required_{snr}"),
            row["reference"] or "",
            bounded(row, "penalty_db", ".2f") if math.isfinite(row["penalty_db"]) else "",
        ]
        for result, row in curves
    ]
    ratio = snr.removesuffix("_db").upper()
    header = ["tracker", *names, "target", f"required {ratio} (dB)", "against", "penalty (dB)"]
    title = f"Required {ratio} and penalty, lost blocks included, with 95% intervals"
    return Table(title, header, lines)


def detail_table(results: Sequence[Result]) -> Table:
    names = _columns(results, ["drift", "segment_pdl_db", "snr_db"])
    forms = {"ser_locked": ".2e", "lost_share": ".1e", "ber": ".2e", "gmi": ".3f"}
    forms |= {"lock_time": ".0f", "outage": ".3f"}
    lines = [
        [*_cells(result, names), row["point"], str(row["trajectories"])]
        + [bounded(row, "ser") + _caveat(row)]
        + [f"{row['ser_false_lock_bound']:.2e}" if may_hide_false_locks(row) else ""]
        + [bounded(row, name, form) for name, form in forms.items()]
        + [
            f"{row['ser_worst']:.2e} (no. {row['worst_trajectory']})",
            _steps(row),
            row["stop_reason"],
        ]
        for result in results
        for row in [result.row]
    ]
    header = ["tracker", *names, "point", "trajectories", "ser", "ser_false_lock_bound", *forms]
    header += ["worst trajectory", "step", "stopped by"]
    return Table("Every row, with 95% intervals", header, lines)


def comparison_table(pairs: Sequence[Placed]) -> Table:
    names = _columns([result for result, _ in pairs], ["drift", "segment_pdl_db", "snr_db"])
    lines = [
        [*_cells(result, names), row["other"], bounded(row, "ser_difference", "+.2e")]
        for result, row in pairs
    ]
    header = ["tracker", *names, "other", "its SER less the other's"]
    return Table("Paired differences, with 95% intervals", header, lines)


def claim_table(rows: Sequence[Row]) -> Table:
    lines = [[row["statement"], _verdict(row), row["evidence"]] for row in rows]
    title = "Each with its least favourable case, and that case's 95% interval"
    return Table(title, ["statement", "verdict", "measured"], lines)


def rule_table(rows: Sequence[Row]) -> Table:
    title = "The rules. A statement is undecided where an interval straddles its rule"
    return Table(title, ["statement", "rule"], [[row["statement"], row["rule"]] for row in rows])


def verdict_table(rows: Sequence[Row]) -> Table:
    lines = [[row["statement"], _verdict(row)] for row in rows]
    return Table("The paper's statements", ["statement", "verdict"], lines)


def _verdict(row: Row) -> str:
    return f"depends on {row['depends_on']}" if row["depends_on"] else row["verdict"]
