"""Submits jobs through submitit, and tells whether any is left.

Hydra's launcher gives only its keys. Its own way in, `hydra.main`, returns at the first failed
job, submits a single array, and builds an argument parser that Python 3.14 rejects.
"""

import re
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import submitit

LOCAL, SLURM = "submitit_local", "submitit_slurm"
DEFAULT_ARRAY_SIZE = 1001
# The launcher's keys that submitit takes without the cluster's prefix.
COMMON_KEYS = (
    "name", "timeout_min", "mem_gb", "nodes", "cpus_per_task", "gpus_per_node", "tasks_per_node",
    "stderr_to_stdout",
)  # fmt: skip


class Jobs:
    """`keys` are those under hydra.launcher."""

    cluster: str
    poll_seconds: float

    def __init__(self, folder: Path, keys: dict[str, Any]) -> None:
        self.folder, self._keys = folder, dict(keys)
        self.submitted: list[Any] = []
        self.refusal: str | None = None  # why the rest were not submitted

    def submit(self, workers: Sequence[Callable[[], None]]) -> None:
        try:
            keys = {
                key if key in COMMON_KEYS else f"{self.cluster}_{key}": value
                for key, value in self._keys.items()
            }
            retries = {key: keys.pop(key) for key in list(keys) if key.endswith("max_num_timeout")}
            executor = submitit.AutoExecutor(self.folder / "%j", self.cluster, **retries)
            executor.update_parameters(**keys)
            self._submit(executor, workers)
        except Exception as error:
            self.refusal = " ".join(str(error).split())

    def _submit(self, executor: Any, workers: Sequence[Callable[[], None]]) -> None:
        raise NotImplementedError

    def are_alive(self) -> bool:
        raise NotImplementedError

    def interrupt(self) -> None:
        raise NotImplementedError


class LocalJobs(Jobs):
    cluster, poll_seconds = "local", 1.0

    def __init__(self, folder: Path, keys: dict[str, Any]) -> None:
        super().__init__(folder, keys)
        if keys["timeout_min"] == 60:  # Hydra's default, which would end a long sweep
            self._keys["timeout_min"] = 10**6

    def _submit(self, executor: Any, workers: Sequence[Callable[[], None]]) -> None:
        # Children inherit this, so Ctrl-C draws no traceback from submitit's controllers.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self.submitted += (executor.submit(worker) for worker in workers)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def are_alive(self) -> bool:
        return not all(job.done() for job in self.submitted)

    def interrupt(self) -> None:
        children = psutil.Process().children(recursive=True)
        for child in children:
            with suppress(psutil.Error):
                if not child.children():
                    child.send_signal(signal.SIGINT)
        for child in psutil.wait_procs(children, timeout=15)[1]:
            child.kill()


def array_size() -> int:
    """The most jobs that this cluster takes in one array."""
    try:
        config = subprocess.run(
            ["scontrol", "show", "config"], capture_output=True, text=True, timeout=60
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        config = ""
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config)
    return max(min(map(int, limits), default=DEFAULT_ARRAY_SIZE), 1)  # 0 forbids arrays


class SlurmJobs(Jobs):
    cluster, poll_seconds = "slurm", 10.0

    def __init__(self, folder: Path, keys: dict[str, Any]) -> None:
        super().__init__(folder, keys)
        self._keys["max_num_timeout"] = keys["max_num_timeout"] or 100
        flags = keys["additional_parameters"]
        if not any(flag.endswith("requeue") for flag in flags):
            # With JobRequeue=0, Slurm requeues only the jobs that ask for it.
            self._keys["additional_parameters"] = flags | {"requeue": True}

    def _submit(self, executor: Any, workers: Sequence[Callable[[], None]]) -> None:
        size = array_size()
        for start in range(0, len(workers), size):
            self.submitted += executor.submit_array(workers[start : start + size])

    def _arrays(self) -> list[str]:
        return list(dict.fromkeys(job.job_id.partition("_")[0] for job in self.submitted))

    def are_alive(self) -> bool:
        if not self.submitted:
            return False
        command = ["squeue", "-h", "-j", ",".join(self._arrays())]
        answer = subprocess.run(command, capture_output=True, text=True)
        # A controller that does not answer is no proof that the jobs have ended.
        return bool(
            answer.stdout.strip() or (answer.returncode and "Invalid job" not in answer.stderr)
        )

    def interrupt(self) -> None:
        arrays = " ".join(self._arrays())
        print(f"\nThe Slurm jobs go on. To end them: scancel {arrays}", file=sys.stderr)
