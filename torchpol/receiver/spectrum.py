"""What the power spectrum tells: where the signal is in time and frequency, and its pulse."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal

BLOCK = 512  # samples that are judged together as signal, tone or silence
AT_ONCE = 2**18
MOST_SEGMENTS = 512
ACTIVE_SHARE = 0.6
BRIDGED_BLOCKS = 3
WHITE = 0.6  # a spectrum whose dip is shallower has no band to find
TONES = 0.01  # a spectrum with less of its power between the spurs holds tones alone
LONE = 0.05  # the most power in the weaker polarization, if only one was sent
# From the band's middle. Beyond 1/8, each symbol would be turned by one more quarter, unseen.
MOST_SHIFT = 0.05
MATCHED_MISFIT = 0.6  # how much better the squared pulse must fit, to be believed


class Spectrum(NamedTuple):
    frequencies: np.ndarray  # in cycles a sample, rising through a whole period from the dip
    density: np.ndarray

    @property
    def smooth(self) -> np.ndarray:
        """Without spurs."""
        width = len(self.density) // 64 | 1
        medians = ndimage.median_filter(self.density, width, mode="wrap")
        return ndimage.uniform_filter1d(medians, width, mode="wrap")

    @property
    def is_tonal(self) -> bool:
        return bool(self.smooth.mean() < TONES * self.density.mean())

    @property
    def has_band(self) -> bool:
        smooth = self.smooth
        return not self.is_tonal and bool(smooth.min() < WHITE * np.quantile(smooth, 0.98))

    def edges(self, level: float) -> tuple[float, float]:
        """Where the band falls to this share of its height above the noise."""
        smooth = self.smooth
        floor = np.quantile(smooth, 0.02)
        top = np.median(smooth[smooth >= (floor + smooth.max()) / 2])
        inside = self.frequencies[smooth >= floor + level * (top - floor)]
        return float(inside[0]), float(inside[-1])


class Pulse(NamedTuple):
    centre: float  # in cycles a sample
    rolloff: float
    is_matched: bool  # whether the record has been through the matched filter already


def raised_cosine(frequencies: np.ndarray, rolloff: float) -> np.ndarray:
    """Frequencies are in symbol rates."""
    return np.cos(np.pi / 2 * np.clip((abs(frequencies) - 0.5) / rolloff + 0.5, 0, 1)) ** 2


def _broadband_power(samples: np.ndarray) -> np.ndarray:
    """For each block, without its strongest few tones."""
    blocks = samples[:, : samples.shape[1] // BLOCK * BLOCK].reshape(len(samples), -1, BLOCK)
    blocks = blocks - blocks.mean(-1, keepdims=True)
    power = (abs(fft.fft(blocks * signal.get_window("hann", BLOCK).astype("f4"))) ** 2).sum(0)
    return np.partition(power, -16)[:, :-16].sum(1)


def active_span(samples: np.ndarray) -> slice:
    """The longest stretch that is neither silence nor a tone."""
    length = samples.shape[1]
    starts = range(0, length - BLOCK + 1, AT_ONCE)
    power = np.concatenate([_broadband_power(samples[:, at : at + AT_ONCE]) for at in starts])
    power = ndimage.median_filter(power, 2 * BRIDGED_BLOCKS + 1, mode="mirror")
    level = np.median(power[power >= power.max() / 2])
    changes = np.flatnonzero(np.diff(np.r_[False, power >= ACTIVE_SHARE * level, False]))
    first, last = max(changes.reshape(-1, 2).tolist(), key=lambda run: run[1] - run[0])
    return slice(
        (first + 1) * BLOCK if first else 0, (last - 1) * BLOCK if last < len(power) else length
    )


def power_spectrum(samples: np.ndarray, bins: int = 1024) -> Spectrum:
    """From segments that are spread over the record."""
    count = min(2 * samples.shape[1] // bins, MOST_SEGMENTS)
    starts = np.linspace(0, samples.shape[1] - bins, count).astype(int)
    segments = samples[:, starts[:, None] + np.arange(bins)]
    segments = segments - segments.mean((1, 2), keepdims=True)
    density = (abs(fft.fft(segments * signal.get_window("hann", bins).astype("f4"))) ** 2).mean(
        (0, 1), float
    )
    spectrum = Spectrum(np.arange(bins) / bins, density / density.max())
    # The widest quiet part, so that the band is in one piece even if it wraps.
    dip = int(ndimage.gaussian_filter1d(spectrum.smooth, bins / 32, mode="wrap").argmin())
    return Spectrum((np.arange(bins) + dip) / bins - 1, np.roll(spectrum.density, -dip))


def lone_polarization(samples: np.ndarray, span: slice) -> np.ndarray | None:
    """The one signal that both rows of an oversampled record carry, if they carry no other."""
    probe = samples[:, span][:, :AT_ONCE].astype(complex)
    probe -= probe.mean(1, keepdims=True)
    # White noise is not alike from one sample to the next, and so drops out.
    axes, powers, _ = np.linalg.svd(probe[:, 1:] @ probe[:, :-1].conj().T)
    is_lone = len(samples) == 2 and powers[1] < LONE * powers[0]
    return axes[:, :1].conj().T.astype(np.complex64) @ samples if is_lone else None


def fit_pulse(spectrum: Spectrum, rate: float, centre: float) -> Pulse:
    """A raised cosine or its square, under a smooth response. `rate` is in symbols a sample."""
    frequencies = ((spectrum.frequencies - centre + 0.5) % 1 - 0.5) / rate
    is_near = abs(frequencies) < 1.2
    frequencies, density = frequencies[is_near], spectrum.density[is_near]
    density = density / np.median(density[abs(frequencies) < 0.3])
    # Far down the skirts, a real pulse is no raised cosine.
    softening = 0.03

    def misfit(values: np.ndarray, is_matched: bool) -> np.ndarray:
        shift, rolloff, noise, *response = values
        shape = raised_cosine(frequencies - shift, rolloff)
        envelope = np.exp(np.polyval(response, frequencies.clip(-0.7, 0.7)).clip(-20, 20))
        model = envelope * shape ** (1 + is_matched) + noise * (shape if is_matched else 1)
        return np.log((model + softening) / (density + softening))

    noise = min(float(np.quantile(density, 0.02)), 0.9)
    bounds = ([-MOST_SHIFT, 0.01, 0, *[-50] * 5], [MOST_SHIFT, 1, 1, *[50] * 5])
    low, high = spectrum.edges(0.15)  # where a raised cosine is wider by half its roll-off
    first = [0, np.clip(2 * ((high - low) / rate - 1), 0.1, 0.9), noise, 0, 0, 0, 0, 0]
    plain, matched = (
        optimize.least_squares(
            misfit, first, bounds=bounds, args=(each,), loss="soft_l1",
            f_scale=0.2, max_nfev=30, ftol=1e-4,
        )
        for each in (False, True)
    )  # fmt: skip
    at_edge = abs(abs(frequencies - plain.x[0]) - 0.5) < max(plain.x[1], matched.x[1]) * 0.6
    is_matched = bool(
        np.sum(matched.fun[at_edge] ** 2) < MATCHED_MISFIT * np.sum(plain.fun[at_edge] ** 2)
    )
    shift, rolloff = (matched if is_matched else plain).x[:2]
    return Pulse((centre + float(shift) * rate + 0.5) % 1 - 0.5, float(rolloff), is_matched)
