"""One job of a launcher. It shares nothing with the others but the store."""

import os
import signal
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from submitit.helpers import DelayedSubmission

from torchpol.core.cores import usable_cores
from torchpol.engines.choice import sweep_engine
from torchpol.montecarlo.pool import Pool
from torchpol.runs.families import Share
from torchpol.runs.runner import Runner
from torchpol.runs.store import Store


@dataclass(frozen=True)
class Worker:
    """It carries its own work, as a node's cached listing of the store may lack the request."""

    folder: Path
    launch: str  # unique, so that one request can be launched again
    number: int
    shares: list[Share]
    device: str
    engine: str
    threads: int | None
    batch: int | None
    chunk: int
    visible_gpus: str | None

    def __call__(self) -> None:
        """Leaves a note of how it ended, unless it is killed or requeued."""
        error = None
        try:
            self._work()
        except Exception as failure:
            traceback.print_exc()
            error = f"{type(failure).__name__}: {failure}"
        Store(self.folder).add_note("jobs", [self.launch, self.number], {"error": error})

    def ending(self) -> dict[str, Any] | None:
        return Store(self.folder).note("jobs", [self.launch, self.number])

    def checkpoint(self) -> DelayedSubmission:
        """What submitit requeues. The store holds the progress."""
        return DelayedSubmission(self)

    def _work(self) -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # the launcher blocked it
        if self.visible_gpus is not None:
            # The local launcher numbers GPUs from 0, whichever ones the user made visible.
            os.environ["CUDA_VISIBLE_DEVICES"] = self.visible_gpus
        if self.device in ("auto", "cuda") and torch.cuda.is_available():
            torch.cuda.set_device(self.number % torch.cuda.device_count())
        modes = max(share.point.settings["modes"] for share in self.shares)
        threads = self.threads or min(torch.get_num_threads(), usable_cores())
        pool = Pool(sweep_engine(self.engine, self.device, modes, threads), self.batch, self.chunk)
        print(f"Job {self.number} runs the {pool.engine}.", flush=True)
        try:
            Runner(Store(self.folder, writable=True), pool).run(self.shares)
        finally:
            pool.close()
