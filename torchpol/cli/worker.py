"""One job of a launcher. It shares nothing with the others but the store."""

import os
import signal
import traceback
from pathlib import Path

from omegaconf import DictConfig


def _work(job: DictConfig) -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})  # the launcher blocked it
    if job.visible_gpus is not None:
        # The local launcher numbers GPUs from 0, whichever ones the user made visible.
        os.environ["CUDA_VISIBLE_DEVICES"] = job.visible_gpus

    import torch

    from torchpol.engines.choice import sweep_engine
    from torchpol.montecarlo.pool import Pool
    from torchpol.runs.runner import Runner, Share
    from torchpol.runs.store import Store

    store = Store(Path(job.folder), writable=True)
    points = store.requests()[job.request].points
    shares = [
        Share(points[position], span and range(*span))
        for position, span in store.note("shares", job.request)[job.worker]
    ]
    gpus = torch.cuda.device_count() if job.device in ("auto", "cuda") else 0
    device = f"cuda:{job.worker % gpus}" if gpus else job.device
    modes = max(point.settings["modes"] for point in points)
    pool = Pool(sweep_engine(job.engine, device, modes, job.threads), job.batch, job.chunk)
    print(f"Job {job.worker} runs the {pool.engine}.", flush=True)
    try:
        Runner(store, pool).run(shares)
    finally:
        pool.close()


def work(job: DictConfig) -> None:
    """Leaves a note of how it ended, unless it is killed or requeued."""
    from torchpol.runs.store import Store

    store, subject = Store(Path(job.folder)), [job.request, job.worker]
    try:
        _work(job)
    except Exception as error:
        traceback.print_exc()
        store.add_note("jobs", subject, {"error": f"{type(error).__name__}: {error}"})
    else:
        store.add_note("jobs", subject, {"error": None})
