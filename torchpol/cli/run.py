"""Runs a sweep into its folder."""

import json
import platform
import shlex
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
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
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Request, check_same_experiment
from torchpol.runs.runner import Runner, Share
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate

LIBRARIES = ("torch", "numba", "numpy", "hydra-core")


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


def _begin(folder: Path, sweep: Sweep, plan: Plan, command: list[str]) -> tuple[Store, str]:
    store = Store(folder, writable=True)
    for measured in plan.measured.values():
        store.add_measured(measured)
    request = store.add_request(Request(command, time.time(), plan.points, versions()))
    write_atomically(folder / "config.yaml", sweep.as_yaml())
    write_atomically(folder / "versions.json", json.dumps(versions(), indent=2))
    return store, request


def _compute(store: Store, request: str, sweep: Sweep, plan: Plan, pool: Pool) -> int:
    """Returns the exit status."""
    dashboard = Dashboard(store.folder, plan.points, pool.engine)
    for point in plan.points:
        dashboard.skip_stored(Ledger(store, point))
    monitor, has_succeeded = Monitor(sweep.name, len(plan.points), dashboard), True
    with closing(monitor), closing(pool), logging_redirect_tqdm(), stop_on_signals(pool) as signals:
        if sweep.launcher != "basic":
            from torchpol.cli.launch import launch

            has_succeeded = launch(store, request, sweep, monitor, pool.stopping)
        else:
            with suppress(Stopped):
                Runner(store, pool, monitor).run([Share(point) for point in plan.points])
    return 128 + signals[0] if signals else int(not has_succeeded)


def _report(store: Store, command: list[str]) -> None:
    folder, loaded = store.folder, load_results(store)
    images = write_report(loaded, folder)
    write_figures(folder, images)
    print(f"\n{closing_text(loaded)}\n")
    for failure in loaded.failures:
        print(failure, file=sys.stderr)
    if loaded.shortfall:
        print(f"{loaded.shortfall} To go on:\n  {shlex.join([*command, f'out={folder}'])}\n")
    print(f"Results:   {folder / 'results.csv'}")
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
    status = _compute(store, request, sweep, plan, pool)
    _report(store, command)
    return status
