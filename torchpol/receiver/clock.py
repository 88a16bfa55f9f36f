"""Where the symbols lie among the samples, from the phase between the band's two edges."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from torchpol.receiver.frontend import FrontEnd, Progress, unwatched

UNWRAP_SYMBOLS, PMD_SYMBOLS = 600, 2000  # standard deviations of two averages
WINDOWS = (1500, 3000, 6000, 12_000, 24_000, 48_000)  # symbols, among which the record chooses


class Clock(NamedTuple):
    """Pairs that reach beyond both ends of the record, with straight lines between them."""

    samples: np.ndarray
    symbols: np.ndarray

    @property
    def rate(self) -> float:
        """The mean, in symbols a sample."""
        own = slice(1, -1) if len(self.samples) > 3 else slice(None)
        return float(np.polyfit(self.samples[own], self.symbols[own], 1)[0])

    @property
    def wander(self) -> np.ndarray:
        """In symbols, about a steady clock."""
        lead = (self.symbols - self.rate * self.samples)[1:-1]
        return lead - lead.mean() if len(lead) else lead


def steady_clock(rate: float, length: int) -> Clock:
    ends = np.array([-length, 2.0 * length])
    return Clock(ends, ends * rate)


def _smoothest(phases: np.ndarray, cell: float) -> np.ndarray:
    """By local parabolas, over the window that best predicts a cell from the others."""
    longest = len(phases) - 1 + len(phases) % 2
    fits = []
    for window in {min(max(int(symbols / cell) | 1, 5), longest) for symbols in WINDOWS}:
        fit = signal.savgol_filter(phases, window, 2)
        own_share = signal.savgol_coeffs(window, 2)[window // 2]
        fits.append((np.mean((phases - fit) ** 2) / (1 - own_share) ** 2, window, fit))
    return min(fits)[2]


def track_clock(times: np.ndarray, products: np.ndarray, rate: float) -> Clock:
    """From `FrontEnd.edge_products`."""
    cell, modes = (times[1] - times[0]) * rate, products.shape[-1]

    def averaged(values: np.ndarray, symbols: float) -> np.ndarray:
        return ndimage.gaussian_filter1d(values, symbols / cell, axis=0, mode="constant")

    # PMD turns the matrices, and can null their trace, but leaves their determinant alone.
    rough = np.unwrap(np.angle(np.linalg.det(averaged(products, UNWRAP_SYMBOLS)))) / modes
    steadied = products * np.exp(-1j * rough)[:, None, None]
    pattern = averaged(steadied, PMD_SYMBOLS)
    pattern *= np.exp(-1j * np.angle(np.linalg.det(pattern)) / modes)[:, None, None]
    match = (steadied * pattern.conj()).sum((1, 2))
    phases = _smoothest(
        rough
        + match.imag
        / averaged(abs(match), PMD_SYMBOLS)
        * averaged(np.ones(len(match)), PMD_SYMBOLS),
        cell,
    )
    # The determinant leaves half a symbol open.
    if np.trace(pattern.sum(0)).real < 0:
        phases += np.pi
    knots = np.r_[times[0] - 1e7, times, times[-1] + 1e7]
    return Clock(knots, knots * rate + np.pad(phases, 1, mode="edge") / (2 * np.pi))


def find_clock(
    samples: np.ndarray, front: FrontEnd, has_line: bool, progress: Progress = unwatched
) -> Clock:
    """A steady one if the band's edges show none."""
    if not has_line:
        return steady_clock(front.rate, samples.shape[1])
    return track_clock(*front.edge_products(samples, progress), front.rate)
