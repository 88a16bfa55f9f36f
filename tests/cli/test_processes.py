"""Real processes: signals, a shared folder, and the local launcher."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import read_rows
from torchpol.results.loading import load_results
from torchpol.runs.store import Store

RUN = ["channel.drift=1e-5", "trackers=[sw_ls,ls_ddlms]", "symbols=20320", "tuning.trajectories=8"]
# Commits after every batch, and draws nothing, so that a test need not wait.
EAGER = (
    "import sys, torchpol.runs.runner as runner; from torchpol.cli.main import main\n"
    "import torchpol.report.run_report as report; report.experiment_figures = lambda *_: {}\n"
    "runner.COMMIT_SECONDS = 0; sys.exit(main(sys.argv[1:]))"
)
FRAGILE = """
import os, signal
from pathlib import Path
from torchpol.trackers.known import KnownZf

class KnownFragile(KnownZf):
    double_precision = True

    def update(self, state, window):
        if "SUBMITIT_LOCAL_JOB_ID" in os.environ and Path("broken").exists():
            if len(window.received) == 16:
                os.kill(os.getpid(), signal.SIGKILL) if Path("broken").read_text() else 1 / 0
        return super().update(state, window)
"""


def start(*arguments):
    command = [sys.executable, "-c", EAGER, *arguments]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, process_group=0
    )


def stored_blocks():
    return len(list(Path("run").glob("store/blocks/*/*.npz")))


@pytest.mark.slow
def test_a_run_survives_every_signal_and_a_second_process(cli):
    settings = [*RUN, "trajectories=800", "threads=1"]
    cli(*settings, "out=undisturbed")
    for number, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9), (signal.SIGTERM, 143)):
        before, process = stored_blocks(), start(*settings, "out=run")
        while stored_blocks() < before + 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        output = process.communicate()[0]
        assert process.returncode == status, output
        if status > 0:
            assert "Partial: 0 of 2 rows are complete. To go on" in output
            assert "Partial" in Path("run/report.html").read_text(encoding="utf-8")
            assert {row["stop_reason"] for row in read_rows("run/results.csv")} == {"partial"}
    for process in [start(*settings, "out=run"), start(*settings, "batch=24", "out=run")]:
        output = process.communicate()[0]
        assert process.returncode == 0, output
    assert read_rows("run/results.csv") == read_rows("undisturbed/results.csv")


def launch(*arguments):
    command = [sys.executable, "-c", EAGER, "hydra/launcher=submitit_local", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_jobs_of_the_local_launcher_count_as_one_process_does(cli):
    settings = ["-m", *RUN, "channel.drift=1e-6,1e-5", "trajectories=70"]
    cli(*settings, "out=alone")
    done = launch(*settings, "workers=3", "out=run")
    assert done.returncode == 0, done.stderr
    assert read_rows("run/results.csv") == read_rows("alone/results.csv")
    assert len(list(Path("run/jobs").glob("*/logs/*/*_log.out"))) == 3


@pytest.mark.slow
def test_ctrl_c_ends_local_jobs_without_a_traceback(cli):
    process = start(*RUN, "trajectories=100000", "hydra/launcher=submitit_local", "out=run")
    while not list(Path("run").glob("store/steps/*.json")) and process.poll() is None:
        time.sleep(0.01)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    output = process.communicate()[0]
    assert process.returncode == 130, output
    assert "Traceback" not in output


@pytest.mark.slow
@pytest.mark.parametrize(("how", "named"), [("", "ZeroDivisionError"), ("kill", "it was killed")])
def test_a_failed_job_is_named_stops_no_other_and_is_filled_in(cli, how, named):
    Path("fragile.py").write_text(FRAGILE)
    Path("broken").write_text(how)
    settings = ["trackers=[fragile.KnownFragile]", "symbols=2032", "trajectories=24", "out=run"]
    done = launch(*settings, "workers=2")
    assert done.returncode == 1
    assert f"Job 0 failed: {named}" in done.stderr
    assert f"Job 0 failed: {named}" in Path("run/report.html").read_text(encoding="utf-8")
    assert read_rows("run/results.csv")[0]["trajectories"] == "8"
    sys.modules.pop("fragile", None)
    cli(*settings)
    loaded = load_results(Store(Path("run")))
    assert (loaded.failures, loaded.shortfall, loaded.results[0].row["trajectories"]) == (
        [],
        None,
        24,
    )
