"""What was asked for, as plain values. Requests are stored, so their fields are a stored format."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from torchpol.core.errors import InputError
from torchpol.core.format import LEVELS
from torchpol.engines.blocks import Blocks, Record
from torchpol.link.settings import link_of, with_defaults
from torchpol.link.spec import MeasuredDrift, Stress
from torchpol.trackers.spec import TrackerSpec

# More values of these are more points of the same experiment, whether it swept them or not.
OPEN_AXES = ("drift", "segment_pdl_db")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Stopping:
    """With a `precision`, `trajectories` is the cap."""

    trajectories: int
    precision: float | None = None
    minimum: int = 0


@dataclass(frozen=True)
class Series:
    """One row of the results. Without `snr_db`, the SNR is solved for."""

    tracker: TrackerSpec
    snr_db: float | None
    stopping: Stopping
    added: bool = False  # near a crossing, by the run itself

    @property
    def name(self) -> tuple[str, float | None]:
        return self.tracker.label, self.snr_db


@dataclass(frozen=True)
class Point:
    """One link, and the series that share its trajectories."""

    experiment: str
    settings: dict[str, Any]  # all that a `Record` is made of
    method: dict[
        str, Any
    ]  # other settings that change counts: tuning, and options for all trackers
    reporting: dict[str, Any]  # settings that change no count
    series: list[Series]

    @cached_property
    def key(self) -> str:
        return digest([self.experiment, self.settings, self.method])

    @property
    def name(self) -> str:
        """For people. The letter keeps a spreadsheet from reading it as a number."""
        return f"p{self.key[:7]}"

    @property
    def tuning_size(self) -> tuple[int, int]:
        return self.method["tuning.trajectories"], self.method["tuning.symbols"]

    @property
    def bits(self) -> int:
        """In a symbol of all modes."""
        return self.settings["modes"] * 2 * int(math.log2(LEVELS[self.settings["modulation"]]))

    @property
    def stress(self) -> Stress:
        return self.record().link.stress

    def record(self, measured: MeasuredDrift | None = None) -> Record:
        return self._record_with(measured) if measured else self._plain_record

    @cached_property
    def _plain_record(self) -> Record:
        return self._record_with(None)

    def _record_with(self, measured: MeasuredDrift | None) -> Record:
        values, link = self.settings, link_of(self.settings, measured)
        return Record(link, values["symbols"], values["warmup"], values["timeline"])

    def blocks(self, series: Series) -> Blocks:
        return self.record().blocks(series.tracker)


@dataclass(frozen=True)
class Request:
    """One command's points, or a round of those that it added."""

    command: list[str]
    started: float
    points: list[Point]
    versions: dict[str, str] = field(default_factory=dict)
    revisions: dict[str, int] = field(default_factory=dict)  # of the link and the algorithms

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Request":
        def series(each: dict[str, Any]) -> Series:
            tracker, stopping = TrackerSpec(**each["tracker"]), Stopping(**each["stopping"])
            return Series(tracker, each["snr_db"], stopping, each.get("added", False))

        points = [
            Point(**point | {"series": [series(each) for each in point["series"]]})
            for point in content["points"]
        ]
        return replace(Request(**content), points=points)


def merge(points: Iterable[Point]) -> list[Point]:
    """Joins the points of one link. Of a series that is named twice, the later one stands."""
    merged: dict[str, Point] = {}
    for point in points:
        earlier = merged[point.key].series if point.key in merged else []
        by_name = {series.name: series for series in [*earlier, *point.series]}
        merged[point.key] = replace(point, series=list(by_name.values()))
    return list(merged.values())


def _fixed_values(points: list[Point]) -> dict[str, Any]:
    """The settings that these points do not sweep."""
    first, *rest = (with_defaults(point.settings) | point.method for point in points)
    return {
        name: value
        for name, value in first.items()
        if name not in OPEN_AXES and all(other[name] == value for other in rest)
    }


def _definitions(points: list[Point]) -> dict[tuple[str, str], dict[str, Any]]:
    return {
        (series.tracker.label, digest(point.method)): series.tracker.as_asked
        for point in points
        for series in point.series
    }


def _changes(old: dict[str, Any], new: dict[str, Any], owner: str = "") -> list[str]:
    changed = [name for name in old if name in new and old[name] != new[name]]
    return [f"{owner}{name} is {old[name]} there and {new[name]} here" for name in changed]


def check_same_experiment(stored: list[Point], asked: list[Point], folder: object) -> None:
    old_names, new_names = ({point.experiment for point in each} for each in (stored, asked))
    differences = []
    if stored and not old_names & new_names:
        old_text, new_text = ("+".join(sorted(names)) for names in (old_names, new_names))
        differences += _changes({"the experiment": old_text}, {"the experiment": new_text})
    for name in sorted(old_names & new_names):
        old, new = ([p for p in each if p.experiment == name] for each in (stored, asked))
        differences += _changes(_fixed_values(old), _fixed_values(new))
        known = _definitions(old)
        for key, definition in _definitions(new).items():
            differences += _changes(known.get(key, {}), definition, f"{key[0]}'s ")
    if differences:
        raise InputError(
            f"{folder} holds a different experiment: {'; '.join(dict.fromkeys(differences))}. "
            "Nothing was changed. Choose another out."
        )
