"""What the benchmarks share."""

import platform
import re
import time
from collections.abc import Callable
from pathlib import Path

import torch

from torchpol.engines.choice import Engines, choose_engine
from torchpol.link.spec import Channel, Link

CPU = torch.device("cpu")
LINK = Link(Channel(1e-5, 0.7))
SNR_DB = 18.7


def engine_on(name: str, threads: int = 1) -> Engines:
    torch.set_num_threads(threads)
    return choose_engine(name, CPU, threads=threads)


def fastest(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's best seconds. They take turns, so that a slow spell of the machine hits all."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for own, work in zip(times, works, strict=True):
            started = time.perf_counter()
            work()
            own.append(time.perf_counter() - started)
    return [min(own) for own in times]


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    lanes = engine_on("fused").first.width
    return f"{name[1] if name else platform.processor()}, {lanes} lanes, torch {torch.__version__}"
