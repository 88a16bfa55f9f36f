"""The figures of an experiment."""

import string
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpol.experiment.plan import Point
from torchpol.experiment.results import Results
from torchpol.experiment.rows import Result, Row
from torchpol.report.layout import Layout, by_curve, lay_out, number
from torchpol.report.style import DASHES, add_legend, literal, look_of, panels, title_of

AXIS_LABELS = {
    "drift": r"drift $\Delta p_\mathrm{tot} \cdot T$",
    "snr_db": "SNR (dB)",
    "segment_pdl_db": "PDL per segment (dB)",
    "phase_noise": "laser linewidth × symbol time",
    "rotation": "rotation (rad per symbol)",
}
MAX_PANELS = 24
BOUND_NOTE = "▽ no error seen: upper bound"


def _looks(results: Sequence[Result]) -> dict[tuple[str, str], dict[str, Any]]:
    used: dict[str, int] = defaultdict(int)
    looks = {}
    for (run, label), (first, *_) in by_curve(results).items():
        spec = first.series.tracker
        name = literal(f"{title_of(spec)} ({run})" if run else title_of(spec))
        looks[run, label] = look_of(spec.algorithm, used[spec.algorithm]) | {"label": name}
        used[spec.algorithm] += 1
    return looks


def _curve(axes: Axes, x: Sequence[float], rows: Sequence[Row], look: dict[str, Any]) -> None:
    ser, low, high = (np.array([row[c] for row in rows]) for c in ("ser", "ser_low", "ser_high"))
    seen, colour = ser > 0, look["color"]
    axes.plot(x, np.where(seen, ser, np.nan), **look)
    axes.fill_between(
        x, np.maximum(low, 1e-300), high, seen.tolist(), color=colour, alpha=0.18, lw=0
    )
    alone = seen & ~np.r_[seen[1:], False] & ~np.r_[False, seen[:-1]]
    axes.vlines(np.array(x)[alone], low[alone], high[alone], color=colour, lw=1)
    axes.plot(np.array(x)[~seen], high[~seen], "v", color=colour, markerfacecolor="white")


def _finish(
    figure: Figure, axes: Sequence[Axes], titles: Sequence[str], rows: Sequence[Row], x_label: str
) -> list[str]:
    """Returns the legend's notes."""
    lowest = min(max(row["ser_low"], row["ser"] / 3) or row["ser_high"] for row in rows)
    for letter, panel, title in zip(string.ascii_lowercase, axes, titles, strict=False):
        lines = title if len(title) < 48 or len(axes) == 1 else title.replace("), ", ")\n", 1)
        panel.set_title(literal(f"({letter}) {lines}" if len(axes) > 1 else lines))
        panel.set(yscale="log", xlabel=x_label)
        panel.set_ylim(lowest / 1.5, min(max(row["ser_high"] for row in rows) * 1.5, 1.3))
        if (place := panel.get_subplotspec()) and place.is_first_col():
            panel.set_ylabel("SER")
    return ["95% intervals", *([BOUND_NOTE] if any(row["ser"] == 0 for row in rows) else [])]


def _scale_x(axes: Axes, name: str, values: Sequence[float]) -> None:
    positive = [value for value in values if value > 0]
    is_wide = min(values) >= 0 and bool(positive) and max(positive) > 20 * min(positive)
    if name == "drift" or (is_wide and not name.endswith("_db")):
        if min(values) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(positive), linscale=0.6)


def _sweep_figure(results: Sequence[Result], layout: Layout) -> Figure:
    shown, looks = dict(list(layout.panels.items())[:MAX_PANELS]), _looks(results)
    figure, axes = panels(len(shown), sharey=True)
    for panel, members in zip(axes, shown.values(), strict=True):
        for position, (key, curve) in enumerate(by_curve(members).items()):
            x = [result.place[layout.x] if layout.x else position for result in curve]
            order = np.argsort(x)
            _curve(panel, sorted(x), [curve[index].row for index in order], looks[key])
        if layout.x:
            _scale_x(panel, layout.x, [result.place[layout.x] for result in results])
        else:
            panel.set(xticks=[], xlim=(-0.7, len(looks) - 0.3))
    x_label = AXIS_LABELS.get(layout.x or "", (layout.x or "tracker").removeprefix("all."))
    notes = _finish(figure, axes, list(shown), [result.row for result in results], x_label)
    if len(shown) < len(layout.panels):
        notes.append(f"the first {len(shown)} of {len(layout.panels)} panels")
    add_legend(figure, axes, notes)
    return figure


def _cost_figure(results: Sequence[Result], column: str) -> Figure:
    """Each line is one stride; L grows along it."""
    layout = lay_out(results, with_axis=False)
    figure, axes = panels(len(layout.panels), sharey=True)
    strides = sorted({result.row["stride"] or 0 for result in results})
    for panel, members in zip(axes, layout.panels.values(), strict=True):
        lines = defaultdict(list)
        for result in members:
            lines[result.series.tracker.algorithm, result.row["stride"]].append(result)
        for (algorithm, stride), line in lines.items():
            rows = sorted((result.row for result in line), key=lambda row: row["window"] or 0)
            cost = [
                row[column] if column != "symbols_per_second" else 1e9 / row[column] for row in rows
            ]
            name, look = title_of(line[0].series.tracker).partition(",")[0], look_of(algorithm)
            if len(rows) > 1:
                rank = strides.index(stride) - (strides[0] == 0)
                name, look = f"{name}, ν={stride}", look_of(algorithm, rank)
                for end in (0, -1):
                    spot = (cost[end], rows[end]["ser"] or rows[end]["ser_high"])
                    panel.annotate(
                        rows[end]["window"], spot, (3, 2), textcoords="offset points", fontsize=6,
                        color=look["color"],
                    )  # fmt: skip
            _curve(panel, cost, rows, look | {"label": literal(name), "markersize": 3.5})
        panel.set_xscale("log")
        panel.xaxis.set_minor_formatter("")
    x_label = (
        "operations per symbol" if column != "symbols_per_second" else "measured ns per symbol"
    )
    notes = _finish(figure, axes, list(layout.panels), [result.row for result in results], x_label)
    add_legend(figure, axes, [*notes, "numbers give the window L at a line's ends"])
    return figure


def _timeline_figure(results: Sequence[Result], timelines: Sequence[Row]) -> Figure:
    shown = dict(list(lay_out(results, with_axis=False).panels.items())[:MAX_PANELS])
    series: dict[tuple, list[Row]] = defaultdict(list)
    for row in timelines:
        series[row.get("run", ""), row["point"], row["tracker"], row["snr_db"]].append(row)
    (figure, axes), looks, drawn = panels(len(shown), columns=1, sharey=True), _looks(results), []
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
    notes = _finish(figure, axes, list(shown), drawn, "time (µs)")
    has_bursts = any(result.point.settings["bursts"] for result in results)
    add_legend(figure, axes, [*notes, *(["grey: bursts"] if has_bursts else [])])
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
            ("_speed", "symbols_per_second"),
        ):
            if costed := [result for result in results if result.row[column]]:
                figures[suffix] = _cost_figure(costed, column)
    elif results:
        figures["_ser"] = _sweep_figure(results, lay_out(results))
    bare = [p for p in loaded.points if p.experiment == experiment and not p.series]
    if traces := [(p, loaded.traces[p.key]) for p in bare if p.key in loaded.traces]:
        figures["_pdl"] = _pdl_figure(traces)
    return {
        experiment + (suffix if position else ""): figure
        for position, (suffix, figure) in enumerate(figures.items())
    }
