"""`python -m torchpol track`."""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchpol.cli import track_input
from torchpol.core.errors import InputError, check_count
from torchpol.core.format import LEVELS
from torchpol.link.spec import MAX_FRAME

if TYPE_CHECKING:
    from torchpol.recordings.recording import Session
    from torchpol.trackers.base import Tracker

BLIND_TRACKERS = ["sw_kabsch", "rde"]
PILOT_AIDED_TRACKERS = ["smoother", "sw_ls", "sw_kabsch"]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    track_input.add_arguments(parser)
    add("--trackers", nargs="+", metavar="NAME", help=(
        f"built-in names or module.Class; default: {' '.join(BLIND_TRACKERS)}, or with pilots "
        f"{' '.join(PILOT_AIDED_TRACKERS)}"
    ))  # fmt: skip
    add("--modulation", choices=LEVELS, help="default: that of the sent symbols, or 16qam")
    add("--pilots", type=int, default=16, help="sent symbols per frame that serve as pilots (16)")
    add("--frame", type=int, default=1016, help="symbols per frame, with its pilots (1016)")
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


def _session(options: Namespace) -> tuple["Session", list[str], list[str]]:
    check_count("--frame", options.frame, 3, MAX_FRAME)
    check_count("--pilots", options.pilots, 2, options.frame - 1)
    raw, sent, pilots, _, _, facts, warnings = track_input.read_input(options)
    length = raw.shape[1]
    warmup = min(length // 3, 10_000) if options.warmup is None else options.warmup
    check_count("--warmup", warmup, 0, length - 1)

    from torchpol.engines.devices import choose_device
    from torchpol.recordings.alignment import align
    from torchpol.recordings.levels import normalized, on_constellation, recentred
    from torchpol.recordings.recording import Session

    received, modulation, alignment = normalized(raw), options.modulation or "16qam", None
    if sent is not None:
        sent, modulation = on_constellation(sent, options.modulation)
        try:
            alignment = align(received, sent)
        except InputError as error:
            warnings.append(f"{error} No error rate is given.")
        else:
            delays = " and ".join(map(str, dict.fromkeys(alignment.delays)))
            mirrored = [name for name, yes in zip("XY", alignment.conjugated, strict=True) if yes]
            facts.append(f"Delay: {delays} symbols. Conjugated: {' and '.join(mirrored) or 'no'}.")
    received = recentred(received, alignment and alignment.sent, modulation)
    if pilots is not None:
        pilots = pilots / (abs(pilots) ** 2).mean() ** 0.5
    elif alignment:
        facts.append(f"Pilots: the first {options.pilots} of every {options.frame} sent symbols.")
    facts.append(f"Format: {modulation}. Blind trackers are scored from symbol {warmup:,}.")
    framing = (options.frame, options.pilots, warmup)
    device = choose_device(options.device)
    return (
        Session(received, modulation, alignment, pilots, *framing, device, options.engine),
        facts,
        warnings,
    )


def _trackers(options: Namespace, has_pilots: bool) -> dict[str, "Tracker"]:
    from torchpol.trackers.catalog import find_tracker_class, make_tracker
    from torchpol.trackers.instances import check_attributes, takes, why_none_takes

    names = options.trackers or (PILOT_AIDED_TRACKERS if has_pilots else BLIND_TRACKERS)
    given = {
        key: value
        for key in ("window", "stride", "block", "delay")
        if (value := getattr(options, key)) is not None
    }
    for key in given:
        if not any(takes(name, key) for name in names):
            raise InputError(
                f"None of {', '.join(names)} takes --{key}.{why_none_takes(names, key)}"
            )
    trackers = {}
    for name in names:
        own = {key: value for key, value in given.items() if takes(name, key)}
        trackers[name] = make_tracker(find_tracker_class(name), name, own)
        check_attributes(trackers[name], name)
    if options.step_size and not any(tracker.step_range for tracker in trackers.values()):
        raise InputError(f"None of {', '.join(names)} takes --step-size.")
    return trackers


def run(options: Namespace) -> int:
    from torchpol.cli.folders import check_holds_no_outputs, new_folder

    if options.out:
        check_holds_no_outputs(options.out)
    session, facts, warnings = _session(options)

    from torchpol.recordings.lock import likely_causes
    from torchpol.report.signal_report import Shown, summary_table, write_signal_report

    shown = [
        Shown(
            *session.run(name, tracker, options.step_size if tracker.step_range else None),
            session.received,
        )
        for name, tracker in _trackers(options, session.has_pilots).items()
    ]
    if lost := [each.tracked.label for each in shown if not each.quality.summary["locked"]]:
        warnings.append(f"{', '.join(lost)} did not lock: the output is of no use.")
        if len(lost) == len(shown):
            warnings += likely_causes(session.received, session.modulation)
    if session.alignment is None:
        facts.append("Without the sent symbols, EVM is against the decisions, and so too low.")
    folder = options.out or new_folder("track")
    command = shlex.join(["python", "-m", "torchpol", *sys.argv[1:]])
    write_signal_report(folder, f"torchpol: {options.file.name}", command, facts, warnings, shown)
    print(*facts, "", summary_table(shown), *([""] if warnings else []), *warnings, sep="\n")
    print(f"\nReport: {folder / 'report.html'}\nSymbols, decisions and channel: {folder}/*.npz")
    return 0
