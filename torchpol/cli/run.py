"""Runs a sweep into its folder."""

import json
import platform
import shlex
import shutil
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from tqdm.contrib.logging import logging_redirect_tqdm

from torchpol import __version__
from torchpol.api.checking import check_tracker
from torchpol.cli.compose import Sweep
from torchpol.cli.folders import OWN_FILES, check_nothing_is_overwritten, new_folder
from torchpol.cli.planning import Plan, make_plan
from torchpol.cli.progress import Monitor
from torchpol.core.errors import InputError
from torchpol.core.files import write_atomically
from torchpol.engines.choice import sweep_engine
from torchpol.montecarlo.pool import Pool, Stopped
from torchpol.report.dashboard import Dashboard, write_figures
from torchpol.report.run_report import closing_text, write_report
from torchpol.results.loading import load_results
from torchpol.runs.families import Share
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point, Request, check_same_experiment
from torchpol.runs.refinement import forecast, next_round, with_earlier_additions
from torchpol.runs.revisions import check_revisions, revisions
from torchpol.runs.runner import Runner, work_left
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate

LIBRARIES = ("torch", "llvmlite", "numpy", "hydra-core")


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in LIBRARIES}
    return {"torchpol": __version__, "python": platform.python_version(), **libraries}


@contextmanager
def stop_on_signals(pool: Pool) -> Iterator[list[int]]:
    """Gives the signals received. The first stops the pool; a second ends the process."""
    received, numbers = [], (signal.SIGINT, signal.SIGTERM)

    def stop(number: int, frame: Any) -> None:
        received.append(number)
        pool.stopping.set()
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)

    previous = [signal.signal(number, stop) for number in numbers]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)


def _check_own_trackers(plan: Plan) -> None:
    """Only warns, as a tracker may draw random numbers on purpose."""
    specs = (series.tracker for point in plan.points for series in point.series)
    for spec in {spec.label: spec for spec in specs if spec.source}.values():
        try:
            check_tracker(instantiate(spec))
        except InputError as error:
            print(f"warning: {error}", file=sys.stderr)


def _check_folder(folder: Path, plan: Plan) -> None:
    store = Store(folder)
    if not store.exists:
        figures = (f"{point.experiment}.{kind}" for point in plan.points for kind in ("png", "pdf"))
        check_nothing_is_overwritten(folder, (*OWN_FILES, *set(figures)))
    check_same_experiment(store.points(), plan.points, folder)
    check_revisions(store, plan.points)


def _begin(folder: Path, sweep: Sweep, plan: Plan, command: list[str]) -> tuple[Store, str]:
    store = Store(folder, writable=True)
    for measured in plan.measured.values():
        store.add_measured(measured)
    points = with_earlier_additions(store, plan.points)
    name = store.add_request(Request(command, time.time(), points, versions(), revisions(points)))
    write_atomically(folder / "config.yaml", sweep.as_yaml())
    write_atomically(folder / "versions.json", json.dumps(versions(), indent=2))
    return store, name


def _work(store: Store, points: Sequence[Point]) -> float:
    return sum(work_left(Ledger(store, point), store.record(point)) for point in points)


def _run_request(store: Store, name: str, sweep: Sweep, monitor: Monitor, pool: Pool) -> bool:
    """Whether no job failed."""
    if sweep.launcher != "basic":
        from torchpol.cli.launch import launch

        return launch(store, name, sweep, monitor, pool.stopping)
    with suppress(Stopped):
        Runner(store, pool, monitor).run([Share(p) for p in store.requests()[name].points])
    return True


def _compute(store: Store, name: str, sweep: Sweep, pool: Pool) -> int:
    """The request, and then each round of added points as a further one. Returns the status."""
    request = store.requests()[name]
    points, dashboard = request.points, Dashboard(store.folder, request.points, pool.engine)
    monitor = Monitor(sweep.name, len(points), dashboard)
    with closing(monitor), closing(pool), logging_redirect_tqdm(), stop_on_signals(pool) as signals:
        monitor.reserve(_work(store, forecast(store, points)))
        while points:
            for point in points:
                dashboard.skip_stored(Ledger(store, point))
            has_succeeded = _run_request(store, name, sweep, monitor, pool)
            if signals or not has_succeeded:
                return 128 + signals[0] if signals else 1
            if points := next_round(store, request.points):
                name = store.add_request(replace(request, points=points))
                monitor.add_points(len(points), _work(store, points))
    return 0


def _report(store: Store, command: list[str]) -> None:
    folder, loaded = store.folder, load_results(store)
    images = write_report(loaded, folder)
    write_figures(folder, images)
    print(f"\n{closing_text(loaded)}\n")
    for failure in loaded.failures:
        print(failure, file=sys.stderr)
    if loaded.shortfall:
        print(f"{loaded.shortfall} To go on:\n  {shlex.join([*command, f'out={folder}'])}\n")
    added = sum(result.series.added for result in loaded.results)
    print(f"Results:   {folder / 'results.csv'}", end="")
    print(f", with {added} more row{'s' * (added > 1)} near crossings" if added else "")
    if images:
        more = " and others" * (len(images) > 1)
        print(f"Figures:   {folder / next(iter(images))}.png{more}, also as PDF")
    print(f"Report:    {folder / 'report.html'}")
    tensorboard = [str(Path(sys.executable).with_name("tensorboard"))]
    if not Path(tensorboard[0]).exists() or shutil.which("tensorboard"):
        tensorboard = ["tensorboard"]
    print(f"Dashboard: {shlex.join([*tensorboard, '--logdir', str(folder / 'tensorboard')])}")


def run_sweep(sweep: Sweep, command: list[str]) -> int:
    """`command` reproduces it. Returns the exit status."""
    first, is_launched = sweep.configs[0], sweep.launcher != "basic"
    if first.workers and not is_launched:
        raise InputError("workers needs a launcher: add hydra/launcher=submitit_local.")
    modes = max(config.channel.modes for config in sweep.configs)
    if is_launched and not first.dry_run:
        from torchpol.cli.launch import worker_device_type

        engine = sweep_engine(first.engine, "cpu", modes, 1)
        plan = make_plan(sweep.configs, worker_device_type(sweep))
    else:
        engine = sweep_engine(first.engine, first.device, modes, first.threads)
        plan = make_plan(sweep.configs, engine.device.type)
    if first.out:
        _check_folder(Path(first.out), plan)
    _check_own_trackers(plan)
    pool = Pool(engine, first.batch, first.chunk)
    if first.dry_run:
        from torchpol.cli.dry_run import dry_run

        return dry_run(plan, pool, Path(first.out) if first.out else None)
    store, request = _begin(Path(first.out or new_folder(sweep.name)), sweep, plan, command)
    place = f"the {sweep.launcher} launcher" if is_launched else f"the {engine}"
    print(
        f"{len(plan.points)} point{'s' * (len(plan.points) > 1)} with {place}, into {store.folder}",
        flush=True,
    )
    status = _compute(store, request, sweep, pool)
    _report(store, command)
    return status
