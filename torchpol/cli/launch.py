"""Divides a request among a launcher's jobs, and watches the store fill."""

import logging
import os
import shutil
import threading
import uuid
from typing import Any

import torch

from torchpol.cli.compose import Sweep
from torchpol.cli.jobs import DEFAULT_ARRAY_SIZE, LOCAL, SLURM, Jobs, LocalJobs, SlurmJobs
from torchpol.cli.progress import Monitor
from torchpol.cli.worker import Worker
from torchpol.core import files
from torchpol.core.cores import usable_cores
from torchpol.core.errors import InputError
from torchpol.engines.choice import choose_engine
from torchpol.runs.families import Share
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point
from torchpol.runs.shares import divide
from torchpol.runs.store import Store

GPU_REQUESTS = ("gpus_per_node", "gpus_per_task", "gres")


def worker_device_type(sweep: Sweep) -> str:
    device = sweep.configs[0].device
    if sweep.launcher == LOCAL:
        return choose_engine(sweep.configs[0].engine, device).device.type
    if not shutil.which("sbatch"):
        raise InputError(f"{SLURM} needs Slurm's sbatch, which is not on the PATH. Use {LOCAL}.")
    asks_for_gpus = any(sweep.launcher_config[key] for key in GPU_REQUESTS)
    return "cuda" if device.startswith("cuda") or (device == "auto" and asks_for_gpus) else "cpu"


def _launcher_keys(sweep: Sweep) -> dict[str, Any]:
    keys = dict(sweep.launcher_config)
    if worker_device_type(sweep) == "cuda" and not any(map(keys.get, GPU_REQUESTS)):
        keys["gpus_per_node"] = torch.cuda.device_count() if sweep.launcher == LOCAL else 1
    return keys


def _workers(store: Store, points: list[Point], sweep: Sweep) -> list[Worker]:
    first, is_local = sweep.configs[0], sweep.launcher == LOCAL
    count = first.workers
    if count is None and is_local:
        is_cuda = worker_device_type(sweep) == "cuda"
        count = torch.cuda.device_count() if is_cuda else min(usable_cores(), 2)
    assignments = divide(store, points, count)
    if count is None and len(assignments) > DEFAULT_ARRAY_SIZE:
        assignments = divide(store, points, DEFAULT_ARRAY_SIZE)
    own_threads = max(usable_cores() // len(assignments), 1) if is_local and assignments else None
    name = uuid.uuid4().hex
    return [
        Worker(
            folder=store.folder.resolve(),
            launch=name,
            number=number,
            shares=[Share(points[place], range(*span) if span else None) for place, span in units],
            threads=first.threads or sweep.launcher_config["cpus_per_task"] or own_threads,
            visible_gpus=os.environ.get("CUDA_VISIBLE_DEVICES") if is_local else None,
            **{key: getattr(first, key) for key in ("device", "engine", "batch", "chunk")},
        )
        for number, units in enumerate(assignments)
    ]


class _Watch:
    """Tells the monitor what the jobs have stored."""

    def __init__(self, store: Store, points: list[Point], monitor: Monitor) -> None:
        self._open, self._monitor = [Ledger(store, point) for point in points], monitor
        self._store, self._left = store, self._work_left()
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

    def sees_all_of(self, points: list[Point]) -> bool:
        """Whether all that jobs store of these points can be read on this machine."""
        timed = (point for point in points if point.reporting["measure_speed"])
        trackers = (series.tracker for point in timed for series in point.series)
        return {point.key for point in points}.isdisjoint(
            ledger.point.key for ledger in self._open
        ) and all(self._store.note("speed", spec.definition) is not None for spec in trackers)


def _points(workers: list[Worker]) -> list[Point]:
    return [share.point for worker in workers for share in worker.shares]


def _succeeded(worker: Worker) -> bool:
    return worker.ending() == {"error": None}


def _outlast_caches(watch: _Watch, workers: list[Worker], stopping: threading.Event) -> None:
    """Jobs end before what they wrote shows on another client of a network file system."""

    def is_settled() -> bool:
        watch.poll()
        if stopping.is_set():
            return True
        if not all(worker.ending() for worker in workers):
            return False
        # A point stays open if a failed job had a share in it.
        failed = {point.key for point in _points([w for w in workers if not _succeeded(w)])}
        return watch.sees_all_of([point for point in _points(workers) if point.key not in failed])

    if not is_settled():
        logging.getLogger("torchpol").warning(
            f"The jobs have ended. Waiting up to {files.STALE_SECONDS:.0f} s for their files, "
            "which a network file system may show late."
        )
        files.eventually(is_settled, pause=1)


def _failures(watch: _Watch, workers: list[Worker], jobs: Jobs) -> list[str]:
    failures = []
    for worker, job in zip(workers, jobs.submitted, strict=False):
        if error := (worker.ending() or {"error": "it was killed or never started"})["error"]:
            logs = jobs.folder / job.job_id
            failures.append(
                f"Job {worker.number} failed: {error.rstrip('.')}. Its log is in {logs}."
            )
    if jobs.refusal is not None:
        count = len(jobs.submitted)
        which = f"Only {count} of {len(workers)} jobs" if count else "No job"
        failures.append(f"{which} could be submitted: {jobs.refusal}")
    if not failures and not watch.sees_all_of(_points(workers)):
        failures.append(
            "The jobs succeeded, but some of their files do not show on this machine yet. "
            "Rerun the command to collect them."
        )
    return failures


def launch(
    store: Store, request: str, sweep: Sweep, monitor: Monitor, stopping: threading.Event
) -> bool:
    """Whether no job failed. It returns early once `stopping` is set."""
    points = store.requests()[request].points
    watch, workers = _Watch(store, points, monitor), _workers(store, points, sweep)
    if not workers:
        watch.poll()
        return True
    kind = LocalJobs if sweep.launcher == LOCAL else SlurmJobs
    jobs = kind(store.folder / "jobs" / request / "logs", _launcher_keys(sweep))
    jobs.submit(workers)
    started = workers[: len(jobs.submitted)]
    while not all(worker.ending() for worker in started) and jobs.are_alive():
        if stopping.wait(jobs.poll_seconds):
            jobs.interrupt()
            return True
        watch.poll()
    if sweep.launcher == SLURM and started:
        _outlast_caches(watch, started, stopping)
    if stopping.is_set():
        return True
    watch.poll()
    if failures := _failures(watch, workers, jobs):
        store.add_note("failures", request, failures)
    return not failures
