"""Measures how fast a tracker runs, apart from the link and the scoring."""

import time
from collections.abc import Callable

import torch

from torchpol.engines.base import Demand
from torchpol.engines.choice import Engines
from torchpol.engines.signals import simulate_link, task_on
from torchpol.link.spec import Link
from torchpol.trackers.base import Tracker

SNR_DB = 19.0
RECORDS = 16
FRAMES = {"fused": 4, "torch": 1}


def best_seconds(work: Callable[[], object], device: torch.device, budget: float = 0.2) -> float:
    """The fastest of at least two calls, and of as many as fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        started = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return min(times)


def tracker_speed(tracker: Tracker, link: Link, engines: Engines, budget: float = 0.2) -> float:
    """Symbols a second, on signal that is already in the engine's layout; a kernel has one core."""
    link = link.suited_to(tracker)
    form, symbols = link.format_for(tracker), FRAMES[engines.name] * link.frame
    task = task_on(
        simulate_link(link, SNR_DB, range(RECORDS), symbols, form, engines.first), tracker, form
    )
    task = task._replace(steps=task.steps._replace(first_step_size=0.0))
    prepared = engines.prepare(tracker, Demand.of(task))
    work, done = prepared.trial(task)
    return done / best_seconds(work, prepared.engine.device, budget)
