"""Regenerates one trajectory of a point, and runs its trackers on it again."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchpol.api.simulation import Signal, simulate_link
from torchpol.api.tracking import TrackResult, track
from torchpol.engines.choice import Engine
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
    engine: Engine,
    symbols: int,
    history: int | None = None,
) -> list[Replayed]:
    """The first `symbols` symbols, for series whose SNR and steps are known."""
    link, signals, replays = ledger.store.record(ledger.point).link, {}, []
    for each in series:
        tracker, ((snr_db, steps),) = receiver_for(ledger, [each])
        kind = (snr_db, tracker.pilot_aided)
        if kind not in signals:
            alone = range(trajectory, trajectory + 1)
            signals[kind] = simulate_link(link, snr_db, alone, symbols, kind[1], engine)
        signal, has_kernel = signals[kind], engine.has_kernel_for(tracker)
        stages = [step for step in (steps.first_step_size, steps.step_size) if step]
        result = track(
            signal.received if has_kernel else signal.received.to(torch.complex128),
            tracker,
            pilots=signal.pilots,
            frame=link.frame,
            modulation=link.modulation,
            step_size=stages or None,
            phase_step_size=(steps.phase_step_size or None)
            if tracker.phase_follows_step or not tracker.phase_step_range
            else steps.phase_step_size,
            channel=signal.channel if tracker.sees == "channel" else None,
            sent=signal.sent if tracker.sees == "payload" else None,
            history=history,
            engine="fused" if has_kernel else "torch",
        )
        replays.append(Replayed(each, signal, result))
    return replays
