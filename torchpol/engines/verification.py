"""Compares an engine with the torch engine on the CPU, on a small case."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.api.simulation import simulate_link
from torchpol.engines.batch import Receiver, Variant, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engine
from torchpol.engines.fields import FIELDS, LOCK, LOST_ERRORS
from torchpol.link.spec import Burst, Channel, Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.records import task_on, track_torch
from torchpol.trackers.steps import default_steps

REFERENCE = Engine(torch.device("cpu"))
SNR_DB = 17.0
SIGNAL_TOLERANCE = 1e-3
AGREEMENT = 0.999
COUNT_TOLERANCE = 0.02


class Case(NamedTuple):
    """It reaches every branch of the link, more than one row, and a short last frame."""

    trajectories: int = 40
    symbols: int = 300
    link: Link = Link(
        Channel(1e-5, 0.5, 3, phase_noise=1e-6, bursts=(Burst(20, 22, 3e-4, 1e-3),)),
        frame=64,
        pilots=8,
    )


SMALL_CASE = Case()


class Mismatch(Exception):
    """The engines disagree."""


def compare_link(engine: Engine, case: Case = SMALL_CASE) -> None:
    for pilot_aided in (True, False):
        found, wanted = (
            simulate_link(
                case.link, SNR_DB, range(case.trajectories), case.symbols, pilot_aided, each
            )
            for each in (engine, REFERENCE)
        )
        error = float((found.received.cpu() - wanted.received).abs().max())
        if not error < SIGNAL_TOLERANCE:
            raise Mismatch(f"the received signal is off by {error:.2g}")


def _decisions(engine: Engine, tracker: Tracker, case: Case) -> Tensor:
    """From the true first channel, as only trackers in lock can be expected to agree."""
    link, aided, device = case.link, tracker.pilot_aided, engine.device
    signal = simulate_link(link, SNR_DB, range(case.trajectories), case.symbols, aided, REFERENCE)
    task = task_on(
        signal, tracker, link, device, torch.complex64 if engine.backend else torch.complex128
    )
    task = task._replace(steps=task.steps._replace(first_step_size=0.0))
    if engine.backend is None:
        return track_torch(task).decisions.cpu()
    from torchpol.fused.records import track_fused

    return track_fused(engine.backend, task, 1).decisions.cpu()


def compare_tracker(engine: Engine, tracker: Tracker, case: Case = SMALL_CASE) -> None:
    engines = (replace(engine, checks_kernels=False), REFERENCE)
    found, wanted = (_decisions(each, tracker, case) for each in engines)
    agreement = float(((found - wanted).abs() < SIGNAL_TOLERANCE).double().mean())
    if agreement < AGREEMENT:
        raise Mismatch(f"only {agreement:.1%} of the decisions agree")
    steps, record = default_steps(tracker), Record(case.link, case.symbols, 0)
    receiver = Receiver(tracker, (Variant(SNR_DB, steps), Variant(SNR_DB - 3, steps)))
    found, wanted = (
        run_batch(record, [receiver], range(case.trajectories), each, 100)[0].cpu()
        for each in engines
    )
    for column, name in enumerate(FIELDS[:LOST_ERRORS]):  # the rest follow from these
        a, b = found[..., column].sum(1), wanted[..., column].sum(1)
        slack = case.symbols if column == LOCK else 2
        if ((a - b).abs() > COUNT_TOLERANCE * b.abs() + slack).any():
            raise Mismatch(f"{name} came to {a.tolist()} in place of {b.tolist()}")


def passes(comparison: Callable[[], object], subject: str, device: torch.device) -> bool:
    """Says so if it does not."""
    try:
        comparison()
    except Exception as error:  # a compiler or a driver may raise anything
        cause = str(error).strip().partition("\n")[0]
        logging.getLogger("torchpol").warning(
            f"The kernels of {subject} failed their check on {device} ({type(error).__name__}: "
            f"{cause}). The torch engine is used in their place."
        )
        return False
    return True
