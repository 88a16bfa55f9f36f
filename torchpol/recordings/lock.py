"""Whether a tracker is in lock, judged without the sent symbols, and why it may not be."""

import numpy as np
import torch
from scipy import fft, ndimage

from torchpol.api.tracking import track
from torchpol.core.constellation import Constellation
from torchpol.core.format import LEVELS

LEAST_SHARPNESS, SHARPNESS_MARGIN = 0.25, 0.12
LEAST_ENTROPY_SHARE = 0.8  # fewer points in use mean that the format is wrong
MOST_CROSSTALK = 0.5  # more means one polarization on both outputs
PROBE_SYMBOLS = 20_000
OVERSAMPLED_CORRELATION = 0.15
TONE_PROMINENCE = 14.0


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def sharpness(equalized: np.ndarray, constellation: Constellation) -> float:
    """1 if all symbols lie on the constellation's grid, and near 0 for a cloud."""
    axes = np.stack([equalized.real, equalized.imag]) / constellation.spacing + constellation.middle
    is_near = abs(axes - constellation.middle) < constellation.middle + 0.75
    return float(
        np.where(is_near, np.cos(2 * np.pi * np.where(is_near, axes, 0)), 0).mean((0, 2)).min()
    )


def scrambled(received: np.ndarray) -> np.ndarray:
    """A random phase on each symbol. Any sharpness that a tracker gets from it is overfitting."""
    part = received[:, :PROBE_SYMBOLS]
    return part * np.exp(2j * np.pi * np.random.default_rng(0).random(part.shape[1]))


def _neighbour_correlation(values: np.ndarray) -> float:
    return float(abs(np.vdot(values[:, :-1], values[:, 1:])) / np.vdot(values, values).real)


def _is_correlated(values: np.ndarray) -> bool:
    return _neighbour_correlation(values) > OVERSAMPLED_CORRELATION + 3 / values.size**0.5


def looks_locked(equalized: np.ndarray, constellation: Constellation, baseline: float) -> bool:
    if sharpness(equalized, constellation) < max(LEAST_SHARPNESS, baseline + SHARPNESS_MARGIN):
        return False
    decided = constellation.decide(torch.from_numpy(equalized)).numpy()
    # The pair counts too: two QPSK signals, suitably mixed, look like 16-QAM on both outputs.
    for rows in (decided[:1], decided[1:], decided):
        shares = np.unique(rows, axis=1, return_counts=True)[1] / rows.shape[1]
        possible = np.log2(min(constellation.levels ** (2 * len(rows)), rows.shape[1] / 2))
        if -(shares * np.log2(shares)).sum() < LEAST_ENTROPY_SHARE * possible:
            return False
    crosstalk = abs((decided[0] * decided[1].conj()).mean())
    return bool(crosstalk < MOST_CROSSTALK) and not _is_correlated(decided)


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
    if _is_correlated(received):
        correlation = _neighbour_correlation(received)
        causes.append(
            f"Oversampling or intersymbol interference: neighbouring samples correlate by "
            f"{correlation:.2f}. Trackers need one sample a symbol, after the matched filter."
        )
    else:
        rest.append("oversampling")
    if offset := frequency_offset(received):
        causes.append(
            f"A frequency offset of about {offset:+.3g} cycles a sample. Remove it first."
        )
    else:
        rest.append("a frequency offset")
    locking = [name for name in LEVELS if _locks_as(received, name)]
    if modulation in locking:
        causes.append("The tracker or its settings: sw_kabsch does lock.")
    elif locking:
        causes.append(f"Wrong format: it locks with --modulation {locking[0]}.")
    else:
        rest.append(f"a format other than {modulation}")
    rest += ["too much noise, drift or PDL for this tracker", "too short a record"]
    return [*causes, f"{'Also possible' if causes else 'Possible'}: {'; '.join(rest)}."]
