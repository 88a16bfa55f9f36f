"""The Monte-Carlo loop: computes what a store lacks, and commits it as it goes."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np

from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.montecarlo.pool import Pool, Stopped, work_of
from torchpol.montecarlo.snr_solver import solve_snr
from torchpol.montecarlo.tuning import Search, tune, tuning_work
from torchpol.runs.families import Share, families
from torchpol.runs.ledger import PARTIAL, Ledger
from torchpol.runs.plan import Series, digest
from torchpol.runs.probes import probe
from torchpol.runs.revisions import check_revisions
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate
from torchpol.trackers.steps import Steps

COMMIT_SECONDS = 5.0
POINTS_PER_COMMIT = 4  # each takes a file, so a larger family waits longer
THREADS_PER_FAMILY = 8  # at the default size, it has too few batches for more
Row = tuple[Ledger, Series]
Groups = dict[str, list[Row]]  # by tracker


class Observer:
    """Its methods are called from several threads."""

    def planned(self, work: float) -> None:
        """There is this much more to do, or less if it is negative."""

    def worked(self, work: float) -> None: ...

    def counted(self, ledger: Ledger) -> None: ...

    def finished(self, ledger: Ledger) -> None: ...


def _searches(ledger: Ledger) -> list[tuple[Series, Search]]:
    untuned = [s for s in ledger.point.series if s.tracker.searched and not ledger.tuned(s)]
    stress = ledger.point.stress
    return [(each, Search(each.tracker, ledger.snr_db(each) or 0.0, stress)) for each in untuned]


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
        # A second family keeps the cores busy while one stores and draws, but would spoil a timing.
        cores = self._pool.engine.threads
        is_timed = any(share.point.reporting["measure_speed"] for share in shares)
        at_once = 1 if is_timed else min(cores, 2 + (cores - 1) // THREADS_PER_FAMILY)
        groups = families(shares, cores // THREADS_PER_FAMILY)
        budgets = [
            sum(work_left(Ledger(self._store, p), self._store.record(p), span) for p, span in group)
            for group in groups
        ]
        self._observer.planned(sum(budgets))
        with ThreadPoolExecutor(at_once) as threads:
            tasks = [
                threads.submit(self._run_family, *each)
                for each in zip(groups, budgets, strict=True)
            ]
            try:
                if shares and at_once > 1:
                    self._compile_ahead(Ledger(self._store, shares[0].point))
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

    def _compile_ahead(self, ledger: Ledger) -> None:
        """While the first families tune. Later, every core would wait for it."""
        for spec in (series.tracker for series in ledger.point.series if ledger.remaining(series)):
            if not (spec.source or self._pool.stopping.is_set()):
                receiver = Receiver(instantiate(spec), (Variant(0, Steps(*spec.steps)),))
                self._pool.engine.prepare(receiver.tracker, receiver.demand(ledger.point.record()))

    def _run_family(self, shares: list[Share], budget: float) -> None:
        self._check_stop()
        ledgers, within = [Ledger(self._store, share.point) for share in shares], shares[0][1]
        record, spent = self._store.record(shares[0].point), _Meter(self._observer, budget)
        self._prepare(ledgers, record, spent)
        spent.expect(sum(work_left(ledger, record, within) for ledger in ledgers))
        while needs := self._needs(ledgers, within):
            for spans, groups in needs.items():
                self._count(record, groups, spans, spent)
        spent.expect(0)
        probe(ledgers, record, self._pool.engine)
        for ledger in ledgers:
            self._check_stop()  # a rerun draws what is left
            self._observer.finished(ledger)

    def _check_stop(self) -> None:
        if self._pool.stopping.is_set():
            raise Stopped

    def _prepare(self, ledgers: list[Ledger], record: Record, spent: "_Meter") -> None:
        """Solves for the SNRs and tunes, unless the store has the answers."""
        store, pool, size = self._store, self._pool, ledgers[0].point.tuning_size
        with self._solving:
            for ledger in ledgers:
                if any(ledger.snr_db(series) is None for series in ledger.point.series):
                    link, target = (
                        store.record(ledger.point).link,
                        ledger.point.method["target_ser"],
                    )
                    store.add_note("snr", ledger.snr_subject, solve_snr(pool, link, target, *size))
        searches = [(ledger, *each) for ledger in ledgers for each in _searches(ledger)]
        tune(pool, record, [search for _, _, search in searches], *size, spent.add)
        for ledger, series, search in searches:
            store.add_note("steps", ledger.steps_subject(series), search.result._asdict())
        for ledger in ledgers:
            ledger.refresh()

    @staticmethod
    def _needs(ledgers: list[Ledger], within: range | None) -> dict[tuple[range, ...], Groups]:
        """The series that lack the same trajectories share a pass through the link."""
        needs: dict[tuple[range, ...], Groups] = defaultdict(lambda: defaultdict(list))
        for ledger in ledgers:
            for series in ledger.point.series:
                count, reason = ledger.goal(series)
                span = range(count) if within is None else range(count)[within.start : within.stop]
                if reason == PARTIAL and (missing := ledger.counts(series).missing(span)):
                    needs[missing][digest(series.tracker.definition)].append((ledger, series))
        return needs

    def _count(
        self, record: Record, groups: Groups, spans: tuple[range, ...], spent: "_Meter"
    ) -> None:
        members = list(groups.values())
        receivers = [receiver_for(rows) for rows in members]
        keys = [[(ledger, str(ledger.key(series))) for ledger, series in rows] for rows in members]
        waiting: dict[tuple[Ledger, str], dict[str, list[np.ndarray]]] = {}
        points = len({ledger for rows in members for ledger, _ in rows})
        committed, interval = time.monotonic(), COMMIT_SECONDS * max(points / POINTS_PER_COMMIT, 1)

        def commit() -> None:
            while waiting:
                (ledger, engine), by_key = waiting.popitem()
                rows = {key: np.concatenate(parts) for key, parts in by_key.items()}
                self._store.add_block(ledger.point, engine, rows)
                ledger.refresh()
                self._observer.counted(ledger)

        try:
            for span in spans:
                for batch, counts, engine in self._pool.run(record, receivers, span, spent.add):
                    for position, variants in counts.items():
                        for (ledger, key), values in zip(keys[position], variants, strict=True):
                            by_key = waiting.setdefault((ledger, engine), {})
                            by_key.setdefault(key, []).append(np.column_stack([batch, values]))
                    if time.monotonic() - committed > interval:
                        commit()
                        committed = time.monotonic()
        finally:
            commit()


def receiver_for(rows: Sequence[Row]) -> Receiver:
    """For series of one tracker whose SNRs and steps are known."""
    variants = []
    for ledger, series in rows:
        snr_db, tuned = ledger.snr_db(series), ledger.tuned(series)
        assert snr_db is not None
        assert tuned is not None
        variants.append(Variant(snr_db, tuned.steps, ledger.point.stress))
    return Receiver(instantiate(rows[0][1].tracker), tuple(variants))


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
