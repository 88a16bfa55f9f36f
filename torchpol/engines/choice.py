"""Chooses the device and the engine."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import torch

from torchpol.core.errors import (
    InputError,
    check_choice,
    is_installed,
    require_extra,
)
from torchpol.engines.devices import choose_device
from torchpol.trackers.base import Tracker

if TYPE_CHECKING:
    from torchpol.fused.backend import Backend

ENGINES = ("auto", "torch", "fused")


@dataclass(frozen=True)
class Engine:
    """Without a backend it is the torch engine."""

    device: torch.device
    backend: "Backend | None" = None
    threads: int = 1
    checks_kernels: bool = False  # against the torch engine, before each one's first use

    @property
    def name(self) -> str:
        return "torch" if self.backend is None else "fused"

    def has_kernel_for(self, tracker: Tracker) -> bool:
        if self.backend is None:
            return False
        from torchpol.fused.algorithms import KERNELS

        return type(tracker) in KERNELS and (not self.checks_kernels or _is_sound(self, tracker))

    def __str__(self) -> str:
        threads = f", {self.threads} thread{'s' * (self.threads > 1)}"
        return f"{self.name} engine on {self.device}{threads if self.device.type == 'cpu' else ''}"


_verdicts: dict[tuple["Backend | None", type[Tracker]], bool] = {}


def _is_sound(engine: Engine, tracker: Tracker) -> bool:
    from torchpol.engines.verification import compare_tracker, passes

    kind = type(tracker)
    if (engine.backend, kind) not in _verdicts:
        verdict = passes(lambda: compare_tracker(engine, kind()), kind.__name__, engine.device)
        _verdicts[engine.backend, kind] = verdict
    return _verdicts[engine.backend, kind]


@cache
def _cuda_engine(device: torch.device) -> Engine:
    from torchpol.engines.verification import compare_link, passes

    log, engines = logging.getLogger("torchpol"), [Engine(device)]
    if not is_installed("numba_cuda"):
        log.warning(f"The torch engine runs on {device}: the fused one needs the cuda extra.")
        return engines[0]

    def load_and_compare() -> None:
        from torchpol.fused.cuda import CudaBackend

        engines.append(Engine(device, CudaBackend(device), checks_kernels=True))
        compare_link(engines[-1])

    log.warning(f"Compiling the kernels for {device}, and checking them against the torch engine.")
    return engines[-1 if passes(load_and_compare, "the link", device) else 0]


def choose_engine(
    name: str, device: torch.device, modes: int = 2, threads: int | None = None
) -> Engine:
    check_choice("engine", name, ENGINES)
    if name == "fused" and modes != 2:
        raise InputError(f"The fused engine handles 2 modes, not {modes}. Use engine=torch.")
    threads = (threads or torch.get_num_threads()) if device.type == "cpu" else 1
    if name == "fused" and device.type not in ("cpu", "cuda"):
        raise InputError(f"The fused engine runs on cpu and cuda, not {device}. Use engine=torch.")
    if name == "torch" or modes != 2 or device.type not in ("cpu", "cuda"):
        return Engine(device, None, threads)
    if device.type == "cuda":
        if name == "fused":
            require_extra("numba_cuda", "cuda")
        return _cuda_engine(device)
    from torchpol.fused.cpu import CpuBackend

    return Engine(device, CpuBackend(), threads)


def sweep_engine(name: str, device: str, modes: int, threads: int | None) -> Engine:
    """For a process that runs nothing else, so that `threads` may bind torch too."""
    if threads:
        torch.set_num_threads(threads)
    return choose_engine(name, choose_device(device), modes, threads)
