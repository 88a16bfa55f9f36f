"""No encoding ends a command, and no library's warning reaches its user."""

import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import torchpol
from support import SMALL, read_rows
from torchpol.cli.encoding import survive_any_encoding
from torchpol.cli.main import main

DIVERGING = """
import torchpol

class Diverging(torchpol.Tracker):
    window = stride = 127
    pilot_aided = False

    def start(self, channel):
        return channel

    def update(self, weights, window):
        y = weights @ window.received
        return weights * (1e12 + 1e12j), torchpol.Output(y, window.decide(y), weights)
"""


def redirect(monkeypatch, encoding):
    written = io.BytesIO()
    for name in ("stdout", "stderr"):
        stream = io.TextIOWrapper(written, encoding, write_through=True)
        monkeypatch.setattr(sys, name, stream)
    return written


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("cp1252", b"\xb15% <= 10^-4 rho \\u5149 \xff"),
        ("ascii", b"+/-5% <= 10^-4 rho \\u5149 \xff"),
        ("utf-8", "±5% ≤ 10⁻⁴ ρ 光 ".encode() + b"\xff"),
    ],
)
def test_what_an_encoding_lacks_is_spelled_out(monkeypatch, encoding, expected):
    written = redirect(monkeypatch, encoding)
    survive_any_encoding()
    print("±5% ≤ 10⁻⁴ ρ 光", os.fsdecode(b"\xff"), end="")
    assert written.getvalue() == expected


def test_a_run_ends_well_with_its_output_in_cp1252(monkeypatch, tmp_path):
    monkeypatch.setattr("torchpol.report.run_report.experiment_figures", lambda *_: {})
    written = redirect(monkeypatch, "cp1252")
    assert main([*SMALL, "snr_db=30", f"out={tmp_path}/光"]) == 0
    assert b"\\u5149/results.csv" in written.getvalue()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    "commands",
    [
        ["track a.npz --trackers diverging.Diverging sw_kabsch out=shown"],
        ["track a.npz --trackers rde diverging.Diverging --step-size 0.9 --sent none out=shown"],
        [
            "trackers=[diverging.Diverging] symbols=4064 warmup=1016 trajectories=2 out=run",
            "replay run out=shown",
        ],
    ],
    ids=["sent", "blind", "replay"],
)
def test_a_diverged_tracker_is_out_of_lock_and_draws_no_warning(cli, monkeypatch, commands):
    monkeypatch.setattr("torchpol.report.style.SETTINGS", {"savefig.dpi": 30})
    Path("diverging.py").write_text(DIVERGING)
    signal = torchpol.simulate(torchpol.Channel(1e-7), snr_db=18, symbols=4064, blind=True)
    np.savez("a.npz", rx=signal.received[0].numpy(), tx=signal.sent[0].numpy())
    for command in commands:
        cli(*command.split())
    assert read_rows("shown/results.csv")[0]["locked"] == "False"
