"""`python -m torchpol replay`."""

import shlex
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchpol.core.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from torchpol.runs.ledger import Ledger
    from torchpol.runs.plan import Series
    from torchpol.runs.store import Store

MAX_SYMBOLS = 2_000_000


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", type=Path)
    add("--trajectory", type=int, metavar="INDEX", help="default: the first tracker's worst")
    add("--trackers", nargs="+", metavar="NAME", help="as in results.csv; default: all")
    add("--point", help="as in results.csv; or pick with the next two")
    add("--drift", type=float)
    add("--segment-pdl-db", type=float)
    add("--snr-db", type=float, help="if the point has several")
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--out", type=Path, metavar="FOLDER", help="default: a new one under outputs/")


def _choose_point(store: "Store", options: Namespace) -> "Ledger":
    from torchpol.results.rows import identity
    from torchpol.runs.ledger import Ledger

    points = [point for point in store.points() if point.series]
    wanted = {"drift": options.drift, "segment_pdl_db": options.segment_pdl_db}
    matches = [
        point
        for point in points
        if point.name.startswith(options.point or "")
        and all(value in (None, point.settings[name]) for name, value in wanted.items())
    ]
    if len(matches) != 1:
        lines = (
            "  {point}  {experiment}  drift {drift:g}  PDL {segment_pdl_db}".format(**identity(p))
            for p in (matches or points)[:50]
        )
        advice = f"{len(matches)} points match. Pick one with --point, --drift or --segment-pdl-db:"
        raise InputError("\n".join([advice, *lines]))
    return Ledger(store, matches[0])


def _choose_series(ledger: "Ledger", options: Namespace) -> list["Series"]:
    done = [series for series in ledger.point.series if len(ledger.sample(series)[0])]
    if not done:
        raise InputError("That point has no results yet.")
    snrs_db = list(dict.fromkeys(ledger.snr_db(series) for series in done))
    if options.snr_db not in snrs_db and (options.snr_db is not None or len(snrs_db) > 1):
        raise InputError(
            f"Pick one of the point's SNRs with --snr-db: {', '.join(map(str, snrs_db))}."
        )
    by_label = {s.tracker.label: s for s in done if options.snr_db in (None, ledger.snr_db(s))}
    for label in options.trackers or []:
        check_choice("tracker", label, by_label)
    return [by_label[label] for label in dict.fromkeys(options.trackers or by_label)]


def run(options: Namespace) -> int:
    from torchpol.cli.folders import check_holds_no_outputs, new_folder
    from torchpol.engines.fields import ERRORS
    from torchpol.runs.revisions import changed_revisions
    from torchpol.runs.store import Store

    if options.out:
        check_holds_no_outputs(options.out)
    ledger = _choose_point(Store.existing(options.folder), options)
    series, settings = _choose_series(ledger, options), ledger.point.settings
    indices, counts = ledger.sample(series[0])
    index = (
        int(indices[counts[:, ERRORS].argmax()])
        if options.trajectory is None
        else options.trajectory
    )
    check_count("--trajectory", index, 0, int(indices.max()))

    from torchpol.engines.choice import sweep_engine
    from torchpol.recordings.examination import examine
    from torchpol.report.signal_report import Shown, summary_table, write_signal_report

    was_fused = any(name.startswith("fused") for name in ledger.counts(series[0]).engines)
    engine = sweep_engine("auto" if was_fused else "torch", options.device, settings["modes"], None)
    symbols = min(settings["symbols"], MAX_SYMBOLS)
    shown = [Shown(*each) for each in examine(ledger, series, index, engine, symbols)]
    facts = [
        f"Trajectory {index} of point {ledger.point.name}: drift {settings['drift']:g}, "
        f"{settings['segment_pdl_db']} dB per segment, SNR {ledger.snr_db(series[0])} dB.",
        "errors is counted again as the run counts it, and stored_errors is what the run stored.",
    ]
    if changes := changed_revisions(ledger.store, [replace(ledger.point, series=series)]):
        facts.append(f"This is not what the run computed, as the code has changed: {changes}.")
    if symbols < settings["symbols"]:
        facts.append(f"The figures and arrays are of the first {symbols:,} symbols.")
    folder, command = (
        options.out or new_folder("replay"),
        shlex.join(["python", "-m", "torchpol", *sys.argv[1:]]),
    )
    write_signal_report(folder, f"torchpol: trajectory {index}", command, facts, [], shown)
    print(*facts, "", summary_table(shown), f"\nReport: {folder / 'report.html'}", sep="\n")
    return 0
