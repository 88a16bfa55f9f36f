"""Chooses the device, and for each tracker the fastest engine that works."""

import logging
import time
from dataclasses import dataclass, replace
from functools import cache

import torch

from torchpol.compiler.cpu import CpuBackend
from torchpol.compiler.values import Untraceable
from torchpol.core.cores import usable_cores
from torchpol.core.errors import InputError, check_choice, is_installed
from torchpol.engines.base import Demand, Engine, Prepared
from torchpol.engines.devices import choose_device, cuda_extra, driver_version, why_unusable
from torchpol.engines.eager.engine import TorchEngine
from torchpol.engines.eager.records import track_torch
from torchpol.engines.fused.engine import FusedEngine, geometry_of
from torchpol.engines.samples import sample_task
from torchpol.engines.verification import (
    SMALL_CASE,
    WAVEFORM_CASE,
    check_kernels,
    compare_link,
    compare_tracker,
)
from torchpol.link.spec import Channel
from torchpol.trackers.base import Tracker
from torchpol.trackers.known import KnownDiff, KnownZf

ENGINES = ("auto", "torch", "fused")
CPU = torch.device("cpu")
_said: set[tuple] = set()


def _say_once(subject: tuple, text: str) -> None:
    if subject not in _said:
        _said.add(subject)
        logging.getLogger("torchpol").warning(text)


def _in_a_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def _cost_on_torch(tracker: Tracker, demand: Demand) -> str:
    window, stride = geometry_of(tracker, demand.format)[:2]
    updates = max(64 // stride, 1)
    task = sample_task(tracker, demand.format, 4, window + (updates - 1) * stride)
    track_torch(task)
    started = time.perf_counter()
    track_torch(task)
    seconds = (time.perf_counter() - started) / task.symbols * 100_000
    return f"at least {seconds:.2g} s for each batch of 100,000 symbols, however few its records"


@dataclass(frozen=True)
class Engines:
    """The engines to try for a tracker, the fastest first."""

    ranked: tuple[Engine, ...]

    @property
    def first(self) -> Engine:
        return self.ranked[0]

    @property
    def name(self) -> str:
        return self.first.name

    @property
    def device(self) -> torch.device:
        return self.first.device

    @property
    def threads(self) -> int:
        return self.first.threads

    def __str__(self) -> str:
        return str(self.first)

    def prepare(self, tracker: Tracker, demand: Demand) -> Prepared:
        name, failure = type(tracker).__name__, ""
        for engine in self.ranked:
            if not isinstance(engine, FusedEngine):
                if failure and (subject := (type(tracker), failure)) not in _said:
                    cost = _cost_on_torch(tracker, demand)
                    _say_once(subject, f"{name} runs on torch, as {failure}. That takes {cost}.")
                return engine.prepare(tracker, demand)
            try:
                prepared = engine.prepare(tracker, demand)
                check_kernels(prepared)
            except Untraceable as refusal:
                failure = f"{refusal.place or 'it'} {refusal}"
            except Exception as error:  # a compiler or a driver may raise anything
                failure = f"its kernel failed the check on {engine.device} ({_in_a_line(error)})"
            else:
                if failure:
                    _say_once((type(tracker), failure), f"{name} runs on the CPU, as {failure}.")
                return prepared
        _cost_on_torch(tracker, demand)  # a fault of its own is the better message
        raise InputError(f"{name} cannot run fused: {failure}. engine=auto runs it on torch.")


def open_cuda_engine(device: torch.device) -> FusedEngine:
    from torchpol.compiler.cuda import CudaBackend  # needs the extra

    return FusedEngine(CudaBackend(device))


@cache
def _cuda_engine(device: torch.device, modes: int) -> FusedEngine | str:
    """Or why there is none."""
    if not is_installed("numba_cuda"):
        extra = cuda_extra()
        return f'the fused engine needs the {extra} extra there: pip install ".[{extra}]"'
    logging.getLogger("torchpol").warning(
        f"Checking the kernels on {device} against torch's results."
    )
    link = replace(SMALL_CASE.link, channel=Channel(1e-5, 0.5, 3, modes))
    case = SMALL_CASE if modes == 2 else SMALL_CASE._replace(link=link)
    try:
        engine = open_cuda_engine(device)
        for each in (case, WAVEFORM_CASE) if modes == 2 else (case,):
            compare_link(engine, each)
        for tracker in (KnownZf(), KnownDiff()):
            compare_tracker(engine, tracker, case)
    except Exception as error:  # a compiler or a driver may raise anything
        return f"the kernels failed their check there ({_in_a_line(error)})"
    return engine


def choose_engine(
    name: str, device: str | torch.device, modes: int = 2, threads: int | None = None
) -> Engines:
    """`device` may be "auto". Only then may a run leave the GPU, and it says why."""
    check_choice("engine", name, ENGINES)
    is_free, threads = device == "auto", threads or min(torch.get_num_threads(), usable_cores())
    device = device if isinstance(device, torch.device) else choose_device(device)
    if is_free and device == CPU and driver_version():
        _say_once(("no GPU",), f"This runs on the CPU, since {why_unusable('cuda')}")
    if name == "fused" and device.type not in ("cpu", "cuda"):
        raise InputError(f"The fused engine runs on cpu and cuda, not {device}. Use engine=torch.")
    fused: list[Engine] = []
    if name != "torch" and device.type == "cuda":
        found = _cuda_engine(device, modes)
        if isinstance(found, FusedEngine):
            fused.append(found)
        elif is_free:
            _say_once((device, found), f"This runs on the CPU and not on {device}, since {found}.")
            device = CPU
        elif name == "fused":
            raise InputError(f"engine=fused cannot run on {device}: {found}.")
        else:
            advice = "That is far slower than device=cpu"
            _say_once((found,), f"The torch engine runs on {device}, since {found}. {advice}.")
    if name != "torch" and (device.type == "cpu" or (is_free and name == "auto")):
        fused.append(FusedEngine(CpuBackend(), threads))
    plain = TorchEngine(device, threads if device.type == "cpu" else 1, next(iter(fused), None))
    return Engines((*fused, *[plain] * (name != "fused")))


def sweep_engine(name: str, device: str, modes: int, threads: int | None) -> Engines:
    """For a process that runs nothing else, so that `threads` may bind torch too."""
    if threads:
        torch.set_num_threads(threads)
    return choose_engine(name, device, modes, threads)
