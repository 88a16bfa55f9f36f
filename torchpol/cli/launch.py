"""Hands a request to Hydra's submitit launcher, and watches the store fill."""

import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import hydra
import psutil
import torch
from omegaconf import OmegaConf

from torchpol.cli.compose import Sweep
from torchpol.cli.progress import Monitor
from torchpol.cli.worker import work
from torchpol.core.errors import InputError
from torchpol.core.files import write_atomically
from torchpol.engines.devices import choose_device
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point
from torchpol.runs.shares import divide
from torchpol.runs.store import Store

LOCAL, SLURM = "submitit_local", "submitit_slurm"
POLL_SECONDS = {LOCAL: 1.0, SLURM: 10.0}
GPU_REQUESTS = ("gpus_per_node", "gpus_per_task", "gres")
# The launchers' defaults that would end a long sweep, and what stands in their place.
DEFAULTS = {LOCAL: ("timeout_min", 60, 10**6), SLURM: ("max_num_timeout", 0, 100)}


def worker_device_type(sweep: Sweep) -> str:
    device = sweep.configs[0].device
    if sweep.launcher == LOCAL:
        return choose_device(device).type
    if not shutil.which("sbatch"):
        raise InputError(f"{SLURM} needs Slurm's sbatch, which is not on the PATH. Use {LOCAL}.")
    asks_for_gpus = any(sweep.launcher_config[key] for key in GPU_REQUESTS)
    return "cuda" if device.startswith("cuda") or (device == "auto" and asks_for_gpus) else "cpu"


