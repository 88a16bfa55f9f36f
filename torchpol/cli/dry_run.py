"""Says what a sweep would take, from a short measurement. It leaves no file."""

import tempfile
from dataclasses import replace
from pathlib import Path

import psutil

from torchpol.cli.planning import Plan
from torchpol.cli.status import duration
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import MAX_TIME_BINS, Record
from torchpol.engines.fields import FIELDS
from torchpol.engines.timing import best_seconds
from torchpol.montecarlo.pool import Pool, work_of
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point, digest
from torchpol.runs.refinement import forecast, with_earlier_additions
from torchpol.runs.runner import work_left
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate
from torchpol.trackers.steps import Steps

TRIAL_SNR_DB = 18.0
TRIAL_SYMBOLS = {"fused": 20_000, "torch": 1000}


def _seconds_per_work(pool: Pool, point: Point, record: Record) -> tuple[float, int]:
    """And the bytes that batches take."""
    variants: dict[str, list[Variant]] = {}
    for series in point.series:
        variant = Variant(series.snr_db or TRIAL_SNR_DB, Steps(*series.tracker.steps))
        variants.setdefault(series.tracker.label, []).append(variant)
    specs = {series.tracker.label: series.tracker for series in point.series}
    receivers = [Receiver(instantiate(specs[name]), tuple(each)) for name, each in variants.items()]
    trajectories = max(series.stopping.trajectories for series in point.series)
    slowest, at_once, memory = pool.load(record, receivers, trajectories)
    symbols = min(record.symbols, TRIAL_SYMBOLS[slowest.name] + record.link.training_count)
    trial = replace(record, symbols=symbols, warmup=0)
    seconds = best_seconds(lambda: pool.gather(trial, receivers, at_once), pool.engine.device, 0.3)
    return seconds / work_of(at_once * trial.symbols, len(point.series)), memory


def dry_run(plan: Plan, pool: Pool, folder: Path | None) -> int:
    trials: dict[str, tuple[float, int]] = {}
    seconds, symbols, memory = 0.0, 0, 0
    with tempfile.TemporaryDirectory() as nothing:
        store = Store(folder or Path(nothing))
        points = with_earlier_additions(store, plan.points)
        guessed = forecast(store, points)
        # Added points hold few trackers, and take their speed from a whole one.
        for point in (point for point in [*points, *guessed] if point.series):
            ledger, record = (
                Ledger(store, point),
                point.record(plan.measured.get(point.settings["measured"])),
            )
            # Drift and PDL hardly change the time.
            kind = digest(
                [point.settings | {"drift": 0, "segment_pdl_db": 0}, point.method, point.experiment]
            )
            if kind not in trials:
                trials[kind] = _seconds_per_work(pool, point, record)
            seconds += trials[kind][0] * work_left(ledger, record)
            symbols += record.symbols * max(ledger.remaining(series) for series in point.series)
            width = 8 * (len(FIELDS) + MAX_TIME_BINS * record.timeline)
            counts = width * sum(series.stopping.trajectories for series in point.series)
            memory = max(memory, trials[kind][1] + 2 * counts)
    pool.close()
    is_capped = any(series.stopping.precision for point in plan.points for series in point.series)
    rows, added = (sum(len(point.series) for point in each) for each in (points, guessed))
    print(f"points:  {len(points):,}, with {rows:,} rows of results")
    if added:
        print(f"refine:  roughly {added:,} more rows near crossings, which the rest includes")
    print(f"symbols: {symbols:.3g} still to simulate{', at most' * (is_capped and not added)}")
    print(f"memory:  about {(psutil.Process().memory_info().rss + memory) / 1e9:.1f} GB")
    print(f"time:    an estimated {duration(seconds)} with the {pool.engine}")
    return 0
