"""Regenerates one trajectory of a point, and runs its trackers on it again."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch

from torchpol.api.tracking import TrackResult, run_task
from torchpol.core.format import Format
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
    at_symbols: torch.Tensor  # what arrives at the symbols' times, before any filter


def replay(
    ledger: Ledger,
    series: Sequence[Series],
    trajectory: int,
    engine: Engines,
    symbols: int,
    history: int | None = None,
) -> list[Replayed]:
    """The first `symbols` symbols, for series whose SNR and steps are known."""
    link, alone = ledger.store.record(ledger.point).link, range(trajectory, trajectory + 1)

    @cache
    def signal_at(snr_db: float, form: Format) -> Signal:
        return simulate_link(link, snr_db, alone, symbols, form, engine.first)

    replays = []
    for each in series:
        tracker, ((snr_db, steps, _),) = receiver_for([(ledger, each)])
        form, raw = link.format_for(tracker), link.format(tracker.pilot_aided)
        signal, at_symbols = signal_at(snr_db, form), signal_at(snr_db, raw).received
        task = task_on(signal, tracker, form).to(engine.device, torch.complex128)
        task = task._replace(initial=identity_like(task.initial), steps=steps, history=history)
        result = run_task(task, engine, [1])
        replays.append(Replayed(each, signal, result, at_symbols[..., :: raw.samples]))
    return replays
