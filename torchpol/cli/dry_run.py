"""Says what a sweep would take, from a short measurement. It leaves no file."""

import tempfile
from dataclasses import replace
from pathlib import Path

import psutil

from torchpol.cli.planning import Plan
from torchpol.cli.status import duration
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.timing import best_seconds
from torchpol.montecarlo.pool import Pool, work_of
from torchpol.runs.families import Share, count_bytes, families
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point, digest
from torchpol.runs.refinement import forecast, with_earlier_additions
from torchpol.runs.runner import work_left
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate
from torchpol.trackers.steps import Steps

TRIAL_SNR_DB = 18.0
TRIAL_SYMBOLS = {"fused": 20_000, "torch": 1000}
LONG_SECONDS = 300
WORTH_A_MENTION = 0.9  # of the time


def _seconds_per_work(pool: Pool, family: list[Point], record: Record) -> tuple[float, int]:
    """And the bytes that batches take. All points are taken to have the first one's series."""
    point = family[0]
    variants: dict[str, list[Variant]] = {}
    for series in point.series:
        snr_db, steps = series.snr_db or TRIAL_SNR_DB, Steps(*series.tracker.steps)
        own = variants.setdefault(series.tracker.label, [])
        own += (Variant(snr_db, steps, member.stress) for member in family)
    specs = {series.tracker.label: series.tracker for series in point.series}
    receivers = [Receiver(instantiate(specs[name]), tuple(each)) for name, each in variants.items()]
    trajectories = max(series.stopping.trajectories for series in point.series)
    slowest, at_once, memory = pool.load(record, receivers, trajectories)
    symbols = min(record.symbols, TRIAL_SYMBOLS[slowest.name] + record.link.training_count)
    trial = replace(record, symbols=symbols, warmup=0)
    seconds = best_seconds(lambda: pool.gather(trial, receivers, at_once), pool.engine.device, 0.3)
    return seconds / len(family) / work_of(at_once * trial.symbols, len(point.series)), memory


def _estimate(
    pool: Pool, plan: Plan, store: Store, points: list[Point], walk: str | None = None
) -> tuple[float, int]:
    """Seconds and bytes, with that walk in place of the points' own."""
    trials: dict[str, tuple[float, int]] = {}
    seconds, memory = 0.0, 0
    for shares in families([Share(point) for point in points]):
        family = [share.point for share in shares]
        point = family[0]
        record = point.record(plan.measured.get(point.settings["measured"]))
        if walk:
            channel = replace(record.link.channel, walk=walk)
            record = replace(record, link=replace(record.link, channel=channel))
        # Drift and PDL hardly change the time. Added points take their speed from a whole one.
        kind = digest(
            [point.settings | {"drift": 0, "segment_pdl_db": 0}, point.method, point.experiment]
        )
        if kind not in trials:
            trials[kind] = _seconds_per_work(pool, family, record)
        seconds += trials[kind][0] * sum(work_left(Ledger(store, each), record) for each in family)
        memory = max(memory, trials[kind][1] + 2 * sum(map(count_bytes, family)))
    return seconds, memory


def dry_run(plan: Plan, pool: Pool, folder: Path | None) -> int:
    with tempfile.TemporaryDirectory() as nothing:
        store = Store(folder or Path(nothing))
        points = with_earlier_additions(store, plan.points)
        guessed = forecast(store, points)
        wanted = [point for point in [*points, *guessed] if point.series]
        symbols = sum(
            point.settings["symbols"] * max(map(Ledger(store, point).remaining, point.series))
            for point in wanted
        )
        seconds, memory = _estimate(pool, plan, store, wanted)
        staggered = seconds
        if seconds > LONG_SECONDS and any("walk" not in point.settings for point in wanted):
            staggered = _estimate(pool, plan, store, wanted, "staggered")[0]
    pool.close()
    is_capped = any(series.stopping.precision for point in plan.points for series in point.series)
    rows, added = (sum(len(point.series) for point in each) for each in (points, guessed))
    print(f"points:  {len(points):,}, with {rows:,} rows of results")
    if added:
        print(f"refine:  roughly {added:,} more rows near crossings, which the rest includes")
    print(f"symbols: {symbols:.3g} still to simulate{', at most' * (is_capped and not added)}")
    print(f"memory:  about {(psutil.Process().memory_info().rss + memory) / 1e9:.1f} GB")
    print(f"time:    an estimated {duration(seconds)} with the {pool.engine}")
    if staggered < WORTH_A_MENTION * seconds:
        print(f"         or {duration(staggered)} in a new run with channel.walk=staggered")
    return 0
