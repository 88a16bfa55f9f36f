"""`python -m torchpol status`."""

import time
from argparse import ArgumentParser, Namespace
from datetime import timedelta
from pathlib import Path

IDLE_SECONDS = 180


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path)


def duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _pace(started: float, commits: list[tuple[float, int]], left: int) -> str:
    """`commits` has the time and the symbols of each block since the latest command began."""
    latest = max((written for written, _ in commits), default=started)
    text = f"The last {'commit' if commits else 'start'} was {duration(time.time() - latest)} ago."
    if time.time() - latest > IDLE_SECONDS:
        return f"{text} If no job is running or queued, rerun the command to go on."
    if done := sum(symbols for _, symbols in commits):
        return f"{text} About {duration(left / done * (latest - started))} left."
    return text


def run(options: Namespace) -> int:
    from torchpol.report.tables import Table
    from torchpol.results.rows import number
    from torchpol.runs.ledger import Ledger
    from torchpol.runs.refinement import pending_text
    from torchpol.runs.store import Store

    store = Store.existing(options.folder)
    name, request = max(store.requests().items())
    lines, commits, done, left, complete = [], [], 0, 0, 0
    for point in store.points():
        ledger, symbols = Ledger(store, point), point.settings["symbols"]
        have = [len(ledger.sample(series)[0]) for series in point.series]
        lack = [ledger.remaining(series) for series in point.series]
        done, left = done + symbols * sum(have), left + symbols * sum(lack)
        commits += [(at, rows * symbols) for at, rows in ledger.history if at > request.started]
        complete += ledger.is_complete
        place = [number(point.settings[key]) for key in ("drift", "segment_pdl_db")]
        wanted = max(map(sum, zip(have, lack, strict=True)), default=0)
        state = "done" if ledger.is_complete else f"{min(have):,} of {wanted:,}"
        if added := sum(series.added for series in point.series):
            state += f", {added} row{'s' * (added > 1)} added"
        lines.append([point.name, point.experiment, *place, state])
    header = ["point", "experiment", "drift", "segment_pdl_db", "trajectories"]
    print(Table(str(options.folder), header, lines))
    share = done * 100 // (done + left) if left else 100
    print(f"\n{complete} of {len(lines)} points are done, {share}% of the symbols.")
    if left:
        print(_pace(request.started, commits, left))
        if any(point.reporting.get("refine") for point in request.points):
            print("Points near crossings may be added after these.")
    elif pending := pending_text(store):
        print(f"{pending} If the command has ended, rerun it to go on.")
    for failure in store.note("failures", name) or []:
        print(failure)
    return 0
