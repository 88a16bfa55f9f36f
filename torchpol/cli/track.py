"""`python -m torchpol track`."""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from torchpol.cli import track_input, track_notes
from torchpol.cli.track_input import TrackInput
from torchpol.cli.track_notes import FRAME, PILOTS, TRAINING
from torchpol.core.errors import InputError, check_count
from torchpol.core.format import MODULATIONS
from torchpol.link.spec import MAX_FRAME, MAX_TRAINING
from torchpol.receiver import BLIND

if TYPE_CHECKING:
    from torchpol.cli.track_signal import Prepared
    from torchpol.receiver.chain import Watch
    from torchpol.recordings.recording import Session
    from torchpol.report.signal_report import Shown
    from torchpol.trackers.base import Tracker

LONG_RECORD = 500_000  # samples, from which a progress bar is shown
BLIND_TRACKERS = ["sw_kabsch", "rde"]
PILOT_AIDED_TRACKERS = ["smoother", "sw_ls", "sw_kabsch"]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    track_input.add_arguments(parser)
    add("--trackers", nargs="+", metavar="NAME", help=(
        f"{BLIND}, built-in trackers or module.Class; default for a raw capture: {BLIND}, and with "
        f"sent symbols pmd_smoother; at one sample a symbol: {' '.join(BLIND_TRACKERS)}, or with "
        f"pilots {' '.join(PILOT_AIDED_TRACKERS)}"
    ))  # fmt: skip
    add("--modulation", choices=MODULATIONS, help=(
        "default: that of the sent symbols; else found, or at one sample a symbol 16qam"
    ))  # fmt: skip
    add("--sample-rate", type=float, metavar="HZ", help="default: the file's, if it states one")
    add("--symbol-rate", type=float, metavar="HZ", help="default: found")
    add("--dispersion", type=float, metavar="PS_PER_NM", help="of the whole link; default: found")
    add("--rolloff", type=float, help="default: found")
    add("--carrier-offset", type=float, metavar="HZ", help="or symbol rates; default: found")
    add("--taps", type=int, help=f"half a symbol apart ({BLIND}: 62; receivers for PMD: 15)")
    add(
        "--training",
        type=int,
        default=TRAINING,
        help="sent symbols that train those for PMD (2048)",
    )
    add(
        "--pilots",
        type=int,
        default=PILOTS,
        help="sent symbols per frame that serve as pilots (16)",
    )
    add("--frame", type=int, default=FRAME, help="symbols per frame, with its pilots (1016)")
    add("--warmup", type=int, help="symbols not scored for blind trackers (a third, up to 10000)")
    add("--window", type=int, help="for the trackers that take it")
    add("--stride", type=int, help="likewise")
    add("--block", type=int, help="likewise: symbols that share one set of weights")
    add("--delay", type=int, help="likewise: symbols until an update is in force")
    add(
        "--step-size",
        type=float,
        nargs="+",
        metavar="STEP",
        help="one, or two stages; default: searched",
    )
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--engine", default="auto", choices=("auto", "torch", "fused"))
    add("--out", type=Path, metavar="FOLDER", help="default: a new one under outputs/")


def _names(
    options: Namespace, modes: int, is_capture: bool, has_sent: bool, has_pilots: bool
) -> list[str]:
    if options.trackers:
        if modes == 1 and options.trackers != [BLIND]:
            raise InputError(f"The record has one polarization, which only {BLIND} can take.")
        return list(dict.fromkeys(options.trackers))
    if modes == 1:
        return [BLIND]
    if is_capture:
        return [BLIND, *(["pmd_smoother"] if has_sent else ["smoother"] * has_pilots)]
    return PILOT_AIDED_TRACKERS if has_sent or has_pilots else BLIND_TRACKERS


def _trackers(options: Namespace, rows: list[str]) -> dict[str, "Tracker"]:
    from torchpol.trackers.catalog import find_tracker_class, make_tracker
    from torchpol.trackers.instances import check_attributes, takes, why_none_takes

    names = [name for name in rows if name != BLIND]
    given = {
        key: value
        for key in ("window", "stride", "block", "delay", "taps")
        if (value := getattr(options, key)) is not None
    }
    for key in given:
        if not any(takes(name, key) for name in names) and not (key == "taps" and BLIND in rows):
            raise InputError(
                f"None of {', '.join(rows)} takes --{key}.{why_none_takes(names, key)}"
            )
    trackers = {}
    for name in names:
        own = {key: value for key, value in given.items() if takes(name, key)}
        trackers[name] = make_tracker(find_tracker_class(name), name, own)
        check_attributes(trackers[name], name)
    if options.step_size and not any(tracker.step_range for tracker in trackers.values()):
        raise InputError(f"None of {', '.join(rows)} takes --step-size.")
    return trackers


