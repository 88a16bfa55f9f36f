"""Decides what a sweep is drawn and tabulated against, and what makes a panel."""

import math
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from torchpol.results.rows import Result, number

PREFERRED_AXES = ("drift", "snr_db", "segment_pdl_db")
NAMES = {
    "drift": "drift {}",
    "snr_db": "SNR {} dB",
    "segment_pdl_db": "{} dB per segment",
    "modes": "{} modes",
    "modulation": "{}",
}


class Layout(NamedTuple):
    x: str | None
    panels: dict[str, list[Result]]  # by title


def _values(results: Sequence[Result], name: str) -> set[Any]:
    return {result.place[name] for result in results}


def _varying(results: Sequence[Result]) -> list[str]:
    """A setting that differs only between runs is what an overlay compares, and so is no axis."""
    runs = defaultdict(list)
    for result in results:
        runs[result.run].append(result)
    names = dict.fromkeys([*PREFERRED_AXES, *results[0].place])
    return [
        name
        for name in names
        if any(len(_values(run, name)) > 1 for run in runs.values())
        or (name in PREFERRED_AXES and len(_values(results, name) - {None}) > 1)
    ]


def _title(results: Sequence[Result], names: Sequence[str], x: str | None) -> str:
    first, parts = results[0], []
    for name in dict.fromkeys([*names, *PREFERRED_AXES]):
        values = {
            result.row[name] if name == "snr_db" else result.place[name] for result in results
        }
        if name == x or len(values) > 1:
            continue
        value = values.pop()
        if name == "segment_pdl_db" and first.row["mean_pdl_db"] is not None:
            mean = f"ρ̄ = {first.row['mean_pdl_db']:.1f} dB"
            parts.append(
                "no PDL"
                if value == 0
                else mean
                if isinstance(value, str)
                else f"{mean} ({value:g} dB/segment)"
            )
        else:
            parts.append(NAMES.get(name, name.removeprefix("all.") + " {}").format(number(value)))
    return ", ".join(parts)


def lay_out(results: Sequence[Result], with_axis: bool = True) -> Layout:
    """Rows that were added near crossings join the panels of those that were asked for."""
    everything, results = results, [r for r in results if not r.series.added] or results
    varying = _varying(results)
    numeric = [
        name
        for name in varying
        if all(isinstance(value, Real) and math.isfinite(value) for value in _values(results, name))
    ]
    x = (
        max(numeric, key=lambda name: len(_values(results, name)))
        if numeric and with_axis
        else None
    )
    others = [name for name in varying if name != x]
    groups = defaultdict(list)
    for result in results:
        place = result.place
        groups[tuple(place[name] for name in others)].append(result)
    for result in everything if len(everything) > len(results) else []:
        if result.series.added:
            groups.get(tuple(result.place[name] for name in others), []).append(result)
    panels: dict[str, list[Result]] = {}
    for key in sorted(
        groups, key=lambda key: [(0, v) if isinstance(v, Real) else (1, 0) for v in key]
    ):
        title = _title(groups[key], others, x)
        panels[f"{title} [{len(panels) + 1}]" if title in panels else title] = groups[key]
    return Layout(x, panels)


def by_curve(results: Sequence[Result]) -> dict[tuple[str, str], list[Result]]:
    """By run and tracker."""
    curves = defaultdict(list)
    for result in results:
        curves[result.run, result.row["tracker"]].append(result)
    return curves
