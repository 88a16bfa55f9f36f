import re
import shlex
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from support import SMALL, read_rows, theoretical_ser
from torchpol.report.figures import experiment_figures
from torchpol.report.tables import csv_text
from torchpol.results.loading import load_results
from torchpol.runs.store import Store
from torchpol.trackers.catalog import CATALOG

COLUMNS = (
    "tracker drift segment_pdl_db snr_db trajectories symbols errors counted ser ser_low ser_high"
)


def test_a_sweep_gives_one_folder_with_everything(cli):
    axes = ["channel.drift=1e-6,1e-4", "channel.segment_pdl_db=0.25,0.7", "snr_db=17,19"]
    output = cli("-m", *axes, "trackers=[sw_ls,ls_ddlms]", *SMALL)
    (folder,) = Path("outputs").iterdir()
    rows = read_rows(folder / "results.csv")
    assert len(rows) == 16
    assert list(rows[0])[:11] == COLUMNS.split()
    for row in rows:
        assert (
            float(row["ser_low"])
            < int(row["errors"]) / int(row["counted"])
            < float(row["ser_high"])
        )
        assert bool(row["step_size"]) == (row["tracker"] == "ls_ddlms")
    for name in ("custom.png", "custom.pdf", "config.yaml", "versions.json", "tolerance.csv"):
        assert (folder / name).stat().st_size > 50
    assert f"--logdir {folder}/tensorboard" in output.out
    assert "100%" in output.err

    runs = sorted((folder / "tensorboard" / "custom").iterdir())
    events = EventAccumulator(str(runs[0])).Reload()
    assert len(runs) == 8
    convergence = events.Scalars("ser/sw_ls")
    assert [event.step for event in convergence] == [8, 10, 13, 16]
    assert min(abs(convergence[-1].value / float(row["ser"]) - 1) for row in rows) < 1e-6
    assert events.Scalars("pdl_db/over_symbols")[0].value > 0
    assert {"constellation_before/received", "constellation_after/sw_ls"} < set(
        events.Tags()["images"]
    )
    assert events.PluginTagToContent("hparams")
    assert EventAccumulator(str(folder / "tensorboard/figures")).Reload().Images("charts/custom")

    page = (folder / "report.html").read_text(encoding="utf-8")
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    command = shlex.split(unescape(re.search(r"<pre>(.*?)</pre>", page)[1]))
    cli(*command[3:], "out=again")
    assert read_rows("again/results.csv") == rows


def test_penalty_and_outage_have_their_known_values(cli):
    settings = [
        "trackers=[known_ml,known_zf,sw_ls]",
        "snr_db=[14,16,17,18,18.25,18.5,19,20]",
        "channel.segments=1",
    ]
    cli(*settings, "symbols=10160", "trajectories=64", "out=run")
    penalties = {row["tracker"]: row for row in read_rows("run/penalty.csv")}
    exact = brentq(lambda snr_db: theoretical_ser(4, snr_db) - 1e-3, 10, 30)
    low, high = (float(penalties["known_ml"][f"required_snr_db_{end}"]) for end in ("low", "high"))
    assert low - 0.03 < exact < high + 0.03 < low + 0.3
    assert abs(float(penalties["known_zf"]["penalty_db_high"])) < 0.01
    assert 0.1 < float(penalties["sw_ls"]["penalty_db_low"]) < 0.7
    outages = [
        row["outage"] for row in read_rows("run/results.csv") if row["tracker"] == "known_ml"
    ]
    assert outages[0] == "1.0"
    assert outages[-1] == "0.0"


def test_rows_stop_at_the_precision_or_at_the_cap(cli):
    settings = ["trackers=[known_zf]", "snr_db=[10,17,24]", "symbols=1016", "precision=0.05"]
    cli(*settings, "trajectories=1000", "out=run")
    easy, middle, hard = read_rows("run/results.csv")
    assert (easy["trajectories"], easy["stop_reason"]) == ("64", "precision")
    assert (hard["trajectories"], hard["stop_reason"], hard["errors"]) == ("1000", "cap", "0")
    assert middle["stop_reason"] == "precision"
    assert (
        0.06 < (float(middle["ser_high"]) - float(middle["ser_low"])) / float(middle["ser"]) <= 0.1
    )
    cli(*settings, "trajectories=1000", "batch=7", "out=other")
    assert read_rows("other/results.csv") == [easy, middle, hard]


