import errno
import json
import shutil
from pathlib import Path

import pytest

from support import DATA, SMALL, read_rows
from torchpol.montecarlo import pool
from torchpol.runs import store

RUN = [*SMALL, "channel.drift=1e-5", "trackers=[sw_ls,ls_ddlms]"]


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("torchpol.report.run_report.experiment_figures", lambda *_: {})


@pytest.fixture
def computed(monkeypatch):
    """Collects the drift, tracker and index of each trajectory that is counted."""
    done, run_batch = [], pool.run_batch

    def spy(record, receivers, trajectories, *rest):
        kinds = [type(receiver.tracker).__name__ for receiver in receivers]
        kinds = kinds if record.link.seed == 0 else ["tuning"]
        done.extend(
            (record.link.channel.drift, kind, index) for kind in kinds for index in trajectories
        )
        return run_batch(record, receivers, trajectories, *rest)

    monkeypatch.setattr(pool, "run_batch", spy)
    return done


def blocks_of(folder):
    return sorted(Path(folder).glob("store/blocks/*/*.npz"))


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_only_what_is_missing_is_computed(cli, computed):
    def added(*arguments):
        computed.clear()
        cli(*RUN, *arguments, "out=run")
        return sorted(computed)

    added()
    assert added() == []
    more = [(1e-5, kind, index) for kind in ("LsDdlms", "SwLs") for index in range(16, 21)]
    assert added("trajectories=21") == more
    assert added("trackers=[known_ml]", "trajectories=21") == [
        (1e-5, "KnownMl", n) for n in range(21)
    ]
    assert {drift for drift, *_ in added("-m", "channel.drift=1e-5,1e-6", "trajectories=21")} == {
        1e-6
    }
    cli(*RUN, "trackers=[sw_ls,ls_ddlms,known_ml]", "trajectories=21", "out=fresh")
    assert read_rows("run/results.csv")[:3] == read_rows("fresh/results.csv")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("symbols=3048", "symbols is 2032 there and 3048 here"),
        ("seed=4", "seed is 0 there and 4 here"),
        ("window=12", "window is None there and 12 here"),
        ("trackers=[{name:sw_ls,stride:3,label:sw_ls}]", "sw_ls's options"),
        ("+experiment=pdl_sweep", "the experiment is custom there and pdl_sweep here"),
    ],
)
def test_a_different_experiment_is_refused_and_nothing_is_touched(cli, change, named):
    cli(*RUN, "out=run")
    before = snapshot("run")
    assert named in cli(*RUN, change, "out=run", status=2).err
    assert snapshot("run") == before


def test_someone_elses_files_are_not_overwritten(cli):
    Path("results.csv").write_text("mine")
    assert "already holds results.csv" in cli(*RUN, "out=.", status=2).err
    assert "is a file" in cli(*RUN, "out=results.csv", status=2).err
    assert Path("results.csv").read_text() == "mine"


@pytest.mark.parametrize("pattern", ["blocks/*/*.npz", "steps/*.json", "requests/*.json"])
@pytest.mark.parametrize("harm", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"7" + b[-8:]])
def test_a_damaged_file_is_reported_and_computed_again(cli, caplog, pattern, harm):
    cli(*RUN, "out=run")
    wanted, (victim,) = read_rows("run/results.csv"), Path("run/store").glob(pattern)
    victim.write_bytes(harm(victim.read_bytes()))
    cli(*RUN, "out=run")
    assert f"{victim} is damaged" in caplog.text
    assert read_rows("run/results.csv") == wanted


def test_overlapping_blocks_count_once(cli):
    cli(*RUN, "out=short")
    cli(*RUN, "trajectories=24", "out=long")
    wanted = read_rows("long/results.csv")
    shutil.copy(blocks_of("short")[0], blocks_of("long")[0].parent)
    cli("report", "long")
    assert len(blocks_of("long")) == 2
    assert read_rows("long/results.csv") == wanted


