from pathlib import Path

import pytest
from scipy.optimize import brentq

from support import read_rows, theoretical_ser
from torchpol.cli.compose import compose_sweep
from torchpol.cli.progress import Monitor
from torchpol.runs import runner
from torchpol.runs.store import Store

pytestmark = pytest.mark.usefixtures("no_pictures")

DRIFTS = ["-m", "channel.drift=1e-6,1e-5,3e-4,1e-3", "symbols=2032", "trajectories=64"]
DRIFTS += ["trackers=[sw_ls,{name:sw_ls,stride:3},known_ml]", "tolerance_ser=0.05"]
REFINED = [*DRIFTS, "refine=drift"]


def added_rows(folder):
    return [row for row in read_rows(f"{folder}/results.csv") if row["added"] == "True"]


def tables(folder):
    return [read_rows(f"{folder}/{name}.csv") for name in ("results", "tolerance")]


def test_the_required_snr_is_refined_to_the_exact_one(cli):
    settings = ["trackers=[known_zf]", "snr_db=[10,22]", "channel.segments=1", "symbols=10160"]
    cli(*settings, "refine=snr_db", "out=run")
    (row,) = read_rows("run/penalty.csv")
    low, high = (float(row[f"required_snr_db_{end}"]) for end in ("low", "high"))
    assert low < brentq(lambda snr_db: theoretical_ser(4, snr_db) - 1e-3, 10, 30) < high < low + 0.1
    assert 3 <= len(added_rows("run")) <= 6


def test_points_are_added_only_where_and_for_whom_they_are_needed(cli):
    cli(*DRIFTS, "out=plain")
    assert len(read_rows("plain/results.csv")) == 12
    output = cli(*REFINED, "out=run")
    added = added_rows("run")
    assert read_rows("run/results.csv")[:12] == read_rows("plain/results.csv")
    assert {row["algorithm"] for row in added} == {"sw_ls"}
    assert all(1e-5 < float(row["drift"]) < 3e-4 for row in added)
    assert len({row["drift"] for row in added}) < len(added) <= 12
    assert len(output.out.partition("SER at")[2].partition("\n\n")[0].splitlines()) == 2 + 4
    assert f"with {len(added)} more rows" in output.out
    assert "100%" in output.err.splitlines()[-1]
    logged = [path.name for path in Path("run/tensorboard/custom").iterdir()]
    assert all(any(row["point"] in name for name in logged) for row in added)

    drifts = ",".join(f"{6e-5 * 1.05**step:.3g}" for step in range(12))
    cli(*DRIFTS, f"channel.drift={drifts}", "trackers=[sw_ls]", "out=dense")
    coarse, refined, dense = (
        float(read_rows(f"{name}/tolerance.csv")[0]["drift_tolerance"])
        for name in ("plain", "run", "dense")
    )
    assert refined == pytest.approx(dense, rel=0.03)
    assert coarse < 0.9 * dense


def test_an_interrupted_run_says_so_and_ends_as_an_undisturbed_one(cli, monkeypatch):
    cli(*REFINED, "out=whole")
    run = runner.Runner.run

    def interrupted(rounds, is_finished):
        def stand_in(self, shares):
            is_last = len(Store(Path("run")).requests()) == rounds
            if is_finished or not is_last:
                run(self, shares)
            if is_last:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(runner.Runner, "run", stand_in)
            cli(*REFINED, "batch=7", "out=run", status=130)

    interrupted(1, is_finished=True)
    for command in ("status", "report"):
        assert "2 or more rows near crossings are still to be added" in cli(command, "run").out
    interrupted(4, is_finished=False)
    assert "0 of 64, 2 rows added" in cli("status", "run").out
    cli(*REFINED, "threads=2", "out=run")
    assert tables("run") == tables("whole")
    assert "Partial" not in cli("status", "run").out
    stored = set(Path("run/store/blocks").rglob("*"))
    assert "symbols: 0 still" in cli(*REFINED, "dry_run=true", "out=run").out
    cli(*REFINED, "out=run")
    assert set(Path("run/store/blocks").rglob("*")) == stored


def test_added_points_grow_with_the_run_and_other_trackers_are_left_alone(cli):
    cli(*DRIFTS, "trackers=[{name:sw_ls,stride:3}]", "out=run")
    cli(*REFINED, "trackers=[sw_ls]", "trajectories=32", "out=run")
    before = {row["drift"] for row in added_rows("run")}
    assert "Partial" not in cli(*REFINED, "trackers=[sw_ls]", "out=run").out
    assert {(row["tracker"], row["trajectories"]) for row in added_rows("run")} == {("sw_ls", "64")}
    assert before <= {row["drift"] for row in added_rows("run")}


def test_added_rows_make_no_curves_along_the_other_axis(cli):
    cli(*REFINED, "trackers=[sw_ls]", "snr_db=[18,18.1]", "out=run")
    assert added_rows("run")
    assert len(read_rows("run/penalty.csv")) == 4


def test_the_estimates_allow_for_added_points(cli, monkeypatch):
    plain, refined = (cli(*each, "dry_run=true").out for each in (DRIFTS, REFINED))
    assert "symbols: 5.2e+05" in plain
    assert "roughly 3 more rows" in refined
    assert "symbols: 9.1e+05" in refined
    shares, add_points = [], Monitor.add_points

    def spy(self, *arguments):
        shares.append(self._bar.n / self._bar.total)
        add_points(self, *arguments)

    monkeypatch.setattr(Monitor, "add_points", spy)
    cli(*REFINED)
    assert 0.4 < shares[0] < 0.8


@pytest.mark.parametrize(
    ("command", "axis"),
    [
        ("+experiment=pdl_sweep channel.segment_pdl_db=0.7 snr_db=19", "drift"),
        ("+experiment=pdl_sweep channel.drift=1e-6,1e-5", None),
        ("+experiment=pdl_sweep channel.linewidth_hz=1e5,1e6", None),
        ("+experiment=pdl_sweep channel.drift=1e-6,1e-5 refine=drift", "drift"),
        ("+experiment=pdl_sweep scale=smoke", None),
        ("+experiment=pdl_sweep scale=smoke refine=drift", "drift"),
        ("+experiment=pdl_sweep refine=null", None),
        ("+experiment=snr_sweep channel.drift=1e-6", "snr_db"),
        ("+experiment=snr_sweep snr_db=[17,19]", None),
    ],
)
def test_an_experiment_refines_unless_the_command_names_the_values(command, axis):
    assert {config.refine for config in compose_sweep(command.split(), False, []).configs} == {axis}


@pytest.mark.parametrize(("setting", "named"), [("refine=true", "drift"), ("refine_to=0", "0.001")])
def test_bad_settings_are_refused(cli, setting, named):
    assert named in cli(setting, status=2).err


@pytest.mark.slow
def test_a_launcher_adds_the_same_points(cli):
    cli(*REFINED, "refine_to=0.5", "out=here")
    cli(*REFINED, "refine_to=0.5", "hydra/launcher=submitit_local", "workers=2", "out=jobs")
    assert len(Store(Path("jobs")).requests()) > 2
    assert tables("jobs") == tables("here")
