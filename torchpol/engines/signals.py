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

    On the waveform link, `received` has two samples a symbol, with symbol k at sample 2k, and
    `channel` is the Jones matrix at the carrier's frequency.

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
    size = (
        len(trajectories)
        * symbols
        * modes
        * (modes + 1 + form.samples)
        * (8 if engine.width else 16)
    )
    if engine.device.type == "cpu" and size > psutil.virtual_memory().total:
        raise InputError(
            f"{len(trajectories):,} trajectories of {symbols:,} symbols take {size / 1e9:,.0f} GB, "
            "more than this machine has. Ask for fewer at a time."
        )
    source = engine.open_source(link, [snr_db], trajectories, [form], min(CHUNK, symbols))
    sent = torch.empty(len(trajectories), modes, symbols, dtype=source.dtype, device=engine.device)
    received = sent.new_empty(len(sent), modes, symbols * form.samples)
    channel = sent.new_empty(len(sent), symbols, modes, modes)
    for start in range(0, symbols, CHUNK):
        span = slice(start, min(start + CHUNK, symbols))
        source.advance(span.stop)
        chunk = source.read(form)
        sent[..., span], channel[:, span] = chunk.sent, chunk.channel
        received[..., start * form.samples : span.stop * form.samples] = chunk.received[0]
    if not (frames := frames_of(form, engine.device, source.dtype)):
        return Signal(sent, received, channel, None)
    return Signal(sent, received, channel, frames.pilots.squeeze(0), frames.training)


def task_on(signal: Signal, tracker: Tracker, form: Format) -> Task:
    """For checks and timing: a simulated signal, from its true first channel."""
    truths = {"channel": signal.channel.movedim(1, -1), "payload": signal.sent}
    frames = frames_of(form, signal.sent.device, signal.sent.dtype)
    truth = truths.get(tracker.sees or "")
    steps = default_steps(tracker)
    return Task(tracker, signal.received, signal.channel[:, 0], form, frames, steps, truth, None)
