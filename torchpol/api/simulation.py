"""`torchpol.simulate`: the link as plain tensors."""

import math

import torch

from torchpol.core.errors import InputError, check_count
from torchpol.engines.choice import choose_engine
from torchpol.engines.signals import Signal, simulate_link
from torchpol.link.spec import MAX_SYMBOLS, MAX_TRAJECTORIES, Channel, Link, check_snr


def simulate(
    channel: Channel | None = None,
    *,
    snr_db: float = math.inf,
    trajectories: int | range = 1,
    symbols: int = 100_000,
    blind: bool = False,
    equalized: bool = False,
    modulation: str = "16qam",
    frame: int = 1016,
    pilots: int = 16,
    training: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    engine: str = "auto",
) -> Signal:
    """The very trajectories that an experiment with these settings runs.

    Args:
        trajectories: how many, or a range of their indices.
        blind: differential coding and no pilots, as blind trackers get.
        equalized: on the waveform link, `received` is what `known_mmse` decides on: the output
            of the true link's MMSE filter, at one sample a symbol.
        training: how many known symbols begin a record with pilots; by default 2048 on the
            waveform link, and otherwise none.
        engine: "fused" gives complex64 and "torch" complex128.

    >>> import torchpol
    >>> channel = torchpol.Channel(drift=1e-5, segment_pdl_db=0.7)
    >>> signal = torchpol.simulate(channel, snr_db=18.7, trajectories=3, symbols=2032)
    >>> tuple(signal.received.shape), tuple(signal.channel.shape)
    ((3, 2, 2032), (3, 2032, 2, 2))
    """
    link = Link(channel or Channel(), modulation, frame, pilots, seed, training=training)
    check_snr(snr_db)
    check_count("symbols", symbols, 1, MAX_SYMBOLS)
    if not isinstance(trajectories, range):
        check_count("trajectories", trajectories, 1, MAX_TRAJECTORIES)
        trajectories = range(trajectories)
    if trajectories.step != 1 or not 0 <= trajectories.start < trajectories.stop <= 2**31:
        raise InputError(f"trajectories must be consecutive indices from 0, got {trajectories}.")
    form = link.format(not blind)
    if equalized:
        if not link.channel.is_waveform:
            raise InputError("equalized=True needs the waveform link: give Channel(mean_dgd=0).")
        form = form.equalized
    chosen = choose_engine(engine, str(device), link.channel.modes).first
    return simulate_link(link, snr_db, trajectories, symbols, form, chosen)