def test_no_zero_is_drawn_on_a_log_axis(cli):
    cli("-m", "channel.drift=0,1e-6,1e-5", "snr_db=inf", "trackers=[known_ml]", *SMALL, "out=run")
    (axes,) = experiment_figures(load_results(Store(Path("run"))), "custom")["custom"].axes
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    assert np.isfinite(drawn).sum() == 3
    assert np.nanmin(drawn) > axes.get_ylim()[0] > 0
    assert (axes.get_xscale(), axes.get_yscale()) == ("symlog", "log")


def test_every_tracker_has_a_marker_of_its_own():
    assert len({entry.look[1] for entry in CATALOG.values()}) == len(CATALOG)


def test_report_redraws_and_overlays_and_keeps_text_as_text(cli):
    odd = "=a<b>$\\x$"
    cli(*SMALL, "trackers=[{name:sw_ls,label:'x <i>$\\y$'}]", f"out={odd}")
    cli(*SMALL, "window=12", "out=short")
    before = Path("short/results.csv").read_text()
    Path("short/results.csv").unlink()
    cli("report", "short")
    assert Path("short/results.csv").read_text() == before
    cli("report", odd, "short", "--out", "both")
    assert [row["run"] for row in read_rows("both/results.csv")] == [f"'{odd}", "short", "short"]
    page = Path("both/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "x &lt;i&gt;" in page
    assert "already holds" in cli("report", odd, "short", "--out", "short", status=2).err
    assert csv_text([{"a": -1.5, "b": "-x"}]) == "a,b\n-1.5,'-x\n"


def test_errors_over_time_rise_in_a_burst(cli):
    burst = "channel.bursts=[{start:2032,stop:3048,drift:1e-3}]"
    cli(burst, "timeline=true", "trackers=[sw_ls]", "symbols=5080", "trajectories=16", "out=run")
    sers = [float(row["ser"]) for row in read_rows("run/timeline.csv")]
    assert max(sers[0], sers[4]) < 0.1 < 0.5 < sers[2]
    assert Path("run/custom_ser.pdf").exists()


@pytest.mark.slow
def test_modes_run_from_the_command_line(cli):
    cli("+experiment=modes", "scale=smoke", "channel.drift=1e-6", "channel.modes=2,4", "out=run")
    rows = read_rows("run/results.csv")
    assert {(row["modes"], row["engine"]) for row in rows} == {
        ("2", "fused cpu"),
        ("4", "fused cpu"),
    }


@pytest.mark.parametrize("tracker", ["ls_ddlms", "dd_czegledi"])
def test_replay_regenerates_the_worst_trajectory(cli, tracker):
    settings = [f"trackers=[{tracker},known_ml]", "channel.segment_pdl_db=0.2", "warmup=1000"]
    cli("-m", "channel.drift=1e-6,5e-5", *settings, *SMALL, "out=run")
    assert "2 points match" in cli("replay", "run", status=2).err
    row = read_rows("run/results.csv")[2]
    output = cli("replay", "run", "--point", row["point"], "--out", "replayed").out
    assert f"Trajectory {row['worst_trajectory']} " in output
    replayed = read_rows("replayed/results.csv")[0]
    assert replayed["ser"] == row["ser_worst"]
    assert replayed["errors"] == replayed["stored_errors"]
    assert np.load(f"replayed/{tracker}.npz")["equalized"].shape == (2, 2032)
    assert (
        "from 0 to 15" in cli("replay", "run", "--drift", "1e-6", "--trajectory", 16, status=2).err
    )


def test_a_dry_run_estimates_and_leaves_nothing(cli):
    output = cli("-m", "channel.drift=1e-6,1e-5", "scale=paper", "dry_run=true").out
    assert re.search(
        r"points: +2,.*symbols: 2e\+10.*memory: .* GB.*time: .*\d:\d\d:\d\d", output, re.DOTALL
    )
    assert not list(Path().iterdir())


def test_only_a_long_runs_estimate_mentions_the_staggered_walk(cli, monkeypatch):
    def seconds_per_work(pool, family, record):
        return {"exact": 1e-8, "staggered": 5e-9}[record.link.channel.walk], 0

    monkeypatch.setattr("torchpol.cli.dry_run._seconds_per_work", seconds_per_work)
    long = ["dry_run=true", "scale=paper"]  # 10¹⁰ symbols, through the link and two trackers
    assert re.search(r"0:20:00 .*\n +or 0:10:00 .*channel.walk=staggered", cli(*long).out)
    assert "staggered" not in cli(*long, "channel.walk=staggered").out
    assert "staggered" not in cli("dry_run=true").out


def test_bench_verifies_and_times(cli):
    assert re.search(r"sw_ls +ok +[\d.]+ +[\d.]+", cli("bench", "--trackers", "sw_ls").out)
