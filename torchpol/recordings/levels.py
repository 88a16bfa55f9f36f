"""Brings received samples to unit power, and sent symbols onto their constellation."""

import numpy as np
import torch

from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.core.format import LEVELS

ON_GRID_SHARE = 0.6


def normalized(values: np.ndarray) -> np.ndarray:
    """Unit mean power, with one factor for both polarizations, and without a converter's offset."""
    values = values / abs(values).max()
    offset = values.mean(1, keepdims=True)
    values = values - offset * (abs(offset) > 6 * values.std() / values.shape[1] ** 0.5)
    return values / np.sqrt((abs(values) ** 2).mean())


def on_constellation(sent: np.ndarray, modulation: str | None) -> tuple[np.ndarray, str]:
    """The sent symbols at the constellation's scale, and their format."""
    sent = sent / abs(sent).max()
    outermost = np.quantile(abs(np.stack([sent.real, sent.imag])), 0.99)
    for name in [modulation] if modulation else LEVELS:
        constellation = Constellation(name)
        scaled = sent * (constellation.amplitudes[-1] / outermost)
        miss = abs(scaled - constellation.decide(torch.from_numpy(scaled)).numpy())
        if (miss < constellation.spacing / 10).mean() > ON_GRID_SHARE:
            return scaled, name
    raise InputError(
        f"The sent symbols are not points of {modulation or ', '.join(LEVELS)}, at any scale."
    )