def _prepared(
    options: Namespace, given: TrackInput, watch: "Watch"
) -> tuple["Prepared", list[str]]:
    from torchpol.cli.track_signal import (
        from_capture,
        from_symbols,
        hints_of,
        without_empty_polarization,
    )
    from torchpol.receiver.chain import find_band

    hints = hints_of(options, given)
    watch("symbol rate")
    band = find_band(given.received, hints)
    given = without_empty_polarization(given, band) if band else given
    kind = (len(given.received), band is not None)
    names = _names(options, *kind, given.sent is not None, given.pilots is not None)
    if band is None:
        prepared = from_symbols(options, given, hints, names)
    else:
        _trackers(options, names)  # a wrong name should not wait for the chain
        prepared = from_capture(options, given, hints, names, band, watch)
    session = prepared.session
    return prepared, _names(options, *kind, session.alignment is not None, session.has_pilots)


def _rows(
    options: Namespace, prepared: "Prepared", names: list[str], watch: "Watch"
) -> list["Shown"]:
    from torchpol.report.signal_report import Shown

    (session, blind, _), trackers, shown = prepared, _trackers(options, names), []
    received = session.received if session.waveform is None else session.waveform[:, ::2]
    for name in names:
        result = blind
        if tracker := trackers.get(name):
            steps = options.step_size if tracker.step_range else None
            result = session.run(name, tracker, steps, watch(name))
        assert result is not None
        shown.append(Shown(*result, received))
    return shown


def _remarks(session: "Session", shown: list["Shown"]) -> tuple[list[str], list[str]]:
    """Facts and warnings about the rows."""
    from torchpol.recordings.lock import likely_causes

    facts, warnings, rows = [], [], [each.tracked for each in shown]
    if session.own_pilots is None and not all(row.is_blind for row in rows):
        facts.append(f"Pilots: the first {session.pilots} of every {session.frame} sent symbols.")
    if any(row.is_blind and row.label != BLIND for row in rows):
        facts.append(f"Blind trackers are scored from symbol {session.warmup:,}.")
    if session.alignment is None:
        facts.append(
            "Without the sent symbols, EVM is against the decisions, and so too low. SNR and GMI "
            "are estimates for Gaussian noise."
        )
    summaries = [each.quality.summary for each in shown]
    if lost := [str(row["tracker"]) for row in summaries if not row["locked"]]:
        warnings.append(f"{', '.join(lost)} did not lock: the output is of no use.")
        warnings += [
            f"{row['tracker']} held lock in {row['locked_share']:.0%} of the record only."
            for row in summaries
            if not row["locked"] and cast(float, row["locked_share"]) > 0.5
        ]
        if len(lost) == len(shown) and session.waveform is None and len(session.received) == 2:
            warnings += likely_causes(session.received, session.modulation)
    return facts, warnings


def run(options: Namespace) -> int:
    from torchpol.cli.folders import check_holds_no_outputs, new_folder

    if options.out:
        check_holds_no_outputs(options.out)
    check_count("--frame", options.frame, 3, MAX_FRAME)
    check_count("--pilots", options.pilots, 2, options.frame - 1)
    check_count("--training", options.training, 0, MAX_TRAINING)
    given = track_input.read_input(options)

    from torchpol.cli.track_progress import stage_bar
    from torchpol.report.signal_report import summary_table, write_signal_report

    is_long = given.received.shape[1] >= LONG_RECORD
    with track_notes.told_on_error(given.facts, given.warnings), stage_bar(is_long) as watch:
        prepared, names = _prepared(options, given, watch)
        facts, warnings = given.facts, given.warnings
        del given  # the samples of a long record are worth freeing
        shown = _rows(options, prepared, names, watch)
        more_facts, more_warnings = _remarks(prepared.session, shown)
        more_warnings += track_notes.about_flags(options, prepared.session, shown)
        facts, warnings = facts + more_facts, warnings + more_warnings
        folder = options.out or new_folder("track")
        title = f"torchpol: {options.file.name}"
        command = shlex.join(["python", "-m", "torchpol", *sys.argv[1:]])
        watch("report")
        write_signal_report(folder, title, command, facts, warnings, shown, prepared.figure)
    print(*facts, "", summary_table(shown), *([""] if warnings else []), *warnings, sep="\n")
    print(f"\nReport: {folder / 'report.html'}\nSymbols, decisions and channel: {folder}/*.npz")
    return 0
