"""The symbol rate and the dispersion, from the correlation of the band's two edges.

Frequencies that lie one symbol rate apart carry the same data. Dispersion delays one edge against
the other by its spread, so the correlation over shifts in frequency and time peaks at both.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from torchpol.receiver.spectrum import Spectrum

EDGE_WIDTH = 0.25  # in symbol rates
# What noise alone passes once in 10⁴ searches, for one and for two polarizations.
SIGNIFICANT = {1: 26.0, 2: 9.0}
# Symbols, the share of the band's height that is taken for its edge, and the rate's tolerance.
SEARCHES = (
    (4096, 0.47, 0.03), (4096, 0.4, 0.2), (16384, 0.47, 0.03), (4096, 0.05, 0.12),
    (16384, 0.2, 0.12),
)  # fmt: skip
STATED_TOLERANCE = 2e-3
FINE_SYMBOLS = 16384
RIVAL_SHARE, EQUAL_SHARE, MOST_RIVALS = 0.3, 0.7, 8
SHIFTS_AT_ONCE = 32


class Line(NamedTuple):
    rate: float  # in symbols a sample
    centre: float  # of the band, roughly, in cycles a sample
    spreads: list[float]  # in symbols, the likeliest first; a repeated pattern gives several


class _Edges:
    """Of the middle `symbols` symbols."""

    def __init__(self, samples: np.ndarray, rate: float, centre: float, symbols: int) -> None:
        self.size = fft.next_fast_len(min(int(symbols / rate), samples.shape[1]))
        start = max(samples.shape[1] - self.size, 0) // 2
        part = samples[:, start : start + self.size]
        self._spectrum = fft.fft(part - part.mean(1, keepdims=True), self.size)
        self._spectrum /= abs(self._spectrum).max()
        self._width = fft.next_fast_len(int(EDGE_WIDTH * rate * self.size))
        self._first = round((centre + rate / 2) * self.size) - self._width // 2

    def _band(self, first: int, count: int) -> np.ndarray:
        """With its spurs cut down."""
        band = self._spectrum.take(np.arange(first, first + count), 1, mode="wrap")
        limit = 3 * np.quantile(abs(band), 0.9) + np.float32(1e-12)
        return band * (limit / np.maximum(abs(band), limit))

    def strengths(self, low: int, high: int, padding: int = 1) -> np.ndarray:
        """For shifts of `low` to `high` bins and every lag, in units of the noise."""
        upper = self._band(self._first, self._width)
        lower = self._band(self._first - high, self._width + high - low).conj()
        shifted = sliding_window_view(lower, self._width, 1)[:, ::-1]
        rows = []
        for at in range(0, high - low + 1, SHIFTS_AT_ONCE):
            products = upper[:, None, None] * shifted[:, at : at + SHIFTS_AT_ONCE]
            power = (abs(fft.fft(products, padding * self._width)) ** 2).sum((0, 1))
            rows.append(power / (power.mean(1, keepdims=True) + 1e-30))
        return np.concatenate(rows)

    def offset_between_bins(self, shift: int, lag: float) -> float:
        """The fraction of a bin to add to `shift`. `lag` is a share of the probe."""
        ramp = np.exp(-2j * np.pi * lag * np.arange(self._width))
        upper = fft.ifft(self._band(self._first, self._width) * ramp)
        lower = fft.ifft(self._band(self._first - shift, self._width))
        fractions = np.linspace(-1, 1, 101)
        tones = np.exp(-2j * np.pi * np.outer(np.arange(self._width) / self._width, fractions))
        power = abs((upper[:, None] * lower.conj()) @ tones) ** 2
        return float(fractions[power.sum((0, 1)).argmax()])


def _refined(samples: np.ndarray, rate: float, centre: float, tolerance: float) -> Line | None:
    edges, padding = _Edges(samples, rate, centre, FINE_SYMBOLS), 4
    low, high = (round(rate * edges.size * (1 + sign * tolerance)) + sign for sign in (-1, 1))
    strengths = edges.strengths(low, high, padding)
    best = int(strengths.max(1).argmax())
    row = strengths[best]
    if not row.max() > SIGNIFICANT[len(samples)]:
        return None
    is_peak = (row == ndimage.maximum_filter1d(row, 8 * padding + 1, mode="wrap")) & (
        row > RIVAL_SHARE * row.max()
    )
    # A repeated pattern peaks once a period. Of those, a short fibre is the likelier.
    peaks = np.flatnonzero(is_peak)
    nearest = peaks[np.minimum(peaks, len(row) - peaks).argsort()[:MOST_RIVALS]]
    peaks = np.array(sorted(nearest, key=lambda at: row[at] < EQUAL_SHARE * row[nearest].max()))
    before, at, after = (row.take(peaks + step, mode="wrap") for step in (-1, 0, 1))
    lags = ((peaks + (before - after) / (2 * (before - 2 * at + after))) / len(row) + 0.5) % 1 - 0.5
    symbols = low + best + edges.offset_between_bins(low + best, lags[0])
    return Line(symbols / edges.size, centre, (lags * symbols).tolist())


def find_line(samples: np.ndarray, spectrum: Spectrum) -> Line | None:
    for symbols, level, tolerance in SEARCHES:
        low, high = spectrum.edges(level)
        rate, centre = high - low, (low + high) / 2
        if not 1 / 64 < rate < 0.97:
            continue
        edges = _Edges(samples, rate, centre, symbols)
        # A shift of a whole sample rate would match the band with itself.
        least, most = (
            round(min(rate * (1 + sign * tolerance), 0.98) * edges.size) for sign in (-1, 1)
        )
        strengths = edges.strengths(least, most).max(1)
        if strengths.max() > 0.8 * SIGNIFICANT[len(samples)]:
            found = (least + int(strengths.argmax())) / edges.size
            if line := _refined(samples, found, centre, 1 / symbols):
                return line
    return None


def band_centre(spectrum: Spectrum, rate: float) -> float:
    """Of the band of this width that holds the most power."""
    width = max(min(round(rate * len(spectrum.density)), len(spectrum.density) - 2), 1)
    held = ndimage.uniform_filter1d(spectrum.smooth, width, mode="wrap")
    return float(spectrum.frequencies[held.argmax()])


def line_near(samples: np.ndarray, spectrum: Spectrum, rate: float) -> Line | None:
    return _refined(samples, rate, band_centre(spectrum, rate), STATED_TOLERANCE)
