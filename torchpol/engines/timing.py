"""Measures how fast a tracker runs, apart from the link and the scoring."""

import time
from collections.abc import Callable

import torch

from torchpol.api.simulation import simulate_link
from torchpol.core.constellation import Constellation
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engine
from torchpol.link.source import frames_of
from torchpol.link.spec import Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.records import task_on, track_torch
from torchpol.trackers.steps import default_steps

SNR_DB = 19.0
TORCH_BATCH = {"cpu": 1024, "cuda": 8192}
CUDA_KERNEL_BATCH = 2**15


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


def tracker_speed(tracker: Tracker, link: Link, engine: Engine, budget: float = 0.2) -> float:
    """Symbols a second, on signal that is already in the engine's layout; a kernel has one core."""
    device, aided = engine.device, tracker.pilot_aided
    constellation, steps = Constellation(link.modulation), default_steps(tracker)
    frames = frames_of(link, device, torch.complex64) if aided else None
    if engine.backend is not None and engine.has_kernel_for(tracker):
        from torchpol.fused.source import FusedSource
        from torchpol.fused.tracker import FusedTracker

        backend, symbols = engine.backend, 4 * link.frame
        count = CUDA_KERNEL_BATCH if backend.rows_run_together else backend.width
        rings = FusedSource(backend, link, [SNR_DB], range(count), [aided], symbols)
        rings.advance(symbols)
        blocks = Record(link, symbols, 0).blocks(aided)
        kernel = FusedTracker(
            backend, tracker, constellation, frames, blocks, rings.rings[aided], backend.identity(),
            [(0, steps)], rings.groups, weights_from=symbols,
        )  # fmt: skip
        return count * symbols / best_seconds(lambda: kernel.run(0, blocks.total), device, budget)
    count, symbols = TORCH_BATCH[device.type], link.frame
    signal = simulate_link(link, SNR_DB, range(count), symbols, aided, engine)
    task = task_on(signal, tracker, link, device, torch.complex64)
    return count * symbols / best_seconds(lambda: track_torch(task), device, budget)
