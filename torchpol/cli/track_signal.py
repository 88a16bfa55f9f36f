"""From what `track` has read, symbols or a raw capture, to what its receivers start from."""

from argparse import Namespace
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchpol.cli.track_input import TrackInput
from torchpol.core.errors import InputError, check_count
from torchpol.engines.devices import choose_device
from torchpol.receiver import BLIND
from torchpol.receiver.chain import LEAST_RATIO, Band, Hints, Watch, equalize_symbols, run_chain
from torchpol.receiver.findings import LONE_POLARIZATION, failures_of, found_in, in_words
from torchpol.receiver.spectrum import lone_polarization
from torchpol.recordings.alignment import Alignment, align
from torchpol.recordings.levels import normalized, on_constellation, recentred
from torchpol.recordings.quality import Quality, Tracked
from torchpol.recordings.reception import judged
from torchpol.recordings.recording import Session
from torchpol.report.capture_figure import capture_figure

CAPTURE_FLAGS = ("dispersion", "rolloff", "carrier_offset")


class Prepared(NamedTuple):
    session: Session
    blind: tuple[Tracked, Quality] | None
    figure: Figure | None  # of a raw capture


def hints_of(options: Namespace, given: TrackInput) -> Hints:
    stated = {field.name: getattr(options, field.name) for field in fields(Hints)}
    for name in ("sample_rate", "symbol_rate"):
        own, words = getattr(given, name), name.replace("_", " ")
        if stated[name] is None:
            stated[name] = own
        elif own and abs(stated[name] / own - 1) > 1e-9:
            given.warnings.append(f"The file's {words} of {own:g} gives way to the flag's.")
    return Hints(**stated)


def _aligned(symbols: np.ndarray, sent: np.ndarray | None, given: TrackInput) -> Alignment | None:
    if sent is None:
        return None
    try:
        alignment = align(symbols, sent)
    except InputError as error:
        given.warnings.append(f"{error} No error rate is given.")
        return None
    delays = " and ".join(map(str, dict.fromkeys(alignment.delays)))
    mirrored = [name for name, yes in zip("XY", alignment.conjugated, strict=False) if yes]
    given.facts.append(f"Delay: {delays} symbols. Conjugated: {' and '.join(mirrored) or 'no'}.")
    if missing := int(np.isnan(alignment.sent).any(0).sum()):
        given.facts.append(f"The sent symbols do not reach {missing:,} of the received ones.")
    return alignment


def _session(
    options: Namespace,
    given: TrackInput,
    received: np.ndarray,
    modulation: str,
    alignment: Alignment | None,
) -> Session:
    length, pilots = received.shape[1], given.pilots
    warmup = min(length // 3, 10_000) if options.warmup is None else options.warmup
    check_count("--warmup", warmup, 0, length - 1)
    if pilots is not None:
        pilots = pilots / (abs(pilots) ** 2).mean() ** 0.5
    framing, device = (options.frame, options.pilots, warmup), choose_device(options.device)
    return Session(received, modulation, alignment, pilots, *framing, device, options.engine)


def _with_format(given: TrackInput, hints: Hints) -> tuple[np.ndarray | None, Hints]:
    if given.sent is None:
        return None, hints
    sent, modulation = on_constellation(given.sent, hints.modulation)
    return sent, replace(hints, modulation=modulation)


def from_symbols(options: Namespace, given: TrackInput, hints: Hints, names: list[str]) -> Prepared:
    if hints.ratio and hints.ratio >= LEAST_RATIO:
        given.warnings.append(
            f"Symbol rate: the rates make {hints.ratio:.4g} samples a symbol, but the record is "
            "too short or its spectrum shows no band, so it is taken as one sample a symbol."
        )
    for name in CAPTURE_FLAGS:
        if getattr(hints, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} is for a raw capture, and this record seems to be at "
                "one sample a symbol. If it is not, give --sample-rate and --symbol-rate."
            )
    given.facts.append(f"Taken as {given.received.shape[1]:,} symbols, at one sample each.")
    received, (sent, hints) = normalized(given.received), _with_format(given, hints)
    alignment = _aligned(received, sent, given)
    blind = equalize_symbols(received, hints) if BLIND in names else None
    modulation = blind.settings.modulation if blind else hints.modulation or "16qam"
    received = recentred(received, alignment and alignment.sent, modulation)
    given.facts.append(f"Format: {modulation}.")
    session = _session(options, given, received, modulation, alignment)
    return Prepared(
        session, blind and judged(blind, alignment and alignment.sent, options.warmup or 0), None
    )


def without_empty_polarization(given: TrackInput, band: Band) -> TrackInput:
    if (lone := lone_polarization(given.received, band.span)) is None:
        return given
    given.warnings.append(LONE_POLARIZATION)
    sent, pilots = (None if each is None else each[:1] for each in (given.sent, given.pilots))
    return given._replace(received=lone, sent=sent, pilots=pilots)


def from_capture(
    options: Namespace, given: TrackInput, hints: Hints, names: list[str], band: Band, watch: Watch
) -> Prepared:
    sent, told = _with_format(given, hints)
    capture = run_chain(given.received, band, told, names != [BLIND], watch)
    found, equalized = found_in(capture, told), capture.equalized
    given.facts.extend(in_words(found, told, given.received.shape[1]))
    modulation, is_locked = capture.survey.modulation, capture.survey.is_locked
    source = "as given" if hints.modulation else "as sent" if told.modulation else "found"
    given.facts.append(
        f"Format: {modulation}, {source if told.modulation or is_locked else 'a guess'}."
    )
    behind = equalized.filtered if is_locked and equalized.filtered is not None else capture.sampled
    alignment = _aligned(equalized.symbols if is_locked else behind, sent, given)
    session = _session(options, given, behind, modulation, alignment)
    session = replace(session, waveform=capture.waveform, training=options.training)
    watch("scores")
    tracked, quality = judged(equalized, alignment and alignment.sent, options.warmup or 0)
    given.warnings.extend(failures_of(capture, told, bool(quality.summary["locked"])))
    return Prepared(session, (tracked, quality), capture_figure(capture, found))
