"""The waveform link's filters, which both engines apply. Frequencies are in cycles a symbol."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from torchpol.link.spec import Channel

SAMPLES = 2  # a symbol
DELAY_ERROR = 10 ** (-52 / 20)  # of all segments, whose errors can add in amplitude
DESIGN_POINTS = 2**14
MMSE_BLOCK = 64  # symbols that share one MMSE filter, made at their middle


def raised_cosine(frequencies: np.ndarray, rolloff: float) -> np.ndarray:
    edge = (abs(frequencies) - (1 - rolloff) / 2) / rolloff
    return np.cos(np.pi / 2 * edge.clip(0, 1)) ** 2


class Fir(NamedTuple):
    """Output p of symbol k is Σᵢ taps[i, p]·x[stride·(k - reach) + i]."""

    taps: np.ndarray
    stride: int  # its input's samples a symbol
    reach: int  # in symbols, to either side


class Delay(NamedTuple):
    """The slow axis is Σᵢ taps[i]·x[m - first - i], the fast one Σᵢ taps[i]·x[m + first + i]."""

    taps: np.ndarray
    first: int

    @property
    def reach(self) -> int:
        return -(-max(abs(self.first), abs(self.first + len(self.taps) - 1)) // SAMPLES)


class Grid(NamedTuple):
    """The frequencies of a symbol-spaced filter, on which the MMSE step is designed."""

    weights: np.ndarray  # (frequencies, 2): the pulses' share at each one and at its alias
    delays: np.ndarray  # likewise, the response of a segment's slow axis
    to_taps: np.ndarray  # (taps, frequencies); tap i takes symbol k - reach + i

    @property
    def reach(self) -> int:
        return len(self.weights) // 2


class Filters(NamedTuple):
    pulse: Fir  # with the dispersion
    delay: Delay
    matched: Fir
    reversed_pulse: Fir  # matched to the pulse and its dispersion, at symbol times only
    grid: Grid
    segments: int

    @property
    def fibre_reach(self) -> int:
        return self.segments * self.delay.reach

    def receiver_reach(self, is_equalized: bool) -> int:
        """The symbols of the fibre's output, to either side, that one received symbol rests on."""
        backward = self.fibre_reach + self.reversed_pulse.reach + self.grid.reach
        return max(backward, MMSE_BLOCK // 2) if is_equalized else self.matched.reach

    def reach(self, is_equalized: bool) -> int:
        """Likewise, of the sent symbols."""
        return self.pulse.reach + self.fibre_reach + self.receiver_reach(is_equalized)


def _pulse(rolloff: float, dispersion: float) -> tuple[np.ndarray, int]:
    """Its samples to either side, of energy 2, and their reach in symbols."""
    # The energy beyond S symbols falls as 1/(rolloff²·S³).
    reach = math.ceil(24 * (0.1 / rolloff) ** (2 / 3) + abs(dispersion) * (1 + rolloff) / 2)
    f = np.fft.fftfreq(DESIGN_POINTS, 1 / SAMPLES)
    spectrum = SAMPLES * np.sqrt(raised_cosine(f, rolloff)) * np.exp(1j * np.pi * dispersion * f**2)
    samples = np.fft.ifft(spectrum)[np.arange(-SAMPLES * reach, SAMPLES * reach + 1)]
    return samples if dispersion else samples.real, reach


def _delay(samples: float, rolloff: float, error: float) -> Delay:
    """The shortest least-squares fit over the signal's band that is within `error`."""
    if not samples:
        return Delay(np.ones(1), 0)
    f = np.linspace(-1, 1, 801)
    weight = np.sqrt(raised_cosine(f, rolloff) + 1e-9)  # the floor keeps gain out of the rest
    wanted = weight * np.exp(-1j * np.pi * f * samples)
    for count in itertools.count(1):
        first = math.ceil(samples - count / 2)
        basis = weight[:, None] * np.exp(-1j * np.pi * np.outer(f, first + np.arange(count)))
        taps = np.linalg.solve((basis.conj().T @ basis).real, (basis.conj().T @ wanted).real)
        if np.linalg.norm(basis @ taps - wanted) < error * np.linalg.norm(wanted):
            break
    return Delay(taps, first)


def _grid(mean_dgd: float, segment_dgd: float, rolloff: float) -> Grid:
    reach = math.ceil(2 * mean_dgd) + 2
    f = np.fft.fftfreq(2 * reach + 1)
    both = np.stack([f, f - np.where(f < 0, -1, 1)], axis=1)
    to_taps = np.exp(2j * np.pi * np.outer(reach - np.arange(len(f)), f)) / len(f)
    return Grid(raised_cosine(both, rolloff), np.exp(-1j * np.pi * both * segment_dgd), to_taps)


@cache
def _design(mean_dgd: float, dispersion: float, rolloff: float, segments: int) -> Filters:
    (pulse, reach), (matched, matched_reach) = _pulse(rolloff, dispersion), _pulse(rolloff, 0.0)
    # The mean of a Maxwellian is √(8/3π) of its rms, and the segments' DGDs add in power.
    segment_dgd = mean_dgd * math.sqrt(3 * math.pi / (8 * segments))
    both_samples = np.stack([np.append(matched, 0), np.append(0, matched)], axis=1)
    return Filters(
        Fir(np.append(pulse, 0).reshape(-1, SAMPLES)[::-1].copy(), 1, reach),
        # Half the DGD on each axis, in symbols, is the whole of it in samples.
        _delay(segment_dgd, rolloff, DELAY_ERROR / max(segments, 2)),
        Fir(both_samples / SAMPLES, SAMPLES, matched_reach),
        Fir(pulse.conj()[:, None] / SAMPLES, SAMPLES, reach),
        _grid(mean_dgd, segment_dgd, rolloff),
        segments,
    )


def filters_of(channel: Channel) -> Filters:
    return _design(channel.mean_dgd, channel.dispersion, channel.rolloff, channel.segments)
