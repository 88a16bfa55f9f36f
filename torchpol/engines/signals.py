"""Whole simulated records, as plain tensors."""

from dataclasses import dataclass

import psutil
import torch
from torch import Tensor

from torchpol.core.errors import InputError
from torchpol.core.format import Format
from torchpol.core.frames import frames_of
from torchpol.engines.base import CHUNK, Engine
from torchpol.engines.task import Task
from torchpol.link.spec import Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import default_steps


@dataclass(frozen=True)
class Signal:
    """`received[..., k] = channel[:, k] @ sent[..., k] + noise`.

    Attributes:
        sent, received: `(trajectories, modes, symbols)`.
        channel: `(trajectories, symbols, modes, modes)`.
        pilots: `(modes, Kp)`, or None for the blind signal. Single pilots change with the frame,
            and are `(frames, modes, 1)`.
        training: `(modes, count)`, the first symbols of every record, or None.
    """

    sent: Tensor
    received: Tensor
    channel: Tensor
    pilots: Tensor | None
    training: Tensor | None = None


def simulate_link(
    link: Link, snr_db: float, trajectories: range, symbols: int, form: Format, engine: Engine
) -> Signal:
    modes = form.modes
    size = len(trajectories) * symbols * modes * (modes + 2) * (8 if engine.width else 16)
    if engine.device.type == "cpu" and size > psutil.virtual_memory().total:
        raise InputError(
            f"{len(trajectories):,} trajectories of {symbols:,} symbols take {size / 1e9:,.0f} GB, "
            "more than this machine has. Ask for fewer at a time."
        )
    source = engine.open_source(link, [snr_db], trajectories, [form], min(CHUNK, symbols))
    sent = torch.empty(len(trajectories), modes, symbols, dtype=source.dtype, device=engine.device)
    received, channel = torch.empty_like(sent), sent.new_empty(len(sent), symbols, modes, modes)
    for start in range(0, symbols, CHUNK):
        span = slice(start, min(start + CHUNK, symbols))
        source.advance(span.stop)
        chunk = source.read(form)
        sent[..., span], received[..., span] = chunk.sent, chunk.received[0]
        channel[:, span] = chunk.channel
    if not (frames := frames_of(form, engine.device, source.dtype)):
        return Signal(sent, received, channel, None)
    return Signal(sent, received, channel, frames.pilots.squeeze(0), frames.training)


def task_on(signal: Signal, tracker: Tracker, form: Format) -> Task:
    """For checks and timing: a simulated signal, from its true first channel."""
    truths = {"channel": signal.channel.movedim(1, -1), "payload": signal.sent}
    frames = frames_of(form, signal.sent.device, signal.sent.dtype)
    truth = truths[tracker.sees] if tracker.sees else None
    steps = default_steps(tracker)
    return Task(tracker, signal.received, signal.channel[:, 0], form, frames, steps, truth, None)
