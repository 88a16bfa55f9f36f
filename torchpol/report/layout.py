"""Decides what a sweep is drawn and tabulated against, and what makes a panel."""

import math
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

from torchpol.link.settings import UNITS
from torchpol.results.rows import Result, Row, number

PREFERRED_AXES = ("drift", "snr_db", "segment_pdl_db")
NAMES = {
    "drift": "drift {}",
    "snr_db": "SNR {} dB",
    "osnr_db": "OSNR {} dB",
    "rotation_mrad_s": "{} Mrad/s",
    "segment_pdl_db": "{} dB per segment",
    "mean_dgd_ps": "DGD {} ps",
    "dispersion_ps_nm": "{} ps/nm",
    "carrier_offset_hz": "offset {} Hz",
    "modes": "{} modes",
    "modulation": "{}",
}
# The columns that are shown for these settings.
USERS_UNITS = {"rotation": "rotation_mrad_s"} | {name: unit.key for name, unit in UNITS.items()}
CONVERTED_FROM = {"osnr_db": "snr_db"} | {shown: name for name, shown in USERS_UNITS.items()}

Placed = tuple[Result, Row]  # a row of a derived table, after a result that has its settings


class Layout(NamedTuple):
    x: str | None
    panels: dict[str, list[Result]]  # by title


def shown_value(result: Result, name: str) -> Any:
    """None for a setting that its link lacks, though the column has 0."""
    value = result.place.get(CONVERTED_FROM.get(name, name))
    return result.row[name] if name in CONVERTED_FROM and value is not None else value


def shown_name(results: Sequence[Result], name: str) -> str:
    if name == "snr_db" and all(result.is_by_osnr for result in results):
        return "osnr_db"
    return USERS_UNITS.get(name, name)


def _values(results: Sequence[Result], name: str) -> set[Any]:
    return {shown_value(result, name) for result in results}


def varying(results: Sequence[Result], without: str | None = None) -> list[str]:
    """A setting that differs only between runs is what an overlay compares, and so is no axis."""
    runs = defaultdict(list)
    for result in results:
        runs[result.run].append(result)
    places = {tuple(result.point.settings): result for result in results}.values()
    names = dict.fromkeys([*PREFERRED_AXES, *(name for result in places for name in result.place)])
    return [
        shown_name(results, name)
        for name in names
        if name != without
        if any(len(_values(run, name)) > 1 for run in runs.values())
        or (name in PREFERRED_AXES and len(_values(results, name) - {None}) > 1)
    ]


def always_stated(results: Sequence[Result]) -> list[str]:
    """The settings without which no figure of these can be read."""
    has_waveform = any(result.place["mean_dgd"] is not None for result in results)
    return [shown_name(results, name) for name in (*PREFERRED_AXES, *["mean_dgd"] * has_waveform)]


def _stated_value(result: Result, name: str) -> Any:
    """A solved SNR is stated too."""
    return result.row[name] if name == "snr_db" else shown_value(result, name)


def setting_text(result: Result, name: str) -> str:
    """In few words, for a table's heading."""
    value, mean_pdl_db = _stated_value(result, name), result.row["mean_pdl_db"]
    if name == "segment_pdl_db" and mean_pdl_db is not None:
        return f"PDL {mean_pdl_db:.1f} dB" if value else "no PDL"
    if name == "mean_dgd_ps" and value is None:
        return "memoryless link"
    if name == "mean_dgd_ps" and value:
        return f"DGD {number(value)} ps ({result.row['mean_dgd']:.2g} T)"
    return NAMES.get(name, name.removeprefix("all.") + " {}").format(number(value))


def _title(results: Sequence[Result], names: Sequence[str], left_out: Sequence[str | None]) -> str:
    first, parts = results[0], []
    for name in dict.fromkeys([*names, *always_stated(results)]):
        if name in left_out or len({_stated_value(result, name) for result in results}) > 1:
            continue
        value, mean_pdl_db = _stated_value(first, name), first.row["mean_pdl_db"]
        if name == "segment_pdl_db" and value and mean_pdl_db is not None:
            each = "" if isinstance(value, str) else f" ({value:g} dB/segment)"
            parts.append(f"ρ̄ = {mean_pdl_db:.1f} dB{each}")
        else:
            parts.append(setting_text(first, name))
    return ", ".join(parts)


def lay_out(
    results: Sequence[Result], with_axis: bool = True, without: str | None = None
) -> Layout:
    """Rows that were added near crossings join the panels of those that were asked for.

    `without` is a setting to pass over, as a crossing has used it up.
    """
    everything, results = results, [r for r in results if not r.series.added] or results
    names, snr = varying(results, without), shown_name(results, "snr_db")
    numeric = [
        name
        for name in names
        if all(isinstance(value, Real) and math.isfinite(value) for value in _values(results, name))
    ]
    if snr in numeric and results[0].rate == "ber":
        numeric = [snr]  # the axis along which the target is located
    x = max(numeric * with_axis, key=lambda name: len(_values(results, name)), default=None)
    others = [name for name in names if name != x]
    groups = defaultdict(list)
    for result in results:
        groups[tuple(shown_value(result, name) for name in others)].append(result)
    for result in everything if len(everything) > len(results) else []:
        if result.series.added:
            groups.get(tuple(shown_value(result, name) for name in others), []).append(result)
    panels: dict[str, list[Result]] = {}
    for key in sorted(
        groups, key=lambda key: [(0, v) if isinstance(v, Real) else (1, 0) for v in key]
    ):
        title = _title(groups[key], others, [x, without and shown_name(results, without)])
        panels[f"{title} [{len(panels) + 1}]" if title in panels else title] = groups[key]
    return Layout(x, panels)


def located(results: Sequence[Result], rows: Sequence[Row]) -> list[Placed]:
    """Those of `rows` that rest on these results, each with one of them."""
    firsts = {}
    for result in reversed(results):
        for snr_db in (result.row["snr_db"], None):
            firsts[result.run, result.row["point"], result.row["tracker"], snr_db] = result
    keys = [(row.get("run", ""), row["point"], row["tracker"], row.get("snr_db")) for row in rows]
    return [(firsts[key], row) for key, row in zip(keys, rows, strict=True) if key in firsts]


def by_curve(results: Sequence[Result]) -> dict[tuple[str, str], list[Result]]:
    """By run and tracker."""
    curves = defaultdict(list)
    for result in results:
        curves[result.run, result.row["tracker"]].append(result)
    return curves
