"""What the figures of a run share: the axes' labels and scales, titles, and the trackers' looks."""

import string
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchpol.report.caveats import FALSE_LOCK_MARK, may_hide_false_locks
from torchpol.report.layout import by_curve
from torchpol.report.style import literal, look_of, title_of
from torchpol.results.rows import Result, Row

AXIS_LABELS = {
    "drift": r"drift $\Delta p_\mathrm{tot} \cdot T$",
    "snr_db": "SNR (dB)",
    "osnr_db": "OSNR (dB in 0.1 nm)",
    "segment_pdl_db": "PDL per segment (dB)",
    "phase_noise": "laser linewidth × symbol time",
    "rotation_mrad_s": "rotation (Mrad/s)",
    "mean_dgd_ps": "mean DGD (ps)",
    "dispersion_ps_nm": "dispersion (ps/nm)",
    "carrier_offset_hz": "carrier offset (Hz)",
    "operations_per_symbol": "operations per symbol",
    "delay": "feedback delay (symbols)",
    "ber": "BER",
    "ser": "SER",
    "ser_locked": "SER in blocks that are not lost",
    "lost_share": "share lost",
}
MAX_PANELS = 24


def axis_label(name: str) -> str:
    name = name.removeprefix("all.")
    return AXIS_LABELS.get(name, literal(name))


def marked_name(name: str, rows: Iterable[Row]) -> str:
    return f"{name} {FALSE_LOCK_MARK}" if any(map(may_hide_false_locks, rows)) else name


def looks_of(
    results: Sequence[Result], of_ser: bool = True
) -> dict[tuple[str, str], dict[str, Any]]:
    used: dict[str, int] = defaultdict(int)
    looks = {}
    for (run, label), curve in by_curve(results).items():
        spec = curve[0].series.tracker
        name = literal(f"{title_of(spec)} ({run})" if run else title_of(spec))
        name = marked_name(name, (result.row for result in curve)) if of_ser else name
        looks[run, label] = look_of(spec.algorithm, used[spec.algorithm]) | {"label": name}
        used[spec.algorithm] += 1
    return looks


def scale_x(axes: Axes, name: str, values: Sequence[float]) -> None:
    positive = [value for value in values if value > 0]
    is_wide = min(values) >= 0 and bool(positive) and max(positive) > 20 * min(positive)
    if name in ("snr_db", "osnr_db"):
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    elif name == "drift" or (is_wide and not name.endswith("_db")):
        if min(values) > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=min(positive), linscale=0.6)


def set_titles(axes: Sequence[Axes], titles: Sequence[str]) -> None:
    for letter, panel, title in zip(string.ascii_lowercase, axes, titles, strict=False):
        lines = title if len(title) < 40 or len(axes) == 1 else "\n".join(title.rsplit(", ", 1))
        panel.set_title(literal(f"({letter}) {lines}" if len(axes) > 1 else lines))
