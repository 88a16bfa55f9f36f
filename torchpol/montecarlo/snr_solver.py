"""The SNR at which the known channel, with ML detection, has a wanted SER."""

from dataclasses import replace

import numpy as np

from torchpol.core.errors import InputError
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS
from torchpol.link.spec import Channel, Link
from torchpol.montecarlo.crossings import falling_crossing
from torchpol.montecarlo.pool import Pool
from torchpol.trackers.known import KnownMl

SOLVER_SEEDS = 2 << 32
# The known channel's mean SER does not depend on drift, and fast drift samples all PDLs quickly.
MIXING_DRIFT = 0.1


def solve_snr(pool: Pool, link: Link, target_ser: float, trajectories: int, symbols: int) -> float:
    """To 0.01 dB. The sizes are those for a target of 1e-3."""
    channel = Channel(MIXING_DRIFT, link.channel.segment_pdl_db, link.channel.segments)
    record = Record(
        Link(channel, link.modulation, seed=link.seed + SOLVER_SEEDS), max(symbols, 2032)
    )
    record = replace(record, symbols=round(record.symbols * max(1e-3 / target_ser, 1)))

    def crossing(snrs_db: np.ndarray, count: int) -> float:
        receiver = Receiver(KnownMl(), tuple(Variant(float(snr)) for snr in snrs_db))
        errors = pool.gather(record, [receiver], count)[0][..., ERRORS].sum(1)
        sers = np.maximum(errors, 0.5) / (count * record.blocks(receiver.tracker).counted)
        return falling_crossing(snrs_db, sers, target_ser)

    rough = crossing(np.arange(-6.0, 72.0, 3.0), max(trajectories // 8, 8))
    for spacing in (0.5, 2.0):
        if np.isfinite(rough):
            fine = crossing(round(rough, 1) + spacing * np.arange(-1.5, 2), 4 * trajectories)
            if np.isfinite(fine):
                return round(fine, 2)
    raise InputError(f"No SNR up to 69 dB gives known_ml target_ser={target_ser:g}. Give snr_db.")
