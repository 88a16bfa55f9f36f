"""Searches for each tracker's best steps, on trajectories that no result is taken from."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Blocks, Record
from torchpol.engines.fields import FIELDS, LOST_ERRORS, SQUARED_ERROR
from torchpol.link.spec import Stress
from torchpol.montecarlo.pool import Pool, work_of
from torchpol.montecarlo.racing import Heat, race, total
from torchpol.trackers.instances import instantiate
from torchpol.trackers.spec import TrackerSpec
from torchpol.trackers.steps import FIRST_STAGE, Steps, Tuned

TUNING_SEEDS = 1 << 32  # a user's seed lies below
FINE_FACTORS = [2 ** (quarters / 4) for quarters in (-3, -2, -1, 1, 2, 3)]
JOINT_MOVES = 6
RACED_SHARE = 0.45  # of the trials, that a race usually needs
FIRST_STEP_SLACK = 2.0  # the most that a safer first step may multiply the score by


def _ladder(low: float, high: float, per_octave: int = 1) -> list[float]:
    count = per_octave * max(round(math.log2(high / low)), 1)
    return [low * (high / low) ** (rung / count) for rung in range(count + 1)]


def _rounded(step: float) -> float:
    return float(f"{step:.3g}")


class Search:
    """Each step in octaves over its whole range, then both together, then in quarter octaves."""

    def __init__(self, spec: TrackerSpec, snr_db: float, stress: Stress | None = None) -> None:
        self.stress = stress  # as for a `Variant`
        self.spec, self.snr_db, self._start = spec, snr_db, Steps(*spec.steps)
        self.tracker = tracker = instantiate(spec)
        ranges = {"step_size": tracker.step_range, "phase_step_size": tracker.phase_step_range}
        self._ranges = {
            name: span for name, span in ranges.items() if span and name in spec.searched
        }
        self._first: float | None = None  # once it is chosen
        self.scores: dict[Steps, tuple[float, float]] = {}
        self.trials: dict[Steps, np.ndarray] = {}

    @property
    def best(self) -> Steps:
        """The lowest score; among equals, the least squared error."""
        allowed = (
            steps
            for steps in self.scores
            if self._first is None or steps.first_step_size == max(self._first, steps.step_size)
        )
        return min(allowed, key=self.scores.__getitem__, default=self._start)

    @property
    def result(self) -> Tuned:
        edges = [(name, _rounded(edge)) for name, span in self._ranges.items() for edge in span]
        may_idle = self.tracker.phase_follows_step or self.tracker.phase_loop_may_idle
        if "phase_step_size" in self._ranges and may_idle:
            del edges[-2]  # the least phase step holds the phase still, so nothing lies beyond
        if "step_size" in self._ranges and self.tracker.largest_step_forgets_all:
            del edges[1]
        return Tuned(self.best, any(getattr(self.best, name) == edge for name, edge in edges))

    def _moved(self, **values: float) -> Steps:
        """The best steps with these changes, within their ranges."""
        steps = self.best
        for name, value in values.items():
            low, high = self._ranges[name.removeprefix("first_")]
            steps = steps._replace(**{name: _rounded(min(max(value, low), high))})
        if steps.first_step_size and "step_size" in self._ranges:
            first = self._first or steps.first_step_size
            steps = steps._replace(first_step_size=max(first, steps.step_size))
        return steps

    def _new(self, candidates: Iterable[Steps]) -> list[Steps]:
        return [steps for steps in dict.fromkeys(candidates) if steps not in self.scores]

    def _varied(self, name: str, values: Iterable[float]) -> list[Steps]:
        return self._new(self._moved(**{name: value}) for value in values)

    def _first_step_rounds(self) -> Iterator[list[Steps]]:
        """Chooses the first step whose worse neighbour, half an octave away, does best.

        The step that locks soonest lies just below those that shake a lock loose again. It does so
        too, but too seldom for the search's few trajectories: only its neighbour gives it away.
        """
        values = _ladder(*self._ranges["step_size"], per_octave=2)
        rungs = list(dict.fromkeys(self._moved(first_step_size=value) for value in values))
        octaves = list(dict.fromkeys(self._moved(first_step_size=value) for value in values[::2]))
        yield self._new(octaves)

        def score(steps: Steps) -> float:
            return self.scores.get(steps, (0.0, 0.0))[0]  # there is none in a mere estimate

        def around(steps: Steps, reach: int) -> list[Steps]:
            return rungs[max(rungs.index(steps) - reach, 0) : rungs.index(steps) + reach + 1]

        centre = min(octaves, key=score)
        yield self._new(around(centre, 3))
        limit = FIRST_STEP_SLACK * min(map(score, around(centre, 2)))
        good = [steps for steps in around(centre, 2) if score(steps) <= limit]
        self._first = min(good, key=lambda steps: max(map(score, around(steps, 1)))).first_step_size

    def _joint_rounds(self) -> Iterator[list[Steps]]:
        """Follows a valley that runs along neither step."""
        for _ in range(JOINT_MOVES):
            centre = self.best
            yield self._new(
                self._moved(
                    step_size=centre.step_size * 2 ** (across / 2),
                    phase_step_size=centre.phase_step_size * 2**along,
                )
                for across, along in itertools.product((-1, 0, 1), repeat=2)
            )
            if self.best == centre:
                break

    def rounds(self) -> Iterator[list[Steps]]:
        """Each round's scores must be in `scores` before the next is asked for."""
        self._first = None
        for name, span in self._ranges.items():
            # A phase step that is yet to be searched starts as the tracker's one step.
            is_tied = len(self._ranges) == 2 and not self.best.phase_step_size
            tied = self._ranges if is_tied else [name]
            yield self._new(self._moved(**dict.fromkeys(tied, value)) for value in _ladder(*span))
        if "step_size" in self._ranges and self._start.first_step_size:
            yield from self._first_step_rounds()
            # A better first stage can make quite another second step the best.
            yield self._varied("step_size", _ladder(*self._ranges["step_size"]))
        if len(self._ranges) == 2:
            yield from self._joint_rounds()
        for name in self._ranges:
            yield self._varied(name, [getattr(self.best, name) * f for f in FINE_FACTORS])

    def heats(self, trajectories: int) -> Iterator[Heat]:
        """Each heat's `trials` must be in before the next is asked for.

        A blind tracker's rare false locks decide its steps, so none of those is dropped early.
        """
        for candidates in filter(None, self.rounds()):
            field = [*candidates, self.best] if self.scores else candidates
            raced = race(field, self.trials, trajectories)
            for heat in raced if self.spec.pilot_aided else [(candidates, trajectories)]:
                yield heat
            self.scores |= dict.fromkeys(candidates, (math.inf, math.inf))
            self.scores |= {steps: total(self.trials[steps]) for steps in heat[0]}


