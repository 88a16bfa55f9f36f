"""The report on one record: a recording, or a replayed trajectory."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpol.core.files import write_atomically
from torchpol.core.stokes import pdl_db, stokes
from torchpol.recordings.quality import Quality, Tracked
from torchpol.report.page import Page
from torchpol.report.style import house_style, literal, rendered
from torchpol.report.tables import Table, csv_text

FORMAT = 1
SHOWN_SYMBOLS = 50_000
SHOWN_ESTIMATES = 600
ESTIMATE_COLOUR = "#D55E00"
FORMS = {
    "locked_share": ".0%",
    "evm": ".1%",
    "ser": ".2e",
    "ser_per_polarization": ".2e",
    "ber": ".2e",
    "snr_db": ".2f",
    "gmi": ".3f",
}


class Shown(NamedTuple):
    tracked: Tracked
    quality: Quality
    received: np.ndarray
    true_channel: np.ndarray | None = None  # at the tracker's `channel_symbols`


def _constellation(axes: Axes, symbols: np.ndarray, title: str) -> None:
    symbols = symbols[np.isfinite(symbols)][-SHOWN_SYMBOLS:]
    density = np.histogram2d(symbols.imag, symbols.real, 110, [[-1.7, 1.7]] * 2)[0]
    axes.imshow(np.sqrt(density), origin="lower", extent=(-1.7, 1.7, -1.7, 1.7), cmap="Blues")
    axes.set(title=title, xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    axes.grid(False)


def _sphere(axes: Any, estimates: np.ndarray, truth: np.ndarray | None) -> None:
    """Where the channel takes the first polarization."""
    azimuth, polar = np.mgrid[0 : 2 * np.pi : 25j, 0 : np.pi : 13j]
    mesh = (np.cos(azimuth) * np.sin(polar), np.sin(azimuth) * np.sin(polar), np.cos(polar))
    axes.plot_wireframe(*mesh, color="0.85", linewidth=0.4)
    if truth is not None:
        axes.plot(*stokes(truth[..., :2, 0]).T, color="black", linewidth=0.4)
    axes.scatter(*stokes(estimates[..., :2, 0]).T, s=3, c=np.arange(len(estimates)), cmap="plasma")
    for name, tip in zip(("S1", "S2", "S3"), np.eye(3) * 1.25, strict=True):
        axes.plot(*np.transpose([0 * tip, tip]), color="0.5", linewidth=0.6)
        axes.text(*tip, name)
    axes.set_title("SOP, dark to light in time")
    axes.set_box_aspect((1, 1, 1), zoom=1.35)
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), zlim=(-1.1, 1.1))
    axes.view_init(20, 35)
    axes.set_axis_off()


def _channel(sphere: Axes, pdl: Axes, shown: Shown) -> None:
    tracked = shown.tracked
    every = slice(None, None, -(-len(tracked.channel) // SHOWN_ESTIMATES))
    times, estimates = tracked.channel_symbols[every], tracked.channel[every]
    truth = None if shown.true_channel is None else shown.true_channel[every]
    _sphere(sphere, estimates, truth)
    values = pdl_db(estimates)
    pdl.plot(times, values, color=ESTIMATE_COLOUR, linewidth=0.6, label="estimate")
    if truth is not None:
        pdl.plot(times, pdl_db(truth), color="black", label="true")
        values = np.r_[values, pdl_db(truth)]
        pdl.legend()
    finite = values[np.isfinite(values)]
    highest = np.quantile(finite, 0.99) if len(finite) else 0
    pdl.set(
        title="PDL (dB)" if highest > 0.01 else "PDL (dB): none is estimated",
        ylim=(0, max(1.3 * highest, 1)),
    )


def _figure(shown: Shown) -> Figure:
    tracked, quality = shown.tracked, shown.quality
    figure = Figure(figsize=(10, 5.2), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[1, 1.15])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    modes = min(len(tracked.equalized), 2)
    sources = [("received", shown.received), ("equalized", tracked.equalized)]
    for position, (kind, values) in enumerate(sources):
        for mode, name in enumerate("XY"[:modes]):
            axes = top.add_subplot(1, 2 * modes, modes * position + mode + 1)
            _constellation(axes, values[mode], f"{kind} {name}")
    has_ser, first = bool((quality.ser > 0).any()), 2 * modes - 1
    evm, *ser = (bottom.add_subplot(1, first + has_ser, first + i) for i in range(1 + has_ser))
    timed = [evm, *ser]
    if modes == 2:
        sphere = bottom.add_subplot(1, first + has_ser, 1, projection="3d")
        timed.append(bottom.add_subplot(1, first + has_ser, 2))
        _channel(sphere, timed[-1], shown)
    evm.plot(quality.evm_symbols, 100 * quality.evm, ".-", color=ESTIMATE_COLOUR, markersize=3)
    evm.set(title="EVM (%)", ylim=(0, 115 * np.nan_to_num(quality.evm).max() + 1))
    for axes in ser:
        seen = np.where(quality.ser > 0, quality.ser, np.nan)
        axes.semilogy(quality.ser_symbols, seen, ".", color=ESTIMATE_COLOUR, markersize=3)
        axes.set(title="SER of blocks with errors", ylim=(min(np.nanmin(seen) / 2, 5e-4), 1.3))
    for axes in timed:
        axes.set(xlabel="symbol", xlim=(0, len(tracked.is_scored)))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4))
    figure.suptitle(literal(tracked.label + ("" if quality.summary["locked"] else ": not in lock")))
    return figure


def summary_table(shown: Sequence[Shown]) -> Table:
    rows = [each.quality.summary for each in shown]
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        [format(row[name], FORMS.get(name, "")) if name in row else "" for name in names]
        for row in rows
    ]
    return Table("Results", names, lines)


def file_stems(labels: Sequence[str]) -> list[str]:
    stems = [re.sub(r"[^\w.=-]", "_", label) for label in labels]
    return [stem if stems.count(stem) == 1 else f"{stem}_{n}" for n, stem in enumerate(stems, 1)]


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def write_signal_report(
    folder: Path,
    title: str,
    command: str,
    facts: Sequence[str],
    warnings: Sequence[str],
    shown: Sequence[Shown],
    stages: Figure | None = None,
) -> None:
    """`stages` is the figure of a raw capture's chain."""
    page = Page(title)
    for warning in warnings:
        page.warning(warning)
    page.code(command)
    for fact in facts:
        page.text(fact)
    page.table(summary_table(shown))
    if stages:
        with house_style():
            png = rendered(stages, "png")
        write_atomically(folder / "capture.png", png)
        page.image(png, "The spectrum, the clock, the filter's response, and DGD, PDL and SOP")
    for each, stem in zip(shown, file_stems([each.tracked.label for each in shown]), strict=True):
        content, fields = io.BytesIO(), ("equalized", "decisions", "channel", "channel_symbols")
        np.savez(content, format=FORMAT, **{name: getattr(each.tracked, name) for name in fields})
        write_atomically(folder / f"{stem}.npz", content.getvalue())
        with house_style():
            png = rendered(_figure(each), "png")
        write_atomically(folder / f"{stem}.png", png)
        page.image(png, f"Constellations, SOP, PDL and EVM of {each.tracked.label}")
    write_atomically(folder / "results.csv", csv_text([each.quality.summary for each in shown]))
    write_atomically(folder / "report.html", page.html())