def test_a_full_disk_loses_nothing_that_was_stored(cli, monkeypatch):
    cli(*RUN, "trajectories=64", "out=undisturbed")
    with monkeypatch.context() as patch:
        patch.setattr("torchpol.runs.runner.COMMIT_SECONDS", 0)

        def fsync(descriptor):
            if len(blocks_of("run")) == 2:
                raise OSError(errno.ENOSPC, "No space left on device")

        patch.setattr("os.fsync", fsync)
        error = cli(*RUN, "trajectories=64", "batch=8", "out=run", status=1).err
    assert "No space left on device. What was stored is safe" in error
    assert not list(Path("run").rglob("*.tmp"))
    assert "16 of 64" in cli("status", "run").out
    assert "Partial: 0 of 2" in cli("report", "run").out
    cli(*RUN, "trajectories=64", "out=run")
    assert read_rows("run/results.csv") == read_rows("undisturbed/results.csv")
    assert "1 of 1 points are done, 100%" in cli("status", "run").out


def test_a_later_format_is_refused_untouched(cli):
    cli(*RUN, "out=run")
    (request,) = Path("run/store/requests").iterdir()
    request.write_text(json.dumps({"format": store.FORMAT + 1}))
    assert "Upgrade torchpol" in cli(*RUN, "out=run", status=2).err
    assert request.exists()


def test_a_format_1_store_opens_whole_and_its_command_finds_nothing_to_do(cli, computed):
    shutil.copytree(DATA / "format-1", "run")
    wanted = read_rows("run/results.csv")
    cli("report", "run")
    for found, row in zip(read_rows("run/results.csv"), wanted, strict=True):
        for name in (
            "tracker",
            "snr_db",
            "trajectories",
            "errors",
            "counted",
            "step_size",
            "point",
        ):
            assert found[name] == row[name]
        assert set(row) <= set(found)
        # Its counts settle the SER in lock only where no block was lost.
        assert found["ser_locked"] == (row["ser"] if row["lost_share"] == "0.0" else "")
    (request,) = store.Store(Path("run")).requests().values()
    cli(*request.command[3:], "out=run")
    assert computed == []
    cli("replay", "run", "--out", "replayed")
    for row in read_rows("replayed/results.csv"):
        assert abs(int(row["errors"]) - int(row["stored_errors"])) <= 1


def test_a_format_1_store_is_extended_and_says_what_it_lacks(cli):
    shutil.copytree(DATA / "format-1", "run")
    (request,) = store.Store(Path("run")).requests().values()
    stored, timeline = snapshot("run/store"), {}
    for folder in ("fresh", "run"):
        output = cli(*request.command[3:], "trajectories=24", f"out={folder}").out
        assert ("ser_locked is left empty" in output) == (folder == "run")
        timeline[folder] = [float(row["ser"]) for row in read_rows(f"{folder}/timeline.csv")]
    assert stored.items() <= snapshot("run/store").items()
    assert timeline["run"] == pytest.approx(timeline["fresh"], rel=0.05)
    for found, fresh in zip(
        *(read_rows(f"{f}/results.csv") for f in ("run", "fresh")), strict=True
    ):
        assert found["trajectories"] == "24"
        assert int(found["errors"]) == pytest.approx(int(fresh["errors"]), rel=0.02)
        assert fresh["ser_locked"]
        assert bool(found["ser_locked"]) == (found["tracker"] != "sw_kabsch")


def test_a_format_2_store_opens_whole_and_its_command_finds_nothing_to_do(cli, computed):
    shutil.copytree(DATA / "format-2", "run")
    wanted = read_rows("run/results.csv")
    request, *_ = store.Store(Path("run")).requests().values()
    cli(*request.command[3:], "out=run")
    assert computed == []
    for found, row in zip(read_rows("run/results.csv"), wanted, strict=True):
        assert set(row) <= set(found)
        for name in ("tracker", "point", "added", "errors", "ser_locked", "phase_step_size"):
            assert found[name] == row[name]
    assert any(row["added"] == "True" for row in wanted)
    assert any(row["ser_locked"] not in ("", row["ser"]) for row in wanted)
