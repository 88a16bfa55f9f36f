"""Regenerates one trajectory of a point, and runs its trackers on it again."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchpol.api.tracking import TrackResult, run_task
from torchpol.core.matrices import identity_like
from torchpol.engines.choice import Engines
from torchpol.engines.signals import Signal, simulate_link, task_on
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Series
from torchpol.runs.runner import receiver_for


class Replayed(NamedTuple):
    series: Series
    signal: Signal
    result: TrackResult


def replay(
    ledger: Ledger,
    series: Sequence[Series],
    trajectory: int,
    engine: Engines,
    symbols: int,
    history: int | None = None,
) -> list[Replayed]:
    """The first `symbols` symbols, for series whose SNR and steps are known."""
    link, signals, replays = ledger.store.record(ledger.point).link, {}, []
    for each in series:
        tracker, ((snr_db, steps),), _ = receiver_for(ledger, [each])
        form, alone = link.format_for(tracker), range(trajectory, trajectory + 1)
        if (snr_db, form) not in signals:
            signals[snr_db, form] = simulate_link(link, snr_db, alone, symbols, form, engine.first)
        signal = signals[snr_db, form]
        task = task_on(signal, tracker, form).to(engine.device, torch.complex128)
        task = task._replace(initial=identity_like(task.initial), steps=steps, history=history)
        replays.append(Replayed(each, signal, run_task(task, engine, [1])))
    return replays