Entry = tuple[Search, Steps]


def tuning_record(record: Record, spec: TrackerSpec, symbols: int) -> Record:
    """Shorter than `record` if its channel is stationary."""
    link = replace(record.link, seed=record.link.seed + TUNING_SEEDS)
    if spec.tune_without_bursts:
        link = replace(link, channel=replace(link.channel, bursts=()))
    if link.channel.bursts or link.channel.measured is not None:
        symbols = record.symbols
    elif not spec.pilot_aided:
        symbols += max(record.warmup, FIRST_STAGE)
    else:
        symbols += link.training_count
    return replace(record, link=link, symbols=min(symbols, record.symbols), timeline=True)


def _by_kind(searches: Sequence[Search]) -> list[list[Search]]:
    """The searches that have the same `tuning_record`."""
    kinds = defaultdict(list)
    for search in searches:
        kinds[search.spec.pilot_aided, search.spec.tune_without_bursts].append(search)
    return list(kinds.values())


def tuning_work(record: Record, searches: Sequence[Search], trajectories: int, symbols: int) -> int:
    """An estimate, for progress."""
    work = 0.0
    for kind in _by_kind(searches):
        size = trajectories * tuning_record(record, kind[0].spec, symbols).symbols
        rounds = [[len(candidates) for candidates in search.rounds()] for search in kind]
        trials = sum(map(sum, rounds)) * (RACED_SHARE if kind[0].spec.pilot_aided else 1)
        work += work_of(size, 0) * max(map(len, rounds)) + size * trials
    return round(work)


def _trials(counts: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Warm-up errors count by how late they are: slow or shaky lock warns of rare failures."""
    middles = np.mean(blocks.time_bins(), axis=1)
    scores = counts[..., len(FIELDS) :] @ (middles / np.maximum(middles, blocks.first_counted))
    return np.stack([scores, counts[..., SQUARED_ERROR], counts[..., LOST_ERRORS]], axis=-1)


def _leaders(searches: Sequence[Search]) -> dict[Search, Search]:
    """For each, the first with the same tracker. Their candidates run as one batch."""
    first: dict[str, Search] = {}
    return {each: first.setdefault(repr(each.spec.definition), each) for each in searches}


def _receiver(leader: Search, entries: Iterable[Entry]) -> Receiver:
    variants = tuple(Variant(search.snr_db, steps, search.stress) for search, steps in entries)
    return Receiver(leader.tracker, variants)


def _run_heats(
    pool: Pool,
    record: Record,
    heats: dict[Search, Heat],
    leaders: dict[Search, Search],
    least: int,
    on_work: Callable[[float], None],
) -> None:
    """Brings their trials to at least `least` trajectories."""
    lacking: dict[range, dict[Search, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for search, (candidates, count) in heats.items():
        for steps in candidates:
            if (done := len(search.trials.get(steps, ()))) < count:
                lacking[range(done, max(count, least))][leaders[search]].append((search, steps))
    for span, asked in lacking.items():
        results = pool.gather(record, [_receiver(*each) for each in asked.items()], span, on_work)
        for (leader, entries), counts in zip(asked.items(), results, strict=True):
            trials = _trials(counts, record.blocks(leader.spec))
            for (search, steps), later in zip(entries, trials, strict=True):
                search.trials[steps] = np.concatenate([search.trials.get(steps, later[:0]), later])


def tune(
    pool: Pool,
    record: Record,
    searches: Sequence[Search],
    trajectories: int,
    symbols: int,
    on_work: Callable[[float], None] = lambda work: None,
) -> None:
    """Completes the searches. Their rounds share passes through the link."""
    for kind in _by_kind(searches):
        short = tuning_record(record, kind[0].spec, symbols)
        leaders = _leaders(kind)
        starts = [_receiver(each, [(each, each.best)]) for each in dict.fromkeys(leaders.values())]
        least = pool.least_worthwhile(short, starts, trajectories)
        active = {search: search.heats(trajectories) for search in kind}
        while heats := {s: heat for s, each in active.items() if (heat := next(each, None))}:
            _run_heats(pool, short, heats, leaders, least, on_work)
