"""Every fixed filter, in one pass of overlapping FFTs; then the clock's resampling."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from torchpol.receiver.spectrum import Pulse, raised_cosine

FINE_SAMPLES = 2.6  # a symbol, from which a cubic spline interpolates to about -55 dB
EDGE_SYMBOLS = 16
CELLS = 32  # of a block, for the clock; an eighth at each end is overlap
Progress = Callable[[float], None]  # is told the share of a stage that has just been done


def unwatched(share: float) -> None:
    pass


@dataclass(frozen=True)
class FrontEnd:
    """Frequencies are in symbol rates and times in symbols, unless they are said to be otherwise.

    Attributes:
        rate: symbols a sample.
        spread: the fibre's response is exp(jπ·spread·f²).
        leak: for each polarization, the polynomial L, lowest power first, with which
            X(f) + L(f)·conj X(-f) undoes the receiver's I/Q imbalance and skew.
    """

    rate: float
    pulse: Pulse
    spread: float
    leak: np.ndarray | None = None

    @property
    def size(self) -> int:
        """Of a block, in samples."""
        symbols = max(8 * (self.reach + 128), 4096)
        return 2 ** int(np.ceil(np.log2(symbols / self.rate)))

    @property
    def reach(self) -> float:
        """How far from a record's ends dispersion takes part of a symbol out of it."""
        return abs(self.spread) * (1 + self.pulse.rolloff) / 2 + EDGE_SYMBOLS

    @property
    def _centre_bin(self) -> int:
        return round(self.pulse.centre * self.size)

    @property
    def removed_offset(self) -> float:
        """In cycles a sample: a whole number of bins."""
        return self._centre_bin / self.size

    def _spectra(self, samples: np.ndarray, progress: Progress) -> Iterator[tuple[int, np.ndarray]]:
        """Each block's first sample, and its spectrum with the I/Q corrected."""
        size, length = self.size, samples.shape[1]
        mean = (
            samples[:, :: max(length >> 20, 1) | 1]
            .mean(1, keepdims=True, dtype=complex)
            .astype(np.complex64)
        )
        leak = None
        if self.leak is not None:
            leak = np.polynomial.polynomial.polyval(
                fft.fftfreq(size) / self.rate, self.leak.T
            ).astype(np.complex64)
        starts = range(-size // 8, length - size // 8, size * 3 // 4)
        for start in starts:
            block = np.zeros((len(samples), size), np.complex64)
            part = samples[:, max(start, 0) : start + size]
            np.subtract(part, mean, out=block[:, max(-start, 0) :][:, : part.shape[1]])
            spectrum = fft.fft(block, norm="forward", overwrite_x=True)
            if leak is not None:
                spectrum += leak * np.roll(spectrum[:, ::-1], 1, 1).conj()
            yield start, spectrum
            progress(1 / len(starts))

    def _undispersed(self, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For bins that count from the carrier: their frequencies, and the fibre's inverse."""
        frequencies = bins / self.size / self.rate
        return frequencies, np.exp(-1j * np.pi * self.spread * frequencies**2)

    def edge_products(
        self, samples: np.ndarray, progress: Progress = unwatched
    ) -> tuple[np.ndarray, np.ndarray]:
        """The middles of short cells, in samples, and the upper edge times the lower one in each.

        The matrices turn once for each symbol that the clock gains on `rate`.
        """
        size, shift = self.size, round(self.rate * self.size)
        width = min(max(1.2 * self.pulse.rolloff, 0.06), 0.4, 1 / self.rate - 1)
        count = CELLS * fft.next_fast_len(int(width * shift / CELLS) + 1)
        upper = shift // 2 - count // 2 + np.arange(count)
        bins = np.stack([upper, upper - shift])
        frequencies, inverse = self._undispersed(bins)
        taper = np.cos(np.pi * ((frequencies[0] - 0.5) / width).clip(-0.5, 0.5)) ** 0.5
        weights, places = (inverse * taper).astype(np.complex64), (bins + self._centre_bin) % size
        kept = np.arange(CELLS // 8, CELLS * 7 // 8)
        middles, times, products = (kept + 0.5) * size / CELLS, [], []
        for start, spectrum in self._spectra(samples, progress):
            edges = fft.ifft(spectrum[:, places] * weights, norm="forward")
            high, low = edges.reshape(len(samples), 2, CELLS, -1)[:, :, kept].transpose(1, 2, 0, 3)
            turns = shift * middles / size - self.rate * (start + middles)
            products.append(
                high @ low.conj().swapaxes(1, 2) * np.exp(2j * np.pi * turns)[:, None, None]
            )
            times.append(start + middles)
        is_inside = np.concatenate(times) < samples.shape[1]
        return np.concatenate(times)[is_inside], np.concatenate(products)[is_inside]

    def resample(
        self,
        samples: np.ndarray,
        clock: tuple[np.ndarray, np.ndarray],
        progress: Progress = unwatched,
    ) -> np.ndarray:
        """Two samples a symbol, with symbol k at sample 2k. `clock` pairs samples with symbols."""
        size, (knots, symbols) = self.size, clock
        fine = 8 * fft.next_fast_len(int(FINE_SAMPLES * self.rate * size / 8))
        half = min(int((1 + self.pulse.rolloff) / 2 * self.rate * size) + 1, size // 2 - 1)
        bins = np.arange(-half, half + 1)
        frequencies, inverse = self._undispersed(bins)
        shape = raised_cosine(frequencies, self.pulse.rolloff)
        matched = np.minimum(20 * shape, 1) if self.pulse.is_matched else shape**0.5
        response = (inverse * matched / np.sinc(bins / fine) ** 4).astype(np.complex64)
        places = (bins + self._centre_bin) % size
        ends = np.interp([0, samples.shape[1]], knots, symbols)
        first, last = int(np.ceil(ends[0] + self.reach)), int(ends[1] - self.reach)
        result = np.empty((len(samples), 2 * max(last - first, 0)), np.complex64)
        for start, spectrum in self._spectra(samples, progress):
            carrier = complex(np.exp(-2j * np.pi * (self._centre_bin * start % size) / size))
            band, padded = (
                spectrum.take(places, 1) * (response * carrier),
                np.zeros((len(samples), fine), np.complex64),
            )
            padded[:, : half + 1], padded[:, -half:] = band[:, half:], band[:, :half]
            own = np.interp(start + np.array([size // 8, size * 7 // 8]), knots, symbols)
            low, high = np.ceil(2 * (own - first)).astype(int).clip(0, result.shape[1])
            near = slice(
                max(int(np.searchsorted(knots, start)) - 1, 0),
                int(np.searchsorted(knots, start + size)) + 1,
            )
            wanted = np.interp(
                first + np.arange(low, high) / 2,
                symbols[near],
                (knots[near] - start) * (fine / size),
            )
            if low < high:
                result[:, low:high] = _spline(
                    fft.ifft(padded, norm="forward", overwrite_x=True), wanted
                )
        return result


_SPLINE = torch.tensor([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _spline(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The cubic B-spline with these coefficients, whose droop the caller has undone."""
    whole = places.astype(np.int32)
    fraction = (places - whole).astype(np.float32)
    square = fraction * fraction
    powers = torch.from_numpy(np.stack([np.ones_like(square), fraction, square, square * fraction]))
    rows = torch.from_numpy(np.stack([whole - 1, whole, whole + 1, whole + 2], 1))
    table = torch.from_numpy(np.stack(list(values), 1).view(np.float32))
    weights = powers.T @ _SPLINE.to(powers)
    # One pass that gathers four rows and sums them, several times faster than indexing.
    sums = torch.nn.functional.embedding_bag(rows, table, per_sample_weights=weights, mode="sum")
    return sums.numpy().view(np.complex64).T
