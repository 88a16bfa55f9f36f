"""A mock Slurm whose jobs run in this process, seen through an emulated NFS client."""

import argparse
import os
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from submitit.core.utils import DelayedSubmission

from support import read_rows
from torchpol.cli import jobs, launch
from torchpol.cli.compose import compose_sweep
from torchpol.cli.planning import make_plan
from torchpol.core import files
from torchpol.runs.plan import Request
from torchpol.runs.store import Store

SWEEP = ["-m", "channel.drift=1e-7,2e-7,3e-7", "trackers=[sw_ls]", "symbols=1016"]
SWEEP += ["trajectories=16", "device=cpu", "threads=1"]
ON_SLURM = "hydra/launcher=submitit_slurm"
COMMANDS = {
    "sbatch": """
        last=$(sed -n 's/.*--array=0-\\([0-9]*\\).*/\\1/p' "$1")
        [ "${last:-0}" -lt "$ARRAY_SIZE" ] || { echo Invalid job array >&2; exit 1; }
        id=$(($(ls scripts | wc -l) + 1))
        [ "$id" -le "$MOST_SUBMISSIONS" ] || { echo QOSMaxSubmitJobPerUserLimit >&2; exit 1; }
        cp "$1" "scripts/$id"; echo "Submitted batch job $id"
    """,
    "scontrol": 'echo "MaxArraySize            = $ARRAY_SIZE"',
    "squeue": "",
    "srun": "",
}


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Cluster:
    """The login node remembers missing files for `missing` s, and listings for `listing` s."""

    def __init__(self, monkeypatch):
        self.clock, self.missing, self.listing, self.killed = Clock(), 0, 0, set()
        self._cache, self._done, self._is_on_node = {}, set(), False
        read, glob, are_alive = Path.read_bytes, Path.glob, jobs.SlurmJobs.are_alive

        def read_bytes(path):
            if not self._cached(path, self.missing, path.exists, keep=lambda found: not found):
                raise FileNotFoundError(path)
            return read(path)

        def list_folder(path, pattern):
            seconds = self.listing * ("blocks" in path.parts)
            return self._cached((path, pattern), seconds, lambda: list(glob(path, pattern)))

        monkeypatch.setattr(Path, "read_bytes", read_bytes)
        monkeypatch.setattr(Path, "glob", list_folder)
        monkeypatch.setattr(files, "time", self.clock)
        monkeypatch.setattr(jobs.SlurmJobs, "are_alive", lambda it: self._run(it) or are_alive(it))

    def _cached(self, key, seconds, look, keep=lambda found: True):
        if self._is_on_node:
            return look()
        until, found = self._cache.get(key, (0, None))
        if until <= self.clock.now:
            found = look()
            self._cache[key] = self.clock.now + seconds * keep(found), found
        return found

    def _run(self, submitted):
        self._is_on_node = True
        for job in submitted.submitted:
            if job.job_id not in self._done | self.killed:
                self._done.add(job.job_id)
                DelayedSubmission.load(job.paths.submitted_pickle).result()
        self._is_on_node = False

    def scripts(self):
        return [path.read_text() for path in sorted(Path("scripts").iterdir())]


@pytest.fixture
def cluster(cli, monkeypatch, tmp_path):
    for folder in ("bin", "scripts"):
        Path(folder).mkdir()
    for name, body in COMMANDS.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{body}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("ARRAY_SIZE", "1001")
    monkeypatch.setenv("MOST_SUBMISSIONS", "100")
    monkeypatch.setattr("torchpol.report.run_report.experiment_figures", lambda *_: {})
    return Cluster(monkeypatch)


@pytest.mark.parametrize(("missing", "listing"), [(0, 0), (60, 30), (30, 60)])
def test_stale_caches_delay_a_sweep_and_do_not_fail_it(cli, cluster, missing, listing):
    cli(*SWEEP, "out=alone")
    cluster.missing, cluster.listing = missing, listing
    cli(*SWEEP, ON_SLURM, "out=run")
    assert read_rows("run/results.csv") == read_rows("alone/results.csv")
    assert cluster.clock.now == max(missing, listing)


def test_a_killed_job_is_named_once_the_caches_have_expired(cli, cluster):
    cluster.missing, cluster.listing, cluster.killed = 60, 60, {"1_1"}
    error = cli(*SWEEP, ON_SLURM, "out=run", status=1).err
    assert error.count("failed") == 1
    assert "Job 1 failed: it was killed or never started. Its log is in run/jobs" in error
    assert len(read_rows("run/results.csv")) == 2