def _job_config(
    sweep: Sweep, store: Store, request: str, folder: Path, jobs: int
) -> dict[str, Any]:
    first, is_local = sweep.configs[0], sweep.launcher == LOCAL
    launcher, (key, default, better) = dict(sweep.launcher_config), DEFAULTS[sweep.launcher]
    if launcher[key] == default:
        launcher[key] = better
    if worker_device_type(sweep) == "cuda" and not any(map(launcher.get, GPU_REQUESTS)):
        launcher["gpus_per_node"] = torch.cuda.device_count() if is_local else 1
    own_threads = max(psutil.cpu_count() // jobs, 1) if is_local else None
    escaped, store_folder = (str(p.resolve()).replace("${", r"\${") for p in (folder, store.folder))
    return {
        "defaults": [
            {"override hydra/launcher": sweep.launcher},
            {"override hydra/hydra_logging": "none"},
            {"override hydra/job_logging": "none"},
            "_self_",
        ],
        "hydra": {
            "launcher": launcher | {"submitit_folder": "${hydra.sweep.dir}/logs/%j"},
            "sweep": {"dir": escaped},
            "job": {"name": "torchpol", "chdir": False},
            "output_subdir": None,
        },
        "folder": store_folder,
        "request": request,
        "worker": 0,
        "visible_gpus": os.environ.get("CUDA_VISIBLE_DEVICES") if is_local else None,
        "threads": first.threads or launcher["cpus_per_task"] or own_threads,
        **{key: getattr(first, key) for key in ("device", "engine", "batch", "chunk")},
    }


class Jobs:
    """Hydra's launcher returns at the first failed job, so they are watched from outside it."""

    def __init__(self, launcher: str, folder: Path, count: int) -> None:
        self._launcher, self._folder, self.count = launcher, folder, count
        self.error: BaseException | None = None
        self._thread = threading.Thread(target=self._submit, daemon=True)
        self._thread.start()

    def _submit(self) -> None:
        # Children inherit this, so Ctrl-C draws no traceback from submitit's local controllers.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, and do not exit
        # Without Slurm's accounting, each of submitit's polls would warn; squeue is asked instead.
        logging.getLogger("submitit").addFilter(lambda entry: "sacct" not in entry.getMessage())
        sys.argv[1:] = ["--multirun", f"worker=range({self.count})"]
        try:
            hydra.main(str(self._folder.resolve()), "job", version_base="1.3")(work)()
        except Exception as error:
            self.error = error

    def ids(self) -> list[str]:
        """In the order of submission."""
        paths = self._folder.glob("logs/*/*_submitted.pkl")
        return sorted({path.parent.name for path in paths}, key=lambda name: (len(name), name))

    def are_alive(self) -> bool:
        ids = self.ids()
        if len(ids) < self.count and self._thread.is_alive():
            return True
        if self._launcher == LOCAL:
            return any(_is_running(child) for child in psutil.Process().children(recursive=True))
        arrays = ",".join({name.partition("_")[0] for name in ids})
        if not arrays:
            return False
        answer = subprocess.run(["squeue", "-h", "-j", arrays], capture_output=True, text=True)
        # A controller that does not answer is no proof that the jobs have ended.
        return bool(
            answer.stdout.strip() or (answer.returncode and "Invalid job" not in answer.stderr)
        )

    def interrupt(self) -> None:
        if self._launcher == SLURM:
            arrays = " ".join({name.partition("_")[0] for name in self.ids()})
            print(f"\nThe Slurm jobs go on. To end them: scancel {arrays}", file=sys.stderr)
            return
        children = psutil.Process().children(recursive=True)
        for child in children:
            with suppress(psutil.Error):
                if not child.children():
                    child.send_signal(signal.SIGINT)
        for child in psutil.wait_procs(children, timeout=15)[1]:
            child.kill()


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class _Watch:
    """Tells the monitor what the jobs have stored."""

    def __init__(self, store: Store, points: list[Point], monitor: Monitor) -> None:
        self._open, self._monitor = [Ledger(store, point) for point in points], monitor
        self._left = self._work_left()
        monitor.planned(self._left)

    def _work_left(self) -> int:
        return sum(
            ledger.point.settings["symbols"] * ledger.remaining(series)
            for ledger in self._open
            for series in ledger.point.series
        )

    def poll(self) -> None:
        for ledger in list(self._open):
            ledger.refresh()
            self._monitor.counted(ledger)
            if ledger.is_complete and ledger.store.note("pdl", ledger.point.settings):
                self._monitor.finished(ledger)
                self._open.remove(ledger)
        before, self._left = self._left, self._work_left()
        self._monitor.worked(before - self._left)


def _failures(store: Store, request: str, jobs: Jobs, folder: Path) -> list[str]:
    ids, failures = jobs.ids(), []
    if not ids:
        return [f"No job could be submitted: {' '.join(str(jobs.error).split())}"]
    for worker in range(jobs.count):
        note = store.note("jobs", [request, worker]) or {"error": "it was killed or never started"}
        if note["error"]:
            logs = folder / "logs" / (ids[worker] if len(ids) == jobs.count else "")
            failures.append(
                f"Job {worker} failed: {note['error'].rstrip('.')}. Its log is in {logs}."
            )
    return failures


def launch(
    store: Store, request: str, sweep: Sweep, monitor: Monitor, stopping: threading.Event
) -> bool:
    """Whether no job failed. It returns early once `stopping` is set."""
    points, workers = store.requests()[request].points, sweep.configs[0].workers
    if workers is None and sweep.launcher == LOCAL:
        is_cuda = worker_device_type(sweep) == "cuda"
        workers = torch.cuda.device_count() if is_cuda else min(psutil.cpu_count(), 2)
    watch, assignments = _Watch(store, points, monitor), divide(store, points, workers)
    if not assignments:
        watch.poll()
        return True
    folder = store.folder / "jobs" / request
    store.add_note("shares", request, assignments)
    config = _job_config(sweep, store, request, folder, len(assignments))
    write_atomically(folder / "job.yaml", OmegaConf.to_yaml(config))
    jobs = Jobs(sweep.launcher, folder, len(assignments))
    while not all(store.note("jobs", [request, worker]) for worker in range(jobs.count)):
        if not jobs.are_alive():
            break
        if stopping.wait(POLL_SECONDS[sweep.launcher]):
            jobs.interrupt()
            return True
        watch.poll()
    if stopping.is_set():
        return True
    watch.poll()
    failures = _failures(store, request, jobs, folder)
    store.add_note("failures", request, failures)
    return not failures
