"""The figures of an experiment."""

import math
import string
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from torchpol.report.caveats import false_lock_note, lacks_locked_counts
from torchpol.report.crossings import crossing_figures
from torchpol.report.layout import Layout, by_curve, lay_out, located, shown_value
from torchpol.report.marks import MAX_PANELS, axis_label, looks_of, marked_name, scale_x, set_titles
from torchpol.report.style import (
    DASHES,
    add_legend,
    literal,
    look_of,
    panels,
    stacked_panels,
    title_of,
)
from torchpol.results.loading import Results
from torchpol.results.rows import Result, Row, interval_of, number
from torchpol.runs.curves import SNR
from torchpol.runs.plan import Point

SPEED = "symbols_per_second"
BOUND_NOTE = "▽ none seen: upper bound"


def _curve(
    axes: Axes, x: Sequence[float], rows: Sequence[Row], look: dict[str, Any], column: str = "ser"
) -> None:
    rate, low, high = np.transpose([interval_of(row, column) for row in rows])
    seen, colour = rate > 0, look["color"]
    axes.plot(x, np.where(seen, rate, np.nan), **look)
    axes.fill_between(
        x, np.maximum(low, 1e-300), high, seen.tolist(), color=colour, alpha=0.12, lw=0
    )
    alone = seen & ~np.r_[seen[1:], False] & ~np.r_[False, seen[:-1]]
    axes.vlines(np.array(x)[alone], low[alone], high[alone], color=colour, lw=1)
    unseen = rate == 0
    marked = np.zeros_like(seen)
    marked[look["markevery"] if isinstance(look.get("markevery"), list) else slice(None)] = True
    axes.plot(np.array(x)[unseen & marked], high[unseen & marked], "v", color=colour, mfc="white")


def _scale_y(axes: Sequence[Axes], rows: Sequence[Row], column: str, x_label: str) -> list[str]:
    """Returns the legend's note on upper bounds, if there are any."""
    rates = [interval_of(row, column) for row in rows if not math.isnan(row[column])]
    lowest = min((max(low, rate / 3) or high for rate, low, high in rates), default=0.1)
    highest = max((rate.high for rate in rates), default=1.0)
    for panel in axes:
        panel.set(yscale="log", xlabel=x_label, ylim=(lowest / 1.5, min(highest * 1.5, 1.3)))
        if (place := panel.get_subplotspec()) and place.is_first_col():
            panel.set_ylabel(axis_label(column))
    return [BOUND_NOTE] if any(rate.value == 0 for rate in rates) else []


def _finish(
    axes: Sequence[Axes],
    titles: Sequence[str],
    rows: Sequence[Row],
    x_label: str,
    column: str = "ser",
) -> list[str]:
    """Returns the legend's notes."""
    set_titles(axes, titles)
    return ["95% intervals", *_scale_y(axes, rows, column, x_label)]


def _sweep_curves(
    panel: Axes, members: Sequence[Result], x: str | None, looks: dict, column: str = "ser"
) -> None:
    """Points that the run added near a crossing shape the line, and get no marker."""
    for position, (key, unsorted) in enumerate(by_curve(members).items()):
        curve = sorted(unsorted, key=lambda result: shown_value(result, x) if x else 0)
        places = [shown_value(result, x) if x else position for result in curve]
        look = looks[key] | {"markevery": [not result.series.added for result in curve]}
        _curve(panel, places, [result.row for result in curve], look, column)


def _panels_note(layout: Layout) -> list[str]:
    count = len(layout.panels)
    return [f"the first {MAX_PANELS} of {count} panels"] if count > MAX_PANELS else []