def test_files_that_never_show_are_no_success(cli, cluster):
    cluster.listing = 1000
    assert "do not show on this machine yet" in cli(*SWEEP, ON_SLURM, "out=run", status=1).err


def test_jobs_past_the_array_size_go_into_further_arrays(cli, cluster, monkeypatch):
    monkeypatch.setenv("ARRAY_SIZE", "2")
    cli(*SWEEP, ON_SLURM, "out=run")
    assert ["--array=0-1" in script for script in cluster.scripts()] == [True, False]
    assert len(read_rows("run/results.csv")) == 3


def test_by_default_points_past_an_arrays_size_share_jobs(cli, cluster, monkeypatch):
    monkeypatch.setattr(launch, "DEFAULT_ARRAY_SIZE", 2)
    cli(*SWEEP, ON_SLURM, "out=run")
    assert ["--array=0-1%" in script for script in cluster.scripts()] == [True]
    assert len(read_rows("run/results.csv")) == 3


@pytest.mark.parametrize(("most", "said"), [(0, "No job"), (1, "Only 2 of 3 jobs")])
def test_a_refused_submission_is_quoted(cli, cluster, monkeypatch, most, said):
    monkeypatch.setenv("ARRAY_SIZE", "2")
    monkeypatch.setenv("MOST_SUBMISSIONS", str(most))
    error = cli(*SWEEP, ON_SLURM, "out=run", status=1).err
    assert f"{said} could be submitted: QOSMaxSubmitJobPerUserLimit" in error


@pytest.mark.parametrize(
    ("extra", "flag", "absent"),
    [
        ([], "--requeue", "--no-requeue"),
        (["+hydra.launcher.additional_parameters.no_requeue=true"], "--no-requeue", "--requeue"),
    ],
)
def test_the_launchers_keys_reach_sbatch(cli, cluster, monkeypatch, extra, flag, absent):
    monkeypatch.setenv("QUEUE", "long")
    keys = ["hydra.launcher.partition=${oc.env:QUEUE}", "hydra.launcher.timeout_min=240", *extra]
    cli(*SWEEP, ON_SLURM, *keys, "out=run")
    (script,) = cluster.scripts()
    for each in (flag, "--partition=long", "--time=240", "--job-name=torchpol"):
        assert f"#SBATCH {each}\n" in script
    assert absent not in script


def test_no_parser_has_help_that_python_3_14_rejects(cli, cluster, monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def add_strictly(parser, *names, **options):
        assert isinstance(options.get("help", ""), str), "badly formed help string"
        return add(parser, *names, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_strictly)
    monkeypatch.setattr("hydra.main", None)
    cli(*SWEEP, ON_SLURM, "out=run")


def test_a_request_can_be_launched_again(cluster):
    sweep, store = compose_sweep([*SWEEP[1:], ON_SLURM], True, []), Store(Path("run"), True)
    request = store.add_request(Request([], 0.0, make_plan(sweep.configs, "cpu").points, {}))
    cluster.killed = {"1_0"}
    outcomes = [launch.launch(store, request, sweep, Mock(), threading.Event()) for _ in range(3)]
    assert outcomes == [False, True, True]
    assert len(cluster.scripts()) == 2


@pytest.mark.parametrize(("cores", "threads"), [({5}, [1]), (set(range(6)), [3, 3])])
def test_local_jobs_share_only_the_cores_that_they_may_use(cli, monkeypatch, cores, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: cores, raising=False)
    sweep = compose_sweep([*SWEEP[1:-1], "hydra/launcher=submitit_local"], True, [])
    workers = launch._workers(Store(Path("run")), make_plan(sweep.configs, "cpu").points, sweep)
    assert [worker.threads for worker in workers] == threads


def test_the_first_writer_wins_though_its_file_shows_late(tmp_path, monkeypatch):
    path, clock = tmp_path / "steps" / "note", Clock()
    files.write_atomically(path, "first")
    monkeypatch.setattr(files, "time", clock)

    def hide(name, seconds):
        def stat(found, **options):
            if Path(found).name == name and clock.now < seconds:
                raise FileNotFoundError(2, "cached", found)
            return real.stat(found, **options)

        real = SimpleNamespace(stat=os.stat)
        for function in ("stat", "lstat"):
            monkeypatch.setattr(os, function, stat)

    hide("steps", 30)
    hide("note", 60)
    files.write_atomically(path, "second", keep_existing=True)
    assert path.exists()
    assert path.read_text() == "first"
