"""Why no tracker locks on a record at one sample a symbol."""

import numpy as np
from scipy import fft, ndimage

from torchpol.api.tracking import track
from torchpol.core.constellation import Constellation
from torchpol.core.format import MODULATIONS
from torchpol.receiver.grid import (
    PROBE_SYMBOLS,
    is_correlated,
    looks_locked,
    neighbour_correlation,
    scrambled,
    sharpness,
)

TONE_PROMINENCE = 14.0


def _locks_as(received: np.ndarray, modulation: str) -> bool:
    constellation = Constellation(modulation)
    real, fake = (
        track(values, "sw_kabsch", modulation=modulation).equalized.numpy()[:, -1000:]
        for values in (received[:, :PROBE_SYMBOLS], scrambled(received))
    )
    return looks_locked(real, constellation, sharpness(fake, constellation))


def frequency_offset(received: np.ndarray) -> float | None:
    """In cycles per sample, within ±1/8: square QAM's fourth power has a tone at four times it."""
    x, y = received[:, : 2**17]
    products = (x**4, 2 * x**3 * y, 6**0.5 * (x * y) ** 2, 2 * x * y**3, y**4)
    length = min(len(x), 4096)
    pieces = np.stack([each[: len(x) // length * length].reshape(-1, length) for each in products])
    spectrum = (abs(fft.fft(pieces)) ** 2).sum((0, 1))
    floor = ndimage.median_filter(spectrum, size=min(129, length), mode="wrap")
    excess = spectrum / floor - 1
    if excess.max() < TONE_PROMINENCE * np.median(abs(excess)):
        return None
    return float(fft.fftfreq(length)[excess.argmax()] / 4)


def likely_causes(received: np.ndarray, modulation: str) -> list[str]:
    """Those for which the record shows evidence, and then the rest."""
    causes, rest = [], []
    if is_correlated(received):
        correlation = neighbour_correlation(received)
        causes.append(
            f"Oversampling or intersymbol interference: neighbouring samples correlate by "
            f"{correlation:.2f}. The search for a symbol rate found none: give --sample-rate and "
            "--symbol-rate, or at one sample a symbol try --trackers blind."
        )
    else:
        rest.append("oversampling")
    if offset := frequency_offset(received):
        causes.append(
            f"A frequency offset of about {offset:+.3g} cycles a sample. Remove it first."
        )
    else:
        rest.append("a frequency offset")
    locking = [name for name in MODULATIONS if _locks_as(received, name)]
    if modulation in locking:
        causes.append("The tracker or its settings: sw_kabsch does lock.")
    elif locking:
        causes.append(f"Wrong format: it locks with --modulation {locking[0]}.")
    else:
        rest.append(f"a format other than {modulation}")
    rest += ["too much noise, drift or PDL for this tracker", "too short a record"]
    return [*causes, f"{'Also possible' if causes else 'Possible'}: {'; '.join(rest)}."]
