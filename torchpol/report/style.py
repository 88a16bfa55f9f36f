"""How figures look. A tracker keeps its colour and marker; the marker alone tells it in grey."""

import io
import textwrap
import zlib
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchpol.trackers.catalog import CATALOG
from torchpol.trackers.spec import TrackerSpec

OWN_LOOKS = [("#E7298A", r"$\clubsuit$"), ("#66A61E", r"$\spadesuit$"), ("#A6761D", r"$\bigstar$")]
OWN_LOOKS += [("#1F78B4", r"$\maltese$"), ("#FF7F00", r"$\bowtie$"), ("#6A3D9A", r"$\oplus$")]
DASHES = ["-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2))]
NOT_IN_PAPER = "† not in the paper"
PANEL_INCHES = (3.3, 3.0)
SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "axes.grid": True,
    "grid.color": "#E2E2E2",
    "grid.linewidth": 0.5,
    "axes.axisbelow": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}


def house_style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(SETTINGS)


def literal(text: str) -> str:
    """Keeps matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def title_of(spec: TrackerSpec) -> str:
    entry = CATALOG.get(spec.algorithm)
    name, _, options = spec.label.partition(" ")
    if entry is None or name != spec.algorithm:
        return spec.label
    options = options.replace("phase_step_size=tune", "own phase step")
    options = options.replace("phase_step_size=", "phase step ").replace("guard=False", "no guard")
    for long, short in (("step_size", "μ"), ("window", "L"), ("stride", "ν")):
        options = options.replace(f"{long}=", f"{short}=")
    options = options.replace("look_ahead=", "look-ahead ")
    if (inner := spec.options.get("tracker")) in list(CATALOG):
        options = options.replace(f"tracker={inner}", f"with {CATALOG[inner].title}")
    return f"{entry.title}{', ' if options else ''}{options}{'' if entry.in_paper else ' †'}"


def look_of(algorithm: str, variant: int = 0) -> dict[str, Any]:
    """`variant` tells apart the settings or runs of one algorithm."""
    own = OWN_LOOKS[zlib.crc32(algorithm.encode()) % len(OWN_LOOKS)]
    colour, marker = CATALOG[algorithm].look if algorithm in CATALOG else own
    is_letter = marker.startswith("$")
    return {
        "color": colour,
        "marker": marker,
        "markersize": 7 if marker in "*12" else 5.5 if is_letter else 4.5,
        "markeredgewidth": 0.4 if is_letter else 1.0,
        "markerfacecolor": "white" if variant % 2 else colour,
        "linestyle": DASHES[variant % len(DASHES)],
    }


def _grid(count: int, columns: int) -> tuple[int, int]:
    columns = min(count, columns - (count == 4 and columns == 3))
    return -(-count // columns), columns


def panels(count: int, columns: int = 3, **options: Any) -> tuple[Figure, list[Axes]]:
    rows, columns = _grid(count, columns)
    size = (max(PANEL_INCHES[0] * columns, 6.2), PANEL_INCHES[1] * rows + 0.7)
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def stacked_panels(count: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """Panels that each have a low one beneath, on the same x axis."""
    rows, columns = _grid(count, 3)
    size = (max(PANEL_INCHES[0] * columns, 6.2), 1.4 * PANEL_INCHES[1] * rows + 0.7)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[5, 2] * rows)
    upper: list[Axes] = []
    lower: list[Axes] = []
    for row, column in (divmod(index, columns) for index in range(count)):
        above, beneath = (axes[0] if axes else None for axes in (upper, lower))
        upper.append(figure.add_subplot(grid[2 * row, column], sharey=above))
        lower.append(
            figure.add_subplot(grid[2 * row + 1, column], sharex=upper[-1], sharey=beneath)
        )
        upper[-1].tick_params(labelbottom=False, labelleft=not column)
        lower[-1].tick_params(labelleft=not column)
    return figure, upper, lower


def _filled(notes: Iterable[str], width: int) -> list[str]:
    """As many whole notes to a line as fit."""
    lines: list[str] = []
    for note in notes:
        if lines and len(lines[-1]) + len(note) < width - 3:
            lines[-1] += f";  {note}"
        else:
            lines += textwrap.wrap(note, width)
    return lines


def add_legend(figure: Figure, axes: Iterable[Axes], notes: Iterable[str] = ()) -> None:
    """One legend under all panels."""
    handles: dict[str, Any] = {}
    for each in axes:
        handles |= dict(zip(*each.get_legend_handles_labels()[::-1], strict=True))
    notes = [*([NOT_IN_PAPER] if any("†" in label for label in handles) else []), *notes]
    longest = max(map(len, handles), default=0)
    columns = max(min(int(figure.get_figwidth() / (0.65 + 0.058 * longest)), len(handles)), 1)
    rows = -(-len(handles) // columns)
    lines = _filled(notes, int(figure.get_figwidth() / 0.058))
    figure.set_figheight(figure.get_figheight() + 0.17 * max(rows + len(lines) - 3, 0))
    legend = figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside lower center",
        ncols=-(-len(handles) // max(rows, 1)) or 1,
        frameon=False,
        handlelength=2.8,
        title="\n".join(lines) or None,
        title_fontsize=7.5,
    )
    legend.get_title().set_multialignment("center")


def rendered(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    if layout := figure.get_layout_engine():
        # Once for all formats: saving would draw the figure twice for each.
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(content, format=kind)
    return content.getvalue()
