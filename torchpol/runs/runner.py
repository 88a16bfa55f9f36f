"""The Monte-Carlo loop: computes what a store lacks, and commits it as it goes."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.montecarlo.pool import Pool, Stopped, work_of
from torchpol.montecarlo.snr_solver import solve_snr
from torchpol.montecarlo.tuning import Search, tune, tuning_work
from torchpol.runs.ledger import PARTIAL, Ledger
from torchpol.runs.plan import Point, Series
from torchpol.runs.probes import probe
from torchpol.runs.revisions import check_revisions
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate

COMMIT_SECONDS = 5.0
THREADS_PER_POINT = 8  # a default point has too few batches for more


class Share(NamedTuple):
    """A point, or only some of its trajectories."""

    point: Point
    trajectories: range | None = None


class Observer:
    """Its methods are called from several threads."""

    def planned(self, work: float) -> None:
        """There is this much more to do, or less if it is negative."""

    def worked(self, work: float) -> None: ...

    def counted(self, ledger: Ledger) -> None: ...

    def finished(self, ledger: Ledger) -> None: ...


def _searches(ledger: Ledger) -> list[tuple[Series, Search]]:
    untuned = [s for s in ledger.point.series if s.tracker.searched and not ledger.tuned(s)]
    return [(series, Search(series.tracker, ledger.snr_db(series) or 0.0)) for series in untuned]


def work_left(ledger: Ledger, record: Record, within: range | None = None) -> float:
    point = ledger.point
    remaining = [ledger.remaining(series, within) for series in point.series]
    counting = work_of(record.symbols, 0) * max(remaining, default=0)
    searches = [search for _, search in _searches(ledger)]
    tuning = tuning_work(record, searches, *point.tuning_size)
    return counting + record.symbols * sum(remaining) + tuning


class Runner:
    def __init__(self, store: Store, pool: Pool, observer: Observer | None = None) -> None:
        self._store, self._pool, self._observer = store, pool, observer or Observer()
        self._solving = threading.Lock()

    def run(self, shares: Sequence[Share]) -> None:
        """Raises `Stopped` if the pool is told to stop. What was finished by then is stored."""
        # A launcher's job may start after an upgrade, or find another installation.
        check_revisions(self._store, [share.point for share in shares])
        budgets = [
            work_left(Ledger(self._store, point), self._store.record(point), within)
            for point, within in shares
        ]
        self._observer.planned(sum(budgets))
        with ThreadPoolExecutor(
            1 + (self._pool.engine.threads - 1) // THREADS_PER_POINT
        ) as threads:
            tasks = [
                threads.submit(self._run_share, *each) for each in zip(shares, budgets, strict=True)
            ]
            try:
                pending = set(tasks)
                while pending:
                    done, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                    for task in done:
                        if not isinstance(task.exception(), Stopped):
                            task.result()
            except BaseException:
                self._pool.stopping.set()
                raise
        for task in tasks:
            task.result()

    def _run_share(self, share: Share, budget: float) -> None:
        if self._pool.stopping.is_set():
            raise Stopped
        ledger, record = Ledger(self._store, share.point), self._store.record(share.point)
        spent = _Meter(self._observer, budget)
        self._prepare(ledger, record, spent)
        spent.expect(work_left(ledger, record, share.trajectories))
        while needs := self._needs(ledger, share.trajectories):
            for spans, series in needs.items():
                self._count(ledger, record, series, spans, spent)
        spent.expect(0)
        probe(ledger, record, self._pool.engine)
        self._observer.finished(ledger)

    def _prepare(self, ledger: Ledger, record: Record, spent: "_Meter") -> None:
        """Solves for the SNR and tunes, unless the store has the answers."""
        point, store, pool = ledger.point, self._store, self._pool
        with self._solving:
            if any(ledger.snr_db(series) is None for series in point.series):
                snr_db = solve_snr(
                    pool, record.link, point.method["target_ser"], *point.tuning_size
                )
                store.add_note("snr", ledger.snr_subject, snr_db)
        searches = _searches(ledger)
        tune(pool, record, [search for _, search in searches], *point.tuning_size, spent.add)
        for series, search in searches:
            store.add_note("steps", ledger.steps_subject(series), search.result._asdict())
        ledger.refresh()

    @staticmethod
    def _needs(ledger: Ledger, within: range | None) -> dict[tuple[range, ...], list[Series]]:
        """The series that lack the same trajectories share a pass through the link."""
        needs = defaultdict(list)
        for series in ledger.point.series:
            count, reason = ledger.goal(series)
            span = range(count) if within is None else range(count)[within.start : within.stop]
            if reason == PARTIAL and (missing := ledger.counts(series).missing(span)):
                needs[missing].append(series)
        return needs

    def _count(
        self,
        ledger: Ledger,
        record: Record,
        series: list[Series],
        spans: tuple[range, ...],
        spent: "_Meter",
    ) -> None:
        by_tracker = defaultdict(list)
        for each in series:
            by_tracker[each.tracker.label].append(each)
        groups = list(by_tracker.values())
        receivers = [receiver_for(ledger, group) for group in groups]
        waiting: dict[str, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
        keys = [[str(ledger.key(each)) for each in group] for group in groups]
        committed = time.monotonic()

        def commit() -> None:
            while waiting:
                engine, by_key = waiting.popitem()
                rows = {key: np.concatenate(parts) for key, parts in by_key.items()}
                self._store.add_block(ledger.point, engine, rows)
                ledger.refresh()
                self._observer.counted(ledger)

        try:
            for span in spans:
                for batch, counts, engine in self._pool.run(record, receivers, span, spent.add):
                    for position, variants in counts.items():
                        for key, values in zip(keys[position], variants, strict=True):
                            waiting[engine][key].append(np.column_stack([batch, values]))
                    if time.monotonic() - committed > COMMIT_SECONDS:
                        commit()
                        committed = time.monotonic()
        finally:
            commit()


def receiver_for(ledger: Ledger, series: Sequence[Series]) -> Receiver:
    """For series of one tracker whose SNRs and steps are known."""
    variants = []
    for each in series:
        snr_db, tuned = ledger.snr_db(each), ledger.tuned(each)
        assert snr_db is not None
        assert tuned is not None
        variants.append(Variant(snr_db, tuned.steps))
    return Receiver(instantiate(series[0].tracker), tuple(variants))


class _Meter:
    """Keeps the observer's total right when a point takes more or less than was planned."""

    def __init__(self, observer: Observer, budget: float) -> None:
        self._observer, self._left, self._lock = observer, budget, threading.Lock()

    def add(self, work: float) -> None:
        with self._lock:
            self._observer.planned(max(work - self._left, 0))
            self._left = max(self._left - work, 0)
            self._observer.worked(work)

    def expect(self, work: float) -> None:
        with self._lock:
            self._observer.planned(work - self._left)
            self._left = work