def _sweep_figure(results: Sequence[Result], layout: Layout) -> Figure:
    shown, looks = dict(list(layout.panels.items())[:MAX_PANELS]), looks_of(results)
    figure, axes = panels(len(shown), sharey=True)
    rate = results[0].rate
    for panel, members in zip(axes, shown.values(), strict=True):
        _sweep_curves(panel, members, layout.x, looks, rate)
        if rate == "ber":
            panel.axhline(SNR.target(members[0].point), color="0.4", lw=0.7, ls=DASHES[1])
        if layout.x:
            scale_x(panel, layout.x, [shown_value(result, layout.x) for result in results])
        else:
            panel.set(xticks=[], xlim=(-0.7, len(looks) - 0.3))
    rows = [result.row for result in results]
    notes = _finish(axes, list(shown), rows, axis_label(layout.x or "tracker"), rate)
    notes += ["grey dashes: the target"] * (rate == "ber")
    add_legend(figure, axes, [*notes, *_panels_note(layout), *false_lock_note(rows)])
    return figure


def _snr_figure(results: Sequence[Result], layout: Layout, x: str) -> Figure:
    """Tracking above and acquiring beneath: at high SNR, one false lock would hide all else."""
    shown, looks = dict(list(layout.panels.items())[:MAX_PANELS]), looks_of(results, of_ser=False)
    figure, upper, lower = stacked_panels(len(shown))
    for above, beneath, members in zip(upper, lower, shown.values(), strict=True):
        _sweep_curves(above, members, x, looks, "ser_locked")
        _sweep_curves(beneath, members, x, looks, "lost_share")
        scale_x(beneath, x, [shown_value(result, x) for result in results])
    rows = [result.row for result in results]
    notes = _finish(upper, list(shown), rows, "", "ser_locked")
    notes += _scale_y(lower, rows, "lost_share", axis_label(x))
    add_legend(figure, upper, [*dict.fromkeys(notes), *_panels_note(layout)])
    return figure


def _cost_lines(panel: Axes, members: Sequence[Result], column: str) -> None:
    """Each line is one stride; L grows along it."""
    lines = defaultdict(list)
    for result in sorted(
        members, key=lambda result: (result.row["stride"] or 0, result.row["window"] or 0)
    ):
        lines[result.series.tracker.algorithm, result.row["stride"]].append(result)
    ranks: dict[str, int] = defaultdict(int)
    for (algorithm, stride), line in lines.items():
        rows, look = [result.row for result in line], look_of(algorithm, ranks[algorithm])
        costs = [1e9 / row[column] if column == SPEED else row[column] for row in rows]
        name = title_of(line[0].series.tracker).partition(",")[0]
        ranks[algorithm] += 1
        if len(rows) > 1:
            name = f"{name}, ν={stride}"
        _curve(panel, costs, rows, look | {"label": marked_name(literal(name), rows)})
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("")


