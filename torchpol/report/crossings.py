"""Drift tolerance and SNR penalty, against a setting, a tracker's option, or its cost."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchpol.report.caveats import FALSE_LOCK_MARK, false_lock_note
from torchpol.report.layout import Layout, Placed, lay_out, shown_value
from torchpol.report.marks import MAX_PANELS, axis_label, looks_of, scale_x, set_titles
from torchpol.report.style import add_legend, literal, look_of, panels, title_of
from torchpol.results.options import family, option_value, varied_options, without_option
from torchpol.results.rows import SHARED_OPTIONS, Result, Row, interval_of, number

COST = "operations_per_symbol"
SHARED_AXES = [f"all.{name}" for name in SHARED_OPTIONS]


class Quantity(NamedTuple):
    column: str
    along: str  # the axis that its crossing uses up
    label: str
    is_logarithmic: bool
    beyond: str  # what a mark at the top edge says
    below: str

    def is_inside(self, row: Row) -> bool:
        return math.isfinite(row[self.column]) and (row[self.column] > 0 or not self.is_logarithmic)


class Line(NamedTuple):
    look: dict[str, Any]
    x: list[float | None]  # None if the tracker has no place on the axis
    rows: list[Row]


def _tolerance(result: Result, row: Row) -> Quantity:
    label = f"drift tolerance at SER {number(row['tolerance_ser'])}"
    notes = ("△ above the sweep's drifts", "▽ below the sweep's drifts")
    return Quantity("drift_tolerance", "drift", label, True, *notes)


def _penalty(result: Result, row: Row) -> Quantity:
    ratio, rate = "OSNR" if result.is_by_osnr else "SNR", result.rate
    label = f"{ratio} penalty at {rate.upper()} {number(row[f'target_{rate}'])} (dB)"
    notes = (f"△ no {ratio} of the sweep is enough", f"▽ the lowest {ratio} is enough")
    return Quantity("penalty_db", "snr_db", label, False, *notes)


def _limits(quantity: Quantity, rows: Sequence[Row]) -> tuple[float, float]:
    """An open interval runs to the edge, and marks beyond the sweep lie just inside it."""
    values = [v for row in rows for v in interval_of(row, quantity.column) if math.isfinite(v)]
    if not quantity.is_logarithmic:
        low, high = min(*values, 0), max(*values, 0.1)
        return low - 0.04 * (high - low), high + 0.12 * (high - low)
    for outside, end in ((0, "smallest_drift"), (math.inf, "largest_drift")):
        values += [row[end] for row in rows if row[quantity.column] == outside]
    return min(filter(None, values)) / 1.4, max(values) * 1.4


def _draw(panel: Axes, quantity: Quantity, line: Line, rank: int) -> set[str]:
    """Returns the notes that its marks need."""
    (bottom, top), colour = panel.get_ylim(), line.look["color"]
    value, low, high = np.transpose([interval_of(row, quantity.column) for row in line.rows])
    is_above, is_below = value == math.inf, value == (0 if quantity.is_logarithmic else -math.inf)
    inside = np.array([quantity.is_inside(row) for row in line.rows])
    low, high = np.clip([low, high], bottom, top)
    if line.x == [None]:
        if inside[0]:
            panel.axhline(value[0], color=colour, ls=":", label=line.look["label"])
            panel.axhspan(low[0], high[0], color=colour, alpha=0.1, lw=0)
        return {"dotted: it has no such option"} if inside[0] else set()
    x = np.array(line.x, dtype=float)
    panel.plot(x, np.where(inside, value, np.nan), **line.look)
    panel.vlines(x[inside], low[inside], high[inside], color=colour, lw=0.9)
    notes = set()
    for outside, marker, height, note in (
        (is_above, "^", 0.975 - 0.014 * (rank % 5), quantity.beyond),
        (is_below, "v", 0.025 + 0.014 * (rank % 5), quantity.below),
    ):
        edge = panel.transData.inverted().transform(panel.transAxes.transform((0, height)))[1]
        panel.plot(x[outside], np.full(outside.sum(), edge), marker, color=colour, mfc="white")
        for left in np.flatnonzero((inside[:-1] & outside[1:]) | (outside[:-1] & inside[1:])):
            ends = np.where(inside, value, edge)[left : left + 2]
            panel.plot(x[left : left + 2], ends, color=colour, lw=0.7, ls=(0, (1, 2)))
        notes |= {note} if outside.any() else set()
    return notes


def _add_linewidth_axis(panel: Axes, symbol_rate: float) -> None:
    mhz = symbol_rate / 1e6
    there_and_back = (partial(np.multiply, mhz), partial(np.multiply, 1 / mhz))
    right = panel.secondary_yaxis("right", functions=there_and_back)
    right.set_ylabel(f"linewidth at {symbol_rate / 1e9:g} GBd (MHz)")
    right.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    right.yaxis.set_major_formatter("{x:g}")
    right.yaxis.set_minor_formatter("")


def _figure(
    quantity: Quantity, x: str, lines: dict[str, list[Line]], results: Sequence[Result]
) -> Figure:
    shown = dict(list(lines.items())[:MAX_PANELS])
    figure, axes = panels(len(shown), sharey=True)
    figure.set_figheight(figure.get_figheight() + 0.6 * (len(axes) == 1))
    every = [line for members in shown.values() for line in members]
    limits, notes = _limits(quantity, [row for line in every for row in line.rows]), set()
    for panel, members in zip(axes, shown.values(), strict=True):
        panel.set(yscale="log" if quantity.is_logarithmic else "linear", xlabel=axis_label(x))
        panel.set_ylim(limits)
        scale_x(panel, x, [value for line in every for value in line.x if value is not None])
        for rank, line in enumerate(members):
            notes |= _draw(panel, quantity, line, rank)
        if (place := panel.get_subplotspec()) and place.is_first_col():
            panel.set_ylabel(quantity.label)
    rates = {result.row["symbol_rate"] for result in results}
    if quantity.along == "drift" and len(rates) == 1:
        _add_linewidth_axis(axes[-1], rates.pop())
    set_titles(axes, list(shown))
    references = dict.fromkeys(row.get("reference") for line in every for row in line.rows)
    against = [f"against {' or '.join(names)}"] if (names := list(filter(None, references))) else []
    caveat = false_lock_note(result.row for result in results)
    add_legend(figure, axes, ["95% intervals", *against, *sorted(notes), *caveat])
    return figure


class _Curves:
    """The crossings of one quantity, to be grouped into lines."""

    def __init__(self, placed: Sequence[Placed], results: Sequence[Result]) -> None:
        self._rows, self._looks = {id(result): row for result, row in placed}, looks_of(results)

    def _look(self, result: Result, option: str | None, used: Counter[str]) -> dict[str, Any]:
        spec, look = result.series.tracker, self._looks[result.run, result.row["tracker"]]
        if option is None:
            return look
        name = title_of(without_option(spec, option)) + f" ({result.run})" * bool(result.run)
        mark = f" {FALSE_LOCK_MARK}" * look["label"].endswith(FALSE_LOCK_MARK)
        used[spec.algorithm] += 1
        return look_of(spec.algorithm, used[spec.algorithm] - 1) | {"label": literal(name) + mark}

    def lines(self, layout: Layout, x: str, option: str | None = None) -> dict[str, list[Line]]:
        """By panel. A line is one tracker, or those that differ in `option` alone."""

        def position(result: Result) -> float | None:
            if x == option:
                return option_value(result.series.tracker, x)
            return result.row[x] if x == COST else shown_value(result, x)

        lines = defaultdict(list)
        for title, members in layout.panels.items():
            groups, used = defaultdict(list), Counter[str]()
            for result in members:
                spec = result.series.tracker
                groups[result.run, family(spec, option) if option else spec.label].append(result)
            for group in groups.values():
                group.sort(key=lambda result: position(result) or 0)
                look, rows = self._look(group[0], option, used), [self._rows[id(r)] for r in group]
                lines[title].append(Line(look, list(map(position, group)), rows))
        return lines


def _worth_drawing(quantity: Quantity, placed: Sequence[Placed]) -> list[Placed]:
    """Without references that are their own or never cross; nothing if no tracker crosses."""
    placed = [(result, row) for result, row in placed if row.get("reference") != row["tracker"]]
    crossing = {row["tracker"] for _, row in placed if quantity.is_inside(row)}
    return [
        (result, row)
        for result, row in placed
        if crossing and (row["tracker"] in crossing or not result.series.tracker.sees_truth)
    ]


def _figures(
    quantity: Quantity, placed: Sequence[Placed], results: Sequence[Result]
) -> dict[str, Figure]:
    """By what they are drawn against; the sweep's own second axis has no name."""
    firsts, curves, drawn = [result for result, _ in placed], _Curves(placed, results), {}
    layout, options = lay_out(firsts, without=quantity.along), varied_options(firsts)
    if layout.x:
        drawn[""] = layout.x, curves.lines(layout, layout.x)
    for option in options:
        by_place = lay_out(firsts, with_axis=False, without=quantity.along)
        drawn[f"_{option}"] = option, curves.lines(by_place, option, option)
    is_shared = layout.x in SHARED_AXES
    if (options or is_shared or results[0].point.reporting["measure_speed"]) and (
        costed := [result for result in firsts if result.row[COST]]
    ):
        along = options[0] if options and not is_shared else None
        drawn["_cost"] = COST, curves.lines(lay_out(costed, is_shared, quantity.along), COST, along)
    return {name: _figure(quantity, x, lines, results) for name, (x, lines) in drawn.items()}


def crossing_figures(
    results: Sequence[Result], tolerances: Sequence[Placed], penalties: Sequence[Placed]
) -> dict[str, Figure]:
    """By the suffix of their file names. Two points place no crossing well enough to draw it."""
    asked = [result.place for result in results if not result.series.added]
    figures: dict[str, Figure] = {}
    for suffix, of, placed in (
        ("_tolerance", _tolerance, tolerances),
        ("_penalty", _penalty, penalties),
    ):
        if placed:
            quantity = of(*placed[-1])  # a later command may have set another target
            placed = _worth_drawing(quantity, [each for each in placed if of(*each) == quantity])
            if placed and len({place[quantity.along] for place in asked}) > 2:
                drawn = _figures(quantity, placed, results)
                figures |= {suffix + name: figure for name, figure in drawn.items()}
    return figures
