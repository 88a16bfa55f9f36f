"""`torchpol.receive`, and the blind receiver's output in the form that trackers' takes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.receiver import BLIND, blind
from torchpol.receiver.blind import Equalized
from torchpol.receiver.chain import Hints, find_band, run_chain
from torchpol.receiver.findings import LONE_POLARIZATION, failures_of, found_in
from torchpol.receiver.grid import PROBE_SYMBOLS, decided, scrambled, sharpness
from torchpol.receiver.spectrum import lone_polarization
from torchpol.receiver.stretch import FREQUENCIES
from torchpol.recordings.alignment import align
from torchpol.recordings.levels import on_constellation
from torchpol.recordings.quality import Quality, Tracked, assess
from torchpol.recordings.recording import KNEW_NOTHING

AT_ONCE = 2**16
LEAST_SHARE = 0.95  # of blocks in lock: across a gap, the outputs may swap or turn unseen


@dataclass(frozen=True)
class Reception:
    """What `receive` made of a capture.

    Attributes:
        equalized, decisions: `(polarizations, K)`, at one sample a symbol and unit power. Their
            order and quarter turns are arbitrary.
        locked: if False, they are of no use.
        snr_db, gmi: against the sent symbols, or else estimated; NaN if neither is possible.
        scores: the row that `track` writes to `results.csv`.
        found: what each stage found, by the keys in docs/recordings.md.
        failures: a sentence for each stage that failed, or that contradicts an argument.
    """

    equalized: np.ndarray
    decisions: np.ndarray
    locked: bool
    snr_db: float
    gmi: float
    scores: dict[str, Any]
    found: dict[str, Any]
    failures: list[str]


def channels_of(equalized: Equalized) -> np.ndarray:
    """At the carrier, with a mean gain of 1."""
    channels = np.linalg.pinv(np.nan_to_num(equalized.responses[:, len(FREQUENCIES) // 2]))
    return channels / (np.mean(abs(channels) ** 2) * channels.shape[1] + 1e-30) ** 0.5


def judged(
    equalized: Equalized, sent: np.ndarray | None, warmup: int = 0
) -> tuple[Tracked, Quality]:
    """`sent` is aligned, and serves the scores alone."""
    symbols, settings = equalized.symbols, equalized.settings
    constellation, decisions = Constellation(settings.modulation), np.empty_like(symbols)
    for start in range(0, symbols.shape[1], AT_ONCE):
        decisions[:, start : start + AT_ONCE] = decided(
            symbols[:, start : start + AT_ONCE], constellation
        )
    is_scored = np.ones(symbols.shape[1], bool)
    is_scored[:warmup] = False
    tracked = Tracked(
        BLIND,
        symbols,
        decisions,
        channels_of(equalized),
        equalized.times,
        is_scored,
        True,
        KNEW_NOTHING,
    )
    middle = symbols[:, max(symbols.shape[1] - PROBE_SYMBOLS, 0) // 2 :][:, :PROBE_SYMBOLS]
    is_false = not equalized.can_lock or blind.are_copies(middle)
    baseline = math.inf if is_false else sharpness(scrambled(middle), constellation)
    return tracked, assess(tracked, sent, constellation, baseline, LEAST_SHARE)


def _rows(name: str, values: ArrayLike) -> np.ndarray:
    rows = np.atleast_2d(np.asarray(values))
    if rows.ndim != 2 or len(rows) > 2 or not rows.size:
        hint = " Transpose it." if rows.ndim == 2 and rows.shape[1] in (1, 2) else ""
        raise InputError(f"{name} must be (2, N) or (N,), got {rows.shape}.{hint}")
    if rows.dtype.kind != "c":
        raise InputError(f"{name} must be complex, got {rows.dtype}. Combine it as I + 1j*Q.")
    rows = rows.astype(np.complex64, copy=False)
    if not all(np.isfinite(row).all() and (row != row[0]).any() for row in rows):
        raise InputError(f"Each row of {name} must be finite, and not constant.")
    return rows


def receive(
    samples: ArrayLike,
    *,
    sent: ArrayLike | None = None,
    sample_rate: float | None = None,
    symbol_rate: float | None = None,
    dispersion: float | None = None,
    modulation: str | None = None,
    rolloff: float | None = None,
    carrier_offset: float | None = None,
    taps: int | None = None,
) -> Reception:
    """Take a raw capture, `(2, N)` or `(N,)` at any scale, to symbols. What is not given is found.

    Args:
        sent: the transmitted pattern, at any delay. It gives the format and the scores, and the
            receiver stays blind.
        sample_rate: in Hz.
        symbol_rate: in Hz.
        dispersion: in ps/nm at 1550 nm, of either sign.
        carrier_offset: in Hz if a rate is given, and else in symbol rates.
        taps: of the equalizer, half a symbol apart.
    """
    hints = Hints(sample_rate, symbol_rate, dispersion, modulation, rolloff, carrier_offset, taps)
    rows, pattern = _rows("samples", samples), None
    if sent is not None:
        pattern, name = on_constellation(_rows("sent", sent), modulation)
        hints = replace(hints, modulation=name)
        if len(pattern) != len(rows):
            raise InputError(f"sent has {len(pattern)} polarizations, and samples {len(rows)}.")
    if (band := find_band(rows, hints)) is None:
        raise InputError(
            "Symbol rate: none was found. Give sample_rate and symbol_rate, with at least 2,048 "
            "samples. A record at one sample a symbol goes to torchpol.track."
        )
    if (lone := lone_polarization(rows, band.span)) is not None:
        rows, pattern = lone, None if pattern is None else pattern[:1]
    capture, aligned = run_chain(rows, band, hints, False), None
    remarks = [LONE_POLARIZATION] * (lone is not None)
    if pattern is not None:
        try:
            aligned = align(capture.equalized.symbols, pattern).sent
        except InputError as error:
            remarks.append(f"{error} No error rate is given.")
    tracked, quality = judged(capture.equalized, aligned)
    scores: dict[str, Any] = quality.summary
    return Reception(
        tracked.equalized, tracked.decisions, scores["locked"], scores["snr_db"], scores["gmi"],
        scores, found_in(capture, hints), failures_of(capture, hints, scores["locked"]) + remarks,
    )  # fmt: skip
