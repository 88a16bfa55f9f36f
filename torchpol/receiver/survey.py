"""Settles the front end and the format on a probe from the middle of a capture."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from torchpol.receiver import blind
from torchpol.receiver.blind import Plan
from torchpol.receiver.clock import find_clock
from torchpol.receiver.frontend import FrontEnd
from torchpol.receiver.opening import kurtosis, modulus_fit
from torchpol.receiver.stretch import Settings, Stretch, response_of

PROBE_SYMBOLS = 16384
# The usual; for a long response; for fast drift.
PLANS = (Plan(PROBE_SYMBOLS, 9), Plan(PROBE_SYMBOLS, 21), Plan(4096, 7), Plan(1536, 5))
LEAK_TERMS = 4
OPEN_EYE, CLOSED_EYE = 1.55, 1.8  # kurtosis
FORMATS_TRIED = 2
SHORTEST_PERIOD, LONG_PERIOD, SYMBOLS_A_TAP, REPEATED = 100, 2000, 40, 0.3
MOST_STRAIN = 0.3  # beyond which a shorter stretch follows drift better


class Survey(NamedTuple):
    front: FrontEnd
    plan: Plan
    modulation: str
    kurtosis: float
    is_locked: bool
    strain: float = 0
    period: int | None = None  # of a short pattern


def short_period(waveform: np.ndarray) -> int | None:
    """Of the power, which neither the carrier nor the SOP changes."""
    power = (abs(waveform) ** 2).sum(0).reshape(-1, 2).T
    spectra = fft.rfft(power - power.mean(1, keepdims=True), 2 * PROBE_SYMBOLS + 4096)
    likeness = fft.irfft((abs(spectra) ** 2).sum(0))
    lags = np.arange(8, min(LONG_PERIOD, power.shape[1] // 4))
    # Y is often a delayed X, which matches at one lag but not at twice that.
    repeats = np.minimum(likeness[lags], likeness[2 * lags]) > REPEATED * likeness[0]
    return int(lags[repeats.argmax()]) if repeats.any() else None


class _Probe:
    """A waveform, and what each term of the receiver's I/Q correction would add to it."""

    def __init__(self, samples: np.ndarray, front: FrontEnd, has_line: bool) -> None:
        count = int((PROBE_SYMBOLS + 2 * front.reach + 16) / front.rate)
        part = samples[:, max(samples.shape[1] - count, 0) // 2 :][:, :count]
        self._part, self._front = part - part.mean(1, keepdims=True), front
        self._clock = find_clock(part, front, has_line)
        self.waveform = front.resample(part, self._clock)
        self.period = short_period(self.waveform)

    def terms(self) -> np.ndarray:
        """`(LEAK_TERMS, polarizations, samples)`."""
        length = self._part.shape[1]
        mirrored = fft.fft(self._part.conj(), fft.next_fast_len(length))
        frequencies = (fft.fftfreq(mirrored.shape[1]) / self._front.rate).astype(np.float32)
        rows = [fft.ifft(mirrored * frequencies**power)[:, :length] for power in range(LEAK_TERMS)]
        terms = self._front.resample(np.concatenate(rows), self._clock)
        return terms.reshape(LEAK_TERMS, len(self._part), -1)


def _directions(taps: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The filter's output for each term, in the order of the terms' first two axes."""
    modes = len(taps)
    return np.array(
        [
            blind.through(taps[:, mode::modes], term[[mode]])
            for term in terms
            for mode in range(modes)
        ]
    )


def residual_spread(taps: np.ndarray) -> float:
    """The dispersion that a filter undoes, from the bend in its determinant's phase."""
    frequencies = np.linspace(-0.4, 0.4, 65)
    phases = np.unwrap(np.angle(np.linalg.det(response_of(taps, frequencies))))
    return float(-np.polyfit(frequencies, phases, 2)[0] / (np.pi * len(taps)))


def _refined(front: FrontEnd, settings: Settings, leak: np.ndarray) -> FrontEnd:
    # A band that the lab has filtered already need not be centred on its carrier.
    shift = 0 if front.pulse.is_matched else settings.frequency / (2 * np.pi) * front.rate
    centre = front.pulse.centre if front.pulse.is_matched else front.removed_offset + shift
    spread = front.spread + residual_spread(settings.taps)
    return replace(front, pulse=front.pulse._replace(centre=centre), spread=spread, leak=leak.T)


def _attempt(probe: _Probe, front: FrontEnd, plan: Plan, formats: Sequence[str]) -> Survey:
    fitted = plan.within(probe.waveform.shape[1] // 2)
    skipped = (probe.waveform.shape[1] // 2 - fitted.stretch) // 2 * 2
    span = slice(skipped, skipped + 2 * fitted.stretch)
    plain = probe.waveform[:, span]
    taps = blind.opened(plain, fitted)
    symbols = blind.through(taps, plain)
    if (shape := float(kurtosis(symbols).max())) > CLOSED_EYE:
        return Survey(front, plan, formats[0], shape, False)
    terms = probe.terms()[..., span]
    directions = _directions(taps, terms)
    leak = modulus_fit(symbols, directions).reshape(LEAK_TERMS, -1)
    waveform = plain + (leak.astype(np.complex64)[..., None] * terms).sum(0)
    taps = blind.opened(waveform, fitted)
    symbols = blind.through(taps, waveform)
    ranked, shape = blind.first_settings(taps, symbols, formats), float(kurtosis(symbols).max())
    for settings in ranked[:FORMATS_TRIED]:
        stretch = Stretch(waveform, settings).converge(3)
        if blind.is_locked(stretch.equalized, settings.modulation):
            flat = _directions(stretch.settings.taps, terms).reshape(leak.size, -1)
            gram, pull = flat.conj() @ flat.T, flat.conj() @ stretch.input_errors.ravel()
            leak += np.linalg.lstsq(gram, pull, rcond=1e-5)[0].reshape(leak.shape)
            return Survey(
                _refined(front, stretch.settings, leak),
                plan,
                settings.modulation,
                shape,
                True,
                stretch.strain,
            )
    return Survey(front, plan, ranked[0].modulation, shape, False)


def survey(
    samples: np.ndarray,
    fronts: Sequence[FrontEnd],
    has_line: bool,
    formats: Sequence[str],
    taps: int,
    plans: Sequence[Plan] = PLANS,
) -> Survey:
    """The first plan and front end that lock with ease; or else the first plan's widest eye."""
    tried: list[Survey] = []
    probe = cache(lambda index: _Probe(samples, fronts[index], has_line))
    for plan, index in itertools.product(plans, range(len(fronts))):
        period = probe(index).period
        # A long filter could make any points at all of a short pattern.
        own = plan._replace(taps=min(taps, max(period // SYMBOLS_A_TAP, 3)) if period else taps)
        attempt = _attempt(probe(index), fronts[index], own, formats)._replace(period=period)
        if period and period < SHORTEST_PERIOD:
            return attempt._replace(is_locked=False)
        if attempt.is_locked:
            shorter = [each for each in plans if each.stretch < plan.stretch]
            if attempt.strain > MOST_STRAIN and shorter:
                eased = survey(
                    samples, [fronts[index]], has_line, [attempt.modulation], taps, shorter
                )
                return attempt._replace(plan=eased.plan) if eased.is_locked else attempt
            return attempt
        tried.append(attempt)
    return min(tried[: len(fronts)], key=lambda attempt: attempt.kurtosis)