def _cost_figure(results: Sequence[Result], column: str) -> Figure:
    """A panel for each point and each algorithm with several settings; the others are in all."""
    settings = Counter(first.row["algorithm"] for first, *_ in by_curve(results).values())
    varied = [name for name, count in settings.items() if count > 1] or [""]
    shown = [
        (title, [r for r in members if r.row["algorithm"] not in set(varied) - {name}])
        for name in varied
        for title, members in lay_out(results, with_axis=False).panels.items()
    ][:MAX_PANELS]
    figure, axes = panels(len(shown), -(-len(shown) // len(varied)), sharex=True, sharey=True)
    for panel, (_, members) in zip(axes, shown, strict=True):
        _cost_lines(panel, members, column)
    x_label = "measured ns per symbol" if column == SPEED else "operations per symbol"
    notes = _finish(axes, [title for title, _ in shown], [r.row for r in results], x_label)
    windows = sorted({r.row["window"] for r in results if r.row["algorithm"] in varied} - {None})
    if windows:
        notes.append(f"along a line, L is each of {', '.join(map(str, windows))} from ν up")
    add_legend(figure, axes, [*notes, *false_lock_note(result.row for result in results)])
    return figure


def _timeline_figure(results: Sequence[Result], timelines: Sequence[Row]) -> Figure:
    shown = dict(list(lay_out(results, with_axis=False).panels.items())[:MAX_PANELS])
    series: dict[tuple, list[Row]] = defaultdict(list)
    for row in timelines:
        series[row.get("run", ""), row["point"], row["tracker"], row["snr_db"]].append(row)
    (figure, axes), looks, drawn = panels(len(shown), columns=1, sharey=True), looks_of(results), []
    figure.set_figwidth(8)
    for panel, members in zip(axes, shown.values(), strict=True):
        microseconds = 1e6 / members[0].row["symbol_rate"]
        for position, result in enumerate(members):
            own = result.row
            rows = series[result.run, own["point"], own["tracker"], own["snr_db"]]
            times = [(row["start"] + row["stop"]) / 2 * microseconds for row in rows]
            spacing = max(len(rows) // 12, 1)
            look = looks[result.run, own["tracker"]] | {"markevery": (position % spacing, spacing)}
            _curve(panel, times, rows, look)
            drawn += rows
        for burst in members[0].point.settings["bursts"]:
            span = (burst["start"] * microseconds, burst["stop"] * microseconds)
            panel.axvspan(*span, color="0.92", zorder=0)
    notes = _finish(axes, list(shown), drawn, "time (µs)")
    has_bursts = any(result.point.settings["bursts"] for result in results)
    notes += ["grey: bursts"] if has_bursts else []
    add_legend(figure, axes, [*notes, *false_lock_note(result.row for result in results)])
    return figure


def _pdl_figure(traces: Sequence[tuple[Point, dict[str, Any]]]) -> Figure:
    figure, axes = panels(min(len(traces), MAX_PANELS), sharey=True)
    for letter, panel, (point, trace) in zip(string.ascii_lowercase, axes, traces, strict=False):
        times = np.array(trace["symbols"]) * 1e6 / point.reporting["symbol_rate"]
        for index, values in enumerate(trace["pdl_db"]):
            colour = ("#000000", "#0072B2", "#E69F00")[index]
            panel.plot(times, values, color=colour, ls=DASHES[index], label=f"trajectory {index}")
        pdl = point.settings["segment_pdl_db"]
        pdl_text = "" if isinstance(pdl, list) else f", {pdl:g} dB/segment"
        title = f"({letter}) drift {number(point.settings['drift'])}{pdl_text}"
        panel.set(title=title, xlabel="time (µs)")
    axes[0].set(ylabel="aggregated PDL (dB)", ylim=(0, None))
    add_legend(figure, axes)
    return figure


def experiment_figures(loaded: Results, experiment: str) -> dict[str, Figure]:
    """By file name, the main one first."""
    results, figures = loaded.of(experiment), {}
    timed = [result for result in results if result.point.settings["timeline"]]
    if timed:
        figures["_timeline"] = _timeline_figure(timed, loaded.timelines)
    if results and results[0].point.reporting["measure_speed"]:
        for suffix, column in (
            ("_cost", "operations_per_symbol"),
            ("_speed", SPEED),
        ):
            if costed := [result for result in results if result.row[column]]:
                figures[suffix] = _cost_figure(costed, column)
    elif results:
        layout = lay_out(results)
        can_split = results[0].rate == "ser" and not any(
            lacks_locked_counts(r.row) for r in results
        )
        if can_split and layout.x in ("snr_db", "osnr_db"):
            figures["_ser"] = _snr_figure(results, layout, layout.x)
        else:
            figures[f"_{results[0].rate}"] = _sweep_figure(results, layout)
    figures |= crossing_figures(
        results, located(results, loaded.tolerances), located(results, loaded.penalties)
    )
    bare = [p for p in loaded.points if p.experiment == experiment and not p.series]
    if traces := [(p, loaded.traces[p.key]) for p in bare if p.key in loaded.traces]:
        figures["_pdl"] = _pdl_figure(traces)
    return {
        experiment + (suffix if position else ""): figure
        for position, (suffix, figure) in enumerate(figures.items())
    }
