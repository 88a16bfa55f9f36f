"""`torchpol.simulate`: the link as plain tensors."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import psutil
import torch
from torch import Tensor

from torchpol.core.errors import InputError, check_count
from torchpol.engines.choice import Engine, choose_engine
from torchpol.engines.devices import choose_device
from torchpol.link.source import TorchSource, frames_of
from torchpol.link.spec import MAX_SYMBOLS, MAX_TRAJECTORIES, Channel, Link, check_snr

if TYPE_CHECKING:
    from torchpol.fused.source import FusedSource

CHUNK = 1024


@dataclass(frozen=True)
class Signal:
    """`received[..., k] = channel[:, k] @ sent[..., k] + noise`.

    Attributes:
        sent, received: `(trajectories, modes, symbols)`.
        channel: `(trajectories, symbols, modes, modes)`.
        pilots: `(modes, Kp)`, or None for the blind signal.
    """

    sent: Tensor
    received: Tensor
    channel: Tensor
    pilots: Tensor | None


def open_source(
    engine: Engine,
    link: Link,
    snrs_db: Sequence[float],
    trajectories: range,
    kinds: Collection[bool],
    memory: int,
) -> "TorchSource | FusedSource":
    if engine.backend is None:
        return TorchSource(link, snrs_db, trajectories, engine.device)
    from torchpol.fused.source import FusedSource

    return FusedSource(engine.backend, link, snrs_db, trajectories, kinds, memory)


def simulate_link(
    link: Link, snr_db: float, trajectories: range, symbols: int, pilot_aided: bool, engine: Engine
) -> Signal:
    modes = link.channel.modes
    size = len(trajectories) * symbols * modes * (modes + 2) * (8 if engine.backend else 16)
    if engine.device.type == "cpu" and size > psutil.virtual_memory().total:
        raise InputError(
            f"{len(trajectories):,} trajectories of {symbols:,} symbols take {size / 1e9:,.0f} GB, "
            "more than this machine has. Ask for fewer at a time."
        )
    source = open_source(engine, link, [snr_db], trajectories, [pilot_aided], CHUNK)
    sent = torch.empty(len(trajectories), modes, symbols, dtype=source.dtype, device=engine.device)
    received, channel = torch.empty_like(sent), sent.new_empty(len(sent), symbols, modes, modes)
    for start in range(0, symbols, CHUNK):
        span = slice(start, min(start + CHUNK, symbols))
        source.advance(span.stop)
        chunk = source.read(pilot_aided)
        sent[..., span], received[..., span] = chunk.sent, chunk.received[0]
        channel[:, span] = chunk.channel
    pilots = frames_of(link, engine.device, source.dtype).pilots[0] if pilot_aided else None
    return Signal(sent, received, channel, pilots)


def simulate(
    channel: Channel | None = None,
    *,
    snr_db: float = math.inf,
    trajectories: int | range = 1,
    symbols: int = 100_000,
    blind: bool = False,
    modulation: str = "16qam",
    frame: int = 1016,
    pilots: int = 16,
    seed: int = 0,
    device: str | torch.device = "cpu",
    engine: str = "auto",
) -> Signal:
    """The very trajectories that an experiment with these settings runs.

    Args:
        trajectories: how many, or a range of their indices.
        blind: differential coding and no pilots, as blind trackers get.
        engine: "fused" gives complex64 and "torch" complex128.

    >>> import torchpol
    >>> channel = torchpol.Channel(drift=1e-5, segment_pdl_db=0.7)
    >>> signal = torchpol.simulate(channel, snr_db=18.7, trajectories=3, symbols=2032)
    >>> tuple(signal.received.shape), tuple(signal.channel.shape)
    ((3, 2, 2032), (3, 2032, 2, 2))
    """
    link = Link(channel or Channel(), modulation, frame, pilots, seed)
    check_snr(snr_db)
    check_count("symbols", symbols, 1, MAX_SYMBOLS)
    if not isinstance(trajectories, range):
        check_count("trajectories", trajectories, 1, MAX_TRAJECTORIES)
        trajectories = range(trajectories)
    if trajectories.step != 1 or not 0 <= trajectories.start < trajectories.stop <= 2**31:
        raise InputError(f"trajectories must be consecutive indices from 0, got {trajectories}.")
    chosen = choose_engine(engine, choose_device(device), link.channel.modes)
    return simulate_link(link, snr_db, trajectories, symbols, not blind, chosen)
