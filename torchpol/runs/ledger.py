"""What is known of one point so far, and so what is still to do."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchpol.engines.blocks import STRETCH
from torchpol.engines.fields import ERRORS, FIELDS
from torchpol.montecarlo.intervals import rate_interval
from torchpol.runs.plan import Point, Series, Stopping, digest
from torchpol.runs.store import Store
from torchpol.trackers.steps import Steps, Tuned

PARTIAL = "partial"
PDL_BURST = 10
STUMBLE = STRETCH // 2  # one more error would lose the block
PDL_STUMBLE = 100  # a unitary tracker falls behind a changing PDL slowly, over many stretches
STATIONARY_SETTINGS = ("segment_pdl_db", "segments", "modulation", "seed")


class Goal(NamedTuple):
    """The first `trajectories` are wanted; `reason` is why no more are, or `PARTIAL`."""

    trajectories: int
    reason: str


class Counts:
    """One series' counts by trajectory. A trajectory has one row, so none can count twice."""

    def __init__(self, trajectories: int, width: int) -> None:
        self.values = np.zeros((trajectories, width), dtype=np.int64)
        self.present = np.zeros(trajectories, dtype=bool)
        self.engines: set[str] = set()

    def add(self, rows: np.ndarray, engine: str) -> int:
        """Rows begin with their trajectory's index. Returns how many were new."""
        rows = rows[rows[:, 0] < len(self.present)]
        rows = rows[~self.present[rows[:, 0]]]
        self.values[rows[:, 0]], self.present[rows[:, 0]] = rows[:, 1:], True
        if len(rows):
            self.engines.add(engine)
        return len(rows)

    def missing(self, within: range) -> tuple[range, ...]:
        absent = np.concatenate([[False], ~self.present[within.start : within.stop], [False]])
        edges = np.flatnonzero(absent[1:] != absent[:-1]) + within.start
        return tuple(range(start, stop) for start, stop in edges.reshape(-1, 2).tolist())


def checkpoints(stopping: Stopping) -> Iterator[int]:
    """Fixed in advance, so that where a series stops does not depend on batches or restarts."""
    if stopping.precision:
        for power in itertools.count():
            count = 16 * math.ceil(stopping.minimum * 2 ** (power / 2) / 16)
            if count >= stopping.trajectories:
                break
            yield count
    yield stopping.trajectories


class Ledger:
    def __init__(self, store: Store, point: Point) -> None:
        self.store, self.point = store, point
        self.history: list[tuple[float, int]] = []  # when each block was written, and its new rows
        self._notes: dict[str, Any] = {}
        self._counts: dict[Any, Counts] = {}
        self._seen: set[str] = set()
        self.refresh()

    def _note(self, kind: str, subject: Any) -> Any:
        key = digest([kind, subject])
        if self._notes.get(key) is None:
            self._notes[key] = self.store.note(kind, subject)
        return self._notes[key]

    @property
    def snr_subject(self) -> Any:
        """All that the solved SNR depends on, so that the points of a drift sweep share it."""
        link = [self.point.settings[name] for name in STATIONARY_SETTINGS]
        return [link, self.point.method["target_ser"], self.point.tuning_size]

    def snr_db(self, series: Series) -> float | None:
        return self._note("snr", self.snr_subject) if series.snr_db is None else series.snr_db

    def steps_subject(self, series: Series) -> Any:
        point = self.point
        return [point.settings, point.tuning_size, series.tracker.definition, self.snr_db(series)]

    def tuned(self, series: Series) -> Tuned | None:
        """None until its SNR and steps are known."""
        if self.snr_db(series) is None:
            return None
        if not series.tracker.searched:
            return Tuned(Steps(*series.tracker.steps))
        note = self._note("steps", self.steps_subject(series))
        return note and Tuned(Steps(*note["steps"]), note["at_edge"])

    def key(self, series: Series) -> str | None:
        """The series' name in blocks."""
        tuned = self.tuned(series)
        return tuned and digest([series.tracker.definition, self.snr_db(series), tuned.steps])

    def refresh(self) -> None:
        """Reads what has been stored since the last call."""
        keyed = [(key, series) for series in self.point.series if (key := self.key(series))]
        for _, series in keyed:
            if series.name not in self._counts:
                bins = len(self.point.blocks(series).time_bins()) * self.point.settings["timeline"]
                self._counts[series.name] = Counts(series.stopping.trajectories, len(FIELDS) + bins)
                self._seen.clear()
        for block in self.store.blocks(self.point, self._seen):
            held = [(block.series[key], series) for key, series in keyed if key in block.series]
            added = sum(self.counts(series).add(rows, block.engine) for rows, series in held)
            self.history.append((block.written, added))

    def counts(self, series: Series) -> Counts:
        return self._counts.get(series.name) or Counts(0, len(FIELDS))

    def burst(self, series: Series) -> int:
        """The errors of a rare event: a lost block or, with no lock to lose, an unusual PDL."""
        blocks = self.point.blocks(series)
        if series.tracker.sees_truth:
            return min(PDL_BURST, blocks.counted) if self.point.settings["segment_pdl_db"] else 0
        return min(blocks.period - blocks.skip, blocks.counted)

    def locked_burst(self, series: Series) -> int:
        """The errors of a rare event that loses no block."""
        stumble = PDL_STUMBLE if np.any(self.point.settings["segment_pdl_db"]) else STUMBLE
        return min(self.burst(series), stumble)

    def can_stay_lost(self, series: Series) -> bool:
        """Whether a false lock can last a record.

        Pilots end it, but a user's code may not, and a frame has too few to set a filter's taps.
        """
        spec = series.tracker
        restarts = self.point.blocks(series).skip and not spec.source and "taps" not in spec.options
        return not (spec.sees_truth or restarts)

    def goal(self, series: Series) -> Goal:
        counts, stopping = self.counts(series), series.stopping
        for count in checkpoints(stopping):
            if counts.present[:count].sum() < count:
                return Goal(count, PARTIAL)
            if stopping.precision:
                counted, errors = self.point.blocks(series).counted, counts.values[:count, ERRORS]
                ser, low, high = rate_interval(errors, counted, self.burst(series))
                if high - low <= 2 * stopping.precision * ser:
                    return Goal(count, "precision")
        return Goal(stopping.trajectories, "cap" if stopping.precision else "trajectories")

    def sample(self, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the counts of the trajectories that its results rest on."""
        counts = self.counts(series)
        indices = np.flatnonzero(counts.present[: self.goal(series).trajectories])
        return indices, counts.values[indices]

    def remaining(self, series: Series, within: range | None = None) -> int:
        """Trajectories to go; at most so many, if it may stop on precision."""
        if self.goal(series).reason != PARTIAL:
            return 0
        span = range(series.stopping.trajectories)
        span = span if within is None else span[within.start : within.stop]
        return len(span) - int(self.counts(series).present[span.start : span.stop].sum())

    @property
    def is_complete(self) -> bool:
        return all(self.goal(series).reason != PARTIAL for series in self.point.series)
