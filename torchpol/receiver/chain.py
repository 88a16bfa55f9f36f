"""The stages in their order, from samples to symbols."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from torchpol.core.errors import InputError, check_choice, check_count, check_number
from torchpol.core.format import MODULATIONS
from torchpol.receiver import blind
from torchpol.receiver.blind import Equalized
from torchpol.receiver.blocks import mean_power, phasor
from torchpol.receiver.clock import Clock, find_clock
from torchpol.receiver.frontend import FrontEnd, Progress, unwatched
from torchpol.receiver.grid import PROBE_SYMBOLS, neighbour_correlation
from torchpol.receiver.line import Line, band_centre, find_line, line_near
from torchpol.receiver.spectrum import Spectrum, active_span, fit_pulse, power_spectrum
from torchpol.receiver.survey import OPEN_EYE, PLANS, Survey, survey

FOUND_FORMATS = ("qpsk", "16qam", "32qam", "64qam")
LEAST_SAMPLES, LEAST_SYMBOLS = 2048, 1024
LEAST_RATIO, MOST_RATIO = 1.03, 64  # samples a symbol
SPREAD_OF_PS_PER_NM = 1e-3 * 1550e-9**2 / 299_792_458  # in symbols, at 1 Bd
MOST_SPREAD = 20_000
TRUSTED_OFFSET = 0.1  # from the band's centre, in symbol rates
ALIKE = 0.45  # the correlation of neighbours at about 1.6 samples a symbol
Watch = Callable[[str], Progress]  # is told each stage's name


def unwatched_stage(name: str) -> Progress:
    return unwatched


@dataclass(frozen=True)
class Hints:
    """What the user knows, as `torchpol.receive` describes it."""

    sample_rate: float | None = None
    symbol_rate: float | None = None
    dispersion: float | None = None
    modulation: str | None = None
    rolloff: float | None = None
    carrier_offset: float | None = None
    taps: int | None = None

    def __post_init__(self) -> None:
        ranges = {
            "sample_rate": (1e-3, 1e15), "symbol_rate": (1e-3, 1e15), "dispersion": (-1e6, 1e6),
            "rolloff": (0.01, 1), "carrier_offset": (-1e15, 1e15),
        }  # fmt: skip
        for name, (low, high) in ranges.items():
            if getattr(self, name) is not None:
                check_number(f"The {name.replace('_', ' ')}", getattr(self, name), low, high)
        if self.modulation is not None:
            check_choice("modulation", self.modulation, MODULATIONS)
        if self.taps is not None:
            check_count("The number of taps", self.taps, 3, 101)
        if self.ratio and not (
            abs(self.ratio - 1) < 1e-3 or LEAST_RATIO <= self.ratio <= MOST_RATIO
        ):
            raise InputError(
                f"A sample rate of {self.sample_rate:g} and a symbol rate of {self.symbol_rate:g} "
                f"make {self.ratio:.4g} samples a symbol. That must be 1, or from {LEAST_RATIO} "
                f"to {MOST_RATIO}. Give --sample-rate and --symbol-rate in Hz, such as 80e9."
            )

    @property
    def ratio(self) -> float | None:
        return (
            self.sample_rate / self.symbol_rate if self.sample_rate and self.symbol_rate else None
        )

    def baud(self, rate: float) -> float | None:
        """The symbol rate, if there are `rate` symbols a sample."""
        return self.sample_rate * rate if self.sample_rate else self.symbol_rate


class Band(NamedTuple):
    """A signal at more than one sample a symbol."""

    span: slice  # of the samples that hold it
    spectrum: Spectrum
    line: Line  # with no spreads, if the band's edges show no clock


class Capture(NamedTuple):
    band: Band
    survey: Survey
    clock: Clock
    equalized: Equalized
    waveform: np.ndarray  # at two samples a symbol, without the offset, at unit power
    locking_format: str | None  # where the one that was tried does not lock

    @property
    def sampled(self) -> np.ndarray:
        return self.waveform[:, ::2]


def find_band(samples: np.ndarray, hints: Hints) -> Band | None:
    """None for a record that is, as far as can be told, at one sample a symbol."""
    if samples.shape[1] < LEAST_SAMPLES or (hints.ratio or 2) < LEAST_RATIO:
        return None
    span = active_span(samples)
    part = samples[:, span]
    if part.shape[1] < LEAST_SAMPLES:
        return None
    spectrum, line = power_spectrum(part), None
    if hints.ratio and not spectrum.is_tonal:
        line = line_near(part, spectrum, 1 / hints.ratio)
    if line is None and spectrum.has_band:
        line = find_line(part, spectrum)
        if line is None and hints.ratio:
            line = Line(1 / hints.ratio, band_centre(spectrum, 1 / hints.ratio), [])
    if line is None:
        return None
    band = Band(span, spectrum, line)
    # A repeated pattern has false clock lines, so where there is doubt, only lock settles it.
    return None if not hints.ratio and _may_be_symbols(part) and not _locks(part, band) else band


def _may_be_symbols(samples: np.ndarray) -> bool:
    """Symbols are far from Gaussian in any SOP, and their neighbours are not much alike."""
    probe = samples[:, :PROBE_SYMBOLS].astype(complex)
    probe -= probe.mean(1, keepdims=True)
    power = (abs(probe) ** 2).sum(0)
    kurtosis = 1 + len(probe) * power.var() / power.mean() ** 2
    return kurtosis < OPEN_EYE and neighbour_correlation(probe) < ALIKE


def _locks(samples: np.ndarray, band: Band) -> bool:
    try:
        fronts = _front_ends(band, Hints())
    except InputError:  # too short
        return False
    return survey(samples, fronts[:2], True, FOUND_FORMATS, blind.TAPS).is_locked


def stated_spread(hints: Hints, rate: float) -> float | None:
    if not hints.dispersion:
        return hints.dispersion
    baud = hints.baud(rate) or 0
    spread = abs(hints.dispersion) * SPREAD_OF_PS_PER_NM * baud**2
    if baud < 1e6 or spread > MOST_SPREAD:
        raise InputError(
            "--dispersion is in ps/nm, and needs --sample-rate or --symbol-rate in Hz"
            + (f". At {baud:g} Bd it would spread a symbol over {spread:.3g}." if baud else ".")
        )
    return spread


def stated_offset(hints: Hints, rate: float) -> float | None:
    """In symbol rates."""
    offset = hints.carrier_offset and hints.carrier_offset / (hints.baud(rate) or 1)
    if offset and abs(offset * rate) > 0.5:
        raise InputError(
            "--carrier-offset lies beyond half the sample rate. It is in Hz if a rate is known, "
            "and else in symbol rates."
        )
    return offset


def _front_ends(band: Band, hints: Hints) -> list[FrontEnd]:
    """The likeliest first. Receivers differ in the sign of Q, and so of the dispersion."""
    rate, centre, spreads = band.line
    pulse = fit_pulse(band.spectrum, rate, centre)
    pulse = pulse._replace(rolloff=hints.rolloff or pulse.rolloff)
    offset = stated_offset(hints, rate)
    if offset is not None and abs(offset - pulse.centre / rate) < TRUSTED_OFFSET:
        pulse = pulse._replace(centre=offset * rate)
    spreads = spreads or [0]
    if (stated := stated_spread(hints, rate)) is not None:
        signs = sorted({stated, -stated}, key=lambda each: min(abs(each - s) for s in spreads))
        spreads = [*signs, *(each for each in spreads if abs(abs(each) - stated) > 2)]
    fronts = [FrontEnd(rate, pulse, spread) for spread in spreads]
    symbols = (band.span.stop - band.span.start) * rate
    if not (usable := [front for front in fronts if symbols - 2 * front.reach > LEAST_SYMBOLS + 8]):
        raise InputError(
            f"The signal lasts {symbols:,.0f} symbols, and the receiver needs "
            f"{LEAST_SYMBOLS + 8 + 2 * min(front.reach for front in fronts):,.0f}."
        )
    return usable


def _taps(hints: Hints) -> int:
    return (hints.taps + 1) // 2 | 1 if hints.taps else blind.TAPS


def _steadied(waveform: np.ndarray, frequency: float) -> np.ndarray:
    """In place: without an offset of so many radians a symbol, and at unit power."""
    size, scale = 2**14, mean_power(waveform[:, :: 2 * (waveform.shape[1] // 2**18 + 1)]) ** -0.5
    ramp = phasor(np.arange(size) * (-frequency / 2))
    for start in range(0, waveform.shape[1], size):
        part = waveform[:, start : start + size]
        part *= ramp[: part.shape[1]] * complex(scale * np.exp(-0.5j * frequency * start))
    return waveform


def run_chain(
    samples: np.ndarray,
    band: Band,
    hints: Hints,
    for_trackers: bool,
    watch: Watch = unwatched_stage,
) -> Capture:
    """`for_trackers` also keeps the equalizer's own output."""
    samples, fronts = samples[:, band.span], _front_ends(band, hints)
    formats = (hints.modulation,) if hints.modulation else FOUND_FORMATS
    has_line, other = bool(band.line.spreads), None
    watch("finding lock")
    found = survey(samples, fronts, has_line, formats, _taps(hints))
    if not found.is_locked and found.kurtosis < OPEN_EYE:
        rest = [name for name in MODULATIONS if name not in formats]
        second = survey(samples, [found.front], has_line, rest, _taps(hints), PLANS[:1])
        other = second.modulation if second.is_locked else None
    clock = find_clock(samples, found.front, has_line, watch("clock"))
    waveform = found.front.resample(samples, clock, watch("matched filter"))
    equalized = blind.equalize(
        waveform, found.plan, found.modulation, for_trackers, found.is_locked, watch("blind")
    )
    frequency = float(np.median(equalized.frequencies)) if found.is_locked else 0
    return Capture(band, found, clock, equalized, _steadied(waveform, frequency), other)


def equalize_symbols(symbols: np.ndarray, hints: Hints) -> Equalized:
    """The blind receiver alone, for a record at one sample a symbol."""
    if symbols.shape[1] < LEAST_SYMBOLS:
        raise InputError(
            f"The blind receiver needs {LEAST_SYMBOLS:,} symbols, not {symbols.shape[1]:,}."
        )
    waveform = signal.resample_poly(symbols, 2, 1, axis=1).astype(np.complex64)
    plan = PLANS[0]._replace(taps=_taps(hints))
    modulation = hints.modulation or blind.likeliest_format(waveform, plan, FOUND_FORMATS)
    return blind.equalize(waveform, plan, modulation, False, True)
