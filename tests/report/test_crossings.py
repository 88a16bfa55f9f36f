"""Drift tolerance and SNR penalty, drawn and tabulated against a sweep's second axis."""

import re
from pathlib import Path

import numpy as np
import pytest

from support import read_rows
from torchpol.report.figures import experiment_figures
from torchpol.results.loading import load_results
from torchpol.runs.store import Store

pytestmark = pytest.mark.usefixtures("no_pictures")

SIZES = ["-m", "symbols=2032", "trajectories=16", "channel.segments=1", "out=run"]
DRIFTS = [*SIZES, "channel.drift=1e-6,3e-5,1e-3", "tolerance_ser=0.05"]


def figures():
    return experiment_figures(load_results(Store(Path("run"))), "custom")


def drawn(figure, label):
    (axes,) = figure.axes
    (line,) = (line for line in axes.lines if line.get_label().startswith(label))
    return np.asarray(line.get_xdata()).tolist(), np.asarray(line.get_ydata()).tolist()


def first_table(shown):
    return [re.split(r"\s{2,}", line) for line in shown.split("\n\n")[1].splitlines()]


def numbers(cell):
    return [float(each) for each in re.findall(r"-?[\d.]+", cell)]


def column(rows, name):
    return [float(row[name]) for row in rows]


def test_tolerance_is_drawn_and_tabulated_against_a_setting(cli):
    shown = cli(*DRIFTS, "pilots=32,16", "trackers=[sw_ls,known_zf]").out
    rows = read_rows("run/tolerance.csv")[::2]
    assert column(rows, "pilots") == [32, 16]
    assert column(read_rows("run/comparisons.csv"), "pilots") == [32, 16] * 3
    figure = figures()["custom_tolerance"]
    assert drawn(figure, "SW-LS") == ([16, 32], column(rows, "drift_tolerance")[::-1])
    assert len(figure.legends[0].texts) == 1  # the known channel never crosses
    title, header, tracked, known = first_table(shown)
    assert title[0].startswith("Drift tolerance in MHz of polarization linewidth, at SER 0.05, 28")
    assert (header, tracked[0]) == (["", "pilots 32", "pilots 16"], "SW-LS")
    assert known == ["ZF, known H", "above 28", "above 28"]
    for cell, row in zip(tracked[1:], rows, strict=True):
        drifts = [float(row[f"drift_tolerance{end}"]) for end in ("", "_low", "_high")]
        assert numbers(cell) == pytest.approx([28e3 * drift for drift in drifts], rel=5e-3)
    page = Path("run/report.html").read_text("utf-8")
    assert page.index(tracked[1]) < page.index("SER at") < page.index("To reproduce")


@pytest.mark.slow
def test_tolerance_is_drawn_against_an_option_and_against_cost(cli):
    cli(*DRIFTS, "trackers=[{name:sw_ls,stride:[3,6]},smoother]")
    *family, other = read_rows("run/tolerance.csv")
    tolerances, shown = column(family, "drift_tolerance"), figures()
    assert column(family, "option.stride") == [3, 6]
    assert drawn(shown["custom_tolerance_stride"], "SW-LS") == ([3, 6], tolerances)
    level = drawn(shown["custom_tolerance_stride"], "Smoother")[1]
    assert level == [float(other["drift_tolerance"])] * 2
    costs = column(family, "operations_per_symbol")
    assert drawn(shown["custom_tolerance_cost"], "SW-LS") == (costs[::-1], tolerances[::-1])


@pytest.mark.slow
def test_trackers_whose_steps_follow_their_delay_are_one_line(cli):
    tuning = ["tuning.trajectories=8", "tuning.symbols=1016"]
    cli(*DRIFTS, *tuning, "trackers=[{name:ls_ddlms,block:16,delay:[0,64]}]")
    prompt, late = column(read_rows("run/tolerance.csv"), "drift_tolerance")
    assert late < prompt / 2
    assert drawn(figures()["custom_tolerance_delay"], "LS-DDLMS") == ([0, 64], [prompt, late])


def test_a_penalty_is_drawn_against_rotation_up_to_where_the_tracker_fails(cli):
    link = ["channel.rotation_mrad_s=1,30,3000", "osnr_db=[15,17,19,21]", "target_ber=1e-2"]
    text = cli(*SIZES, *link, "trackers=[sw_ls,known_zf]").out
    rows = read_rows("run/penalty.csv")[::2]
    assert column(rows, "rotation_mrad_s") == [1, 30, 3000]
    title, header, tracked, known = first_table(text)
    assert title[0].startswith("OSNR penalty in dB against the known channel, at BER 0.01")
    assert (header[3], tracked[3]) == ("3000 Mrad/s", "not reached")
    assert numbers(tracked[2])[0] == round(float(rows[1]["penalty_db"]), 2)
    required = float(read_rows("run/penalty.csv")[1]["required_osnr_db"])
    assert known[1].startswith(f"needs {required:.2f} [")
    shown = figures()
    rotations, penalties = drawn(shown["custom_penalty"], "SW-LS")
    assert (rotations, penalties[:2]) == ([1, 30, 3000], column(rows, "penalty_db")[:2])
    assert rows[2]["penalty_db"] == "inf"
    (axes,) = shown["custom_penalty"].axes
    marks = [line.get_xdata().tolist() for line in axes.lines if line.get_marker() == "^"]
    assert marks == [[3000]]
    assert axes.get_ylabel() == "OSNR penalty at BER 0.01 (dB)"
    bers = column(read_rows("run/results.csv")[:8:2], "ber")
    assert shown["custom"].axes[0].lines[0].get_xydata().T.tolist() == [[15, 17, 19, 21], bers]


@pytest.mark.slow
def test_a_penalty_on_the_waveform_link_is_against_its_own_reference_and_in_picoseconds(cli):
    link = ["channel.mean_dgd_ps=0,5,10", "snr_db=[12,15,18]", "target_ser=0.1", "training=0"]
    text = cli(*SIZES, *link, "trackers=[sw_ls,known_zf,known_mmse]").out
    _, header, *lines = first_table(text)
    assert header == ["", "DGD 0 ps", "DGD 5 ps (0.14 T)", "DGD 10 ps (0.28 T)"]
    assert {row["reference"] for row in read_rows("run/penalty.csv")} == {"known_mmse"}
    dgds, penalties = drawn(figures()["custom_penalty"], "SW-LS")
    assert dgds == [0, 5, 10]
    assert penalties[0] + 0.1 < penalties[1] == pytest.approx(numbers(lines[0][2])[0], abs=0.01)
