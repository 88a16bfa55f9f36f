"""What each stage found, in numbers and in words, and what failed."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from torchpol.core.stokes import pdl_db
from torchpol.receiver.chain import (
    SPREAD_OF_PS_PER_NM,
    Capture,
    Hints,
    stated_offset,
    stated_spread,
)
from torchpol.receiver.line import STATED_TOLERANCE
from torchpol.receiver.stretch import FREQUENCIES
from torchpol.receiver.survey import OPEN_EYE

NEAR_ROUND = 150e-6
SHORT_PERIOD = 500
TYPICAL = 0.3  # the frequency at which the I/Q correction is read
LONE_POLARIZATION = (
    "Polarizations: the weaker one has under 5% of the signal's power, so X and Y were combined "
    "into one. If two were sent, check the receiver's channels and their scales."
)
Found = dict[str, Any]


def dgd_of(responses: np.ndarray) -> np.ndarray:
    """In symbols, for responses `(times, FREQUENCIES, 2, 2)`: the mean over the band."""
    (a, b), (c, d) = np.moveaxis(responses.astype(complex), (2, 3), (0, 1))
    low, high = np.s_[:, :-2], np.s_[:, 2:]
    trace = a[high] * d[low] + d[high] * a[low] - b[high] * c[low] - c[high] * b[low]
    determinants = a * d - b * c
    cosines = trace / (2 * np.sqrt(determinants[high] * determinants[low]) + 1e-300)
    angles = np.arccos(cosines).real
    return np.minimum(angles, np.pi - angles).mean(1) / (np.pi * (FREQUENCIES[2] - FREQUENCIES[0]))


def _nominal_ratio(ratio: float, hints: Hints) -> float | None:
    """The samples a symbol that were stated, or else a round figure if one is near."""
    if hints.ratio and abs(hints.ratio / ratio - 1) < 2 * STATED_TOLERANCE:
        return hints.ratio
    guesses = [float(Fraction(ratio).limit_denominator(16))]
    if hints.sample_rate and (halves := round(hints.sample_rate / ratio / 0.5e9)):
        guesses.insert(0, hints.sample_rate / (halves * 0.5e9))
    return next((guess for guess in guesses if abs(guess / ratio - 1) < NEAR_ROUND), None)


def found_in(capture: Capture, hints: Hints) -> Found:
    """Times are in symbols and frequencies in symbol rates, unless the key names a unit."""
    front, rate, equalized = capture.survey.front, capture.clock.rate, capture.equalized
    is_locked, nominal = capture.survey.is_locked, _nominal_ratio(1 / rate, hints)
    residual = float(np.mean(equalized.frequencies)) / (2 * np.pi) if is_locked else 0
    found: Found = {
        "first_sample": capture.band.span.start,
        "last_sample": capture.band.span.stop - 1,
        "samples_per_symbol": 1 / rate,
        "rolloff": front.pulse.rolloff,
        "was_matched": front.pulse.is_matched,
        "carrier_offset": front.removed_offset / rate + residual,
        "spread": front.spread,
    }
    if capture.band.line.spreads:
        found["clock_wander"] = float(capture.clock.wander.std())
        if nominal:
            found |= {
                "nominal_samples_per_symbol": nominal,
                "clock_ppm": 1e6 * (nominal * rate - 1),
            }
    if is_locked and front.leak is not None:
        image = (abs(equalized.settings.image) ** 2).sum((1, 2))
        above, below = (polyval(each, front.leak.T) for each in (TYPICAL, -TYPICAL))
        even, odd = (above + below) / 2, (above - below) / 2
        found |= {
            "modulation": capture.survey.modulation,
            "receiver_gain_db": (40 / np.log(10) * even.real).tolist(),
            "receiver_phase_deg": np.degrees(-2 * even.imag).tolist(),
            "receiver_skew": (-np.arctan(odd.imag) / (np.pi * TYPICAL)).tolist(),
            "transmitter_image_db": (10 * np.log10(image + 1e-12)).tolist(),
        }
        if len(image) == 2:
            found["dgd"] = float(np.median(dgd_of(equalized.responses)))
            found["pdl_db"] = float(
                np.median(pdl_db(equalized.responses[:, len(FREQUENCIES) // 2]))
            )
    if (baud := hints.baud(rate) or 0) >= 1e6:
        found |= {
            "symbol_rate_hz": baud,
            "carrier_offset_hz": found["carrier_offset"] * baud,
            "dispersion_ps_nm": abs(front.spread) / (SPREAD_OF_PS_PER_NM * baud**2),
        }
    return found


def _each(values: list[float], form: str) -> str:
    return " and ".join(format(value, form) for value in values)


def in_words(found: Found, hints: Hints, length: int) -> list[str]:
    """A line for each stage."""
    baud = found.get("symbol_rate_hz")

    def if_timed(text: str, key: str, scale: float = 1) -> str:
        return text.format(found[key] * scale) if baud else ""

    def duration(symbols: list[float], form: str) -> str:
        picoseconds = [each * 1e12 / (baud or 1) for each in symbols]
        return f"{_each(symbols, form)} symbols" + (
            f" ({_each(picoseconds, form)} ps)" if baud else ""
        )

    first, last = found["first_sample"], found["last_sample"]
    lines = [
        f"Signal: samples {first:,} to {last:,}"
        + (". The rest is silence, a tone, or weaker." if last - first + 1 < length else "."),
        f"Symbol rate: {if_timed('{:.5f} GBd, ', 'symbol_rate_hz', 1e-9)}"
        f"{found['samples_per_symbol']:.6f} samples a symbol."
        + ("" if baud else " With no rate in Hz, the symbol is the unit."),
        f"Roll-off: {found['rolloff']:.2f}{', as given' if hints.rolloff else ''}."
        + " The record has been through a matched filter already." * found["was_matched"],
        f"Carrier offset: {if_timed('{:+.4f} GHz, ', 'carrier_offset_hz', 1e-9)}"
        f"{found['carrier_offset']:+.3%} of the symbol rate.",
        f"Dispersion: {if_timed('{:,.0f} ps/nm, ', 'dispersion_ps_nm')}"
        f"a spread of {abs(found['spread']):,.1f} symbols across the symbol rate.",
    ]
    if "clock_wander" in found:
        nominal = found.get("nominal_samples_per_symbol")
        source = "stated" if nominal == hints.ratio else "round"
        error = (
            f"{found['clock_ppm']:+.1f} ppm from the {source} {nominal:.6g} samples a symbol"
            if nominal
            else "its error is part of the symbol rate above"
        )
        lines.append(
            f"Clock: {error}; tracked, with {found['clock_wander']:.3f} symbols rms of wander."
        )
    if "modulation" in found:
        lines += [
            f"Receiver's Q against I: gain {_each(found['receiver_gain_db'], '+.2f')} dB, phase "
            f"{_each(found['receiver_phase_deg'], '+.1f')} degrees, skew "
            f"{duration(found['receiver_skew'], '+.2f')}.",
            f"Transmitter's I/Q image: {_each(found['transmitter_image_db'], '.0f')} dB.",
        ]
    if "dgd" in found:
        lines.append(f"DGD: {duration([found['dgd']], '.2f')}. PDL: {found['pdl_db']:.2f} dB.")
    return lines


def failures_of(capture: Capture, hints: Hints, holds_lock: bool) -> list[str]:
    """Each names its stage, and the flag that would settle it."""
    survey, ratio, failures = capture.survey, 1 / capture.clock.rate, []
    if hints.ratio and abs(hints.ratio / ratio - 1) >= 2 * STATED_TOLERANCE:
        failures.append(
            f"Symbol rate: the rates make {hints.ratio:.5g} samples a symbol, but the signal "
            f"has {ratio:.5g}, which was used. Check --sample-rate and --symbol-rate."
        )
    if not capture.band.line.spreads:
        failures.append(
            "Clock: the band's edges show none, so --symbol-rate was taken as exact, and the "
            "dispersion as --dispersion gives it or as zero."
        )
    offset, used = stated_offset(hints, 1 / ratio), survey.front.pulse.centre * ratio
    if offset is not None and abs(offset - used) > 0.02:
        failures.append("Carrier offset: the signal's differs from --carrier-offset, and was used.")
    stated = stated_spread(hints, 1 / ratio)
    if (
        survey.is_locked
        and stated is not None
        and abs(abs(survey.front.spread) - stated) > 1 + stated / 10
    ):
        failures.append(
            "Dispersion: the signal's differs from --dispersion, and was used in its place."
        )
    if not holds_lock and survey.period and survey.period < SHORT_PERIOD:
        failures.append(
            f"Equalizer: the pattern repeats within {SHORT_PERIOD} symbols, which misleads a blind "
            "receiver. Give --symbol-rate and --dispersion, or --sent-file to train on it."
        )
    elif capture.locking_format:
        failures.append(
            f"Format: no lock as {hints.modulation or 'QPSK to 64-QAM'}, but there is with "
            f"--modulation {capture.locking_format}."
        )
    elif not survey.is_locked and survey.kurtosis < OPEN_EYE:
        failures.append(
            "Carrier and format: the eye opened, but no constellation came to rest. The noise may "
            "be too strong, or the format shaped or no QAM. Give --modulation or --carrier-offset; "
            "with --sent-file, a receiver can train."
        )
    elif not survey.is_locked:
        failures.append(
            "Equalizer: the eye stayed closed. Give --dispersion or --rolloff if those above are "
            "wrong, or more --taps. In strong noise or fast drift, --sent-file allows training."
        )
    elif not holds_lock:
        failures.append(
            "Tracking: there is lock in the record's middle, but it does not hold throughout. In "
            "strong noise or fast drift, --sent-file gives a receiver pilots."
        )
    return failures
