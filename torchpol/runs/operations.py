"""A tracker's real additions and multiplications per symbol, as its traced form has them."""

from torchpol.engines.fused.operations import count_operations
from torchpol.runs.plan import Point, digest
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate
from torchpol.trackers.spec import TrackerSpec

_counted: dict[str, float | None] = {}


def _subject(point: Point, spec: TrackerSpec) -> list:
    return [spec.algorithm, spec.options, spec.source, point.record().link.format_for(spec)]


def _count(point: Point, spec: TrackerSpec) -> float | None:
    if (key := digest(subject := _subject(point, spec))) not in _counted:
        _counted[key] = count_operations(instantiate(spec), subject[-1])
    return _counted[key]


def store_operations(store: Store, point: Point, spec: TrackerSpec) -> None:
    if store.note("operations", _subject(point, spec)) is None:
        store.add_note("operations", _subject(point, spec), [_count(point, spec)])


def operations_per_symbol(store: Store, point: Point, spec: TrackerSpec) -> float | None:
    """A report runs no user's code, so only a built-in tracker is counted if none was stored."""
    if stored := store.note("operations", _subject(point, spec)):
        return stored[0]
    return None if spec.source else _count(point, spec)
