"""SNR and GMI, and how much of a symbol's own noise a tracker hides."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torchpol.core.constellation import Constellation
from torchpol.receiver.grid import BINS, axis_histogram, gain_and_noise, points_of

MOST_SAMPLED = 2**16  # symbols that enter the GMI
LARGEST = 10.0  # a diverged tracker's outputs are cut to this
NUDGE, NUDGE_FREQUENCY, NUDGE_BLOCK = 0.5, 0.03, 500  # of the noise; radians a symbol; symbols
LEAST_NUDGE, MOST_LEVERAGE = 1e-3, 0.5


def bitwise_information(
    symbols: np.ndarray, sent: np.ndarray | None, noise: float, constellation: Constellation
) -> float:
    """Of one polarization, for a decoder that takes the noise as Gaussian.

    Without the sent symbols, it is what that decoder expects.
    """
    points = points_of(constellation.name)
    shifts = np.arange(constellation.bits)[:, None]

    def bits_of(values: np.ndarray) -> np.ndarray:
        return (constellation.words(torch.from_numpy(values)).numpy() >> shifts) & 1

    table, parts = bits_of(points).astype(np.float32), points.view(np.float32).reshape(-1, 2)
    logits = (
        2 * parts @ np.stack([symbols.real, symbols.imag]) - abs(points[:, None]) ** 2
    ) / noise
    weights = np.exp(np.maximum(logits - logits.max(0), -60))
    shares = np.stack([(1 - table) @ weights, table @ weights]) / weights.sum(0)
    if sent is None:
        losses = (shares * np.log2(shares)).sum(0)
    else:
        losses = np.log2(np.where(bits_of(sent), shares[1], shares[0]))
    return max(constellation.bits + float(losses.mean(1, dtype=float).sum()), 0)


class Information:
    """Gathers the scored symbols of a record of `length`, part by part."""

    def __init__(self, modes: int, length: int, constellation: Constellation) -> None:
        self._constellation, self._every = constellation, -(-length // MOST_SAMPLED) | 1
        self._histograms, self._moments = np.zeros((modes, BINS)), np.zeros((3, modes), complex)
        self._symbols: list[np.ndarray] = []
        self._sent: list[np.ndarray] = []

    def add(self, symbols: np.ndarray, sent: np.ndarray | None) -> None:
        if not abs(symbols).max(initial=0) < LARGEST:
            symbols = np.where(abs(symbols) < LARGEST, symbols, LARGEST)
        self._symbols.append(symbols[:, :: self._every].copy())
        if sent is None:
            self._histograms += [axis_histogram(row) for row in symbols]
        else:
            self._sent.append(sent[:, :: self._every].copy())
            misses = symbols - sent
            pairs = ((sent, sent), (misses, sent), (misses, misses))
            self._moments += [(left * right.conj()).sum(1, dtype=complex) for left, right in pairs]

    def _gains_and_noises(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._sent:
            gains, noises = np.transpose(
                [gain_and_noise(each, self._constellation) for each in self._histograms]
            )
            return gains, noises
        power, cross, error = self._moments
        gains = 1 + cross / power
        return gains, (error - abs(cross) ** 2 / power).real / (
            power.real * abs(gains) ** 2 + 1e-30
        )

    def scores(self) -> dict[str, float]:
        """The SNR is unbiased, and the GMI is summed over the polarizations."""
        symbols = np.concatenate(self._symbols, 1)
        if not symbols.size:
            return {"snr_db": math.nan, "gmi": math.nan}
        gains, noises = self._gains_and_noises()
        noises = np.maximum(noises, 1e-12)
        sent = np.concatenate(self._sent, 1) if self._sent else [None] * len(symbols)
        gmi = sum(
            bitwise_information(
                (row / gain).astype(np.complex64), own, float(noise), self._constellation
            )
            for row, own, gain, noise in zip(symbols, sent, gains, noises, strict=True)
        )
        return {"snr_db": float(-10 * np.log10(noises.mean())), "gmi": gmi}


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def leverage(
    tracker: Callable[[np.ndarray], np.ndarray], received: np.ndarray, samples: int, noise: float
) -> float:
    """The share of a symbol's noise that a tracker takes for the channel, and so hides.

    The record is nudged by a weak echo, one symbol late, whose phase turns so that no filter
    learns it. A tracker that does not fit the symbol that it equalizes passes all of the echo.
    """
    size = max(NUDGE * noise**0.5, LEAST_NUDGE)
    turns = size * np.exp(1j * NUDGE_FREQUENCY / samples * np.arange(received.shape[1]))
    turns = turns.astype(received.dtype)
    plain = tracker(received)
    passed = tracker(received + turns * np.roll(received, samples, 1)) - plain
    whole = turns[::samples] * np.roll(plain, 1, 1)
    starts = np.arange(0, plain.shape[1], NUDGE_BLOCK)
    cross, energy, change = (
        np.add.reduceat((left * right.conj()).sum(0), starts)
        for left, right in ((passed, whole), (whole, whole), (passed, passed))
    )
    # Elsewhere the two runs have parted, by a slip or in finding lock.
    is_alike = change.real < 2 * energy.real
    if not is_alike.any():
        return 0
    return float(np.clip(1 - np.median(abs(cross[is_alike] / energy[is_alike])), 0, MOST_LEVERAGE))
