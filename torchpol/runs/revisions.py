"""Keeps a folder to one revision of the link and of each algorithm."""

from collections.abc import Sequence

from torchpol.core.errors import InputError
from torchpol.link.revision import LINK_REVISION
from torchpol.runs.plan import Point
from torchpol.runs.store import Store
from torchpol.trackers.catalog import algorithms_of, find_tracker_class

LINK = "the link"
SOLVER = "known_ml"  # what snr_db=auto rests on
FIRST = 1  # of requests that name none


def _algorithms(points: Sequence[Point]) -> list[str]:
    series = [each for point in points for each in point.series]
    solver = {SOLVER} if any(each.snr_db is None for each in series) else set()
    specs = (each.tracker for each in series)
    return sorted(solver.union(*(algorithms_of(spec.algorithm, spec.options) for spec in specs)))


def revisions(points: Sequence[Point]) -> dict[str, int]:
    """Of the code that these points would run now."""
    trackers = {name: find_tracker_class(name).revision for name in _algorithms(points)}
    return {LINK: LINK_REVISION, **trackers}


def changed_revisions(store: Store, points: Sequence[Point]) -> str:
    """In words; empty if none. Experiments in a folder share counts, so all of them matter."""
    current = revisions(points)
    changes = (
        f"{name} is revision {stored} there and {current[name]} here"
        for request in store.requests().values()
        for name in (LINK, *_algorithms(request.points))
        if name in current and (stored := request.revisions.get(name, FIRST)) != current[name]
    )
    return "; ".join(dict.fromkeys(changes))


def check_revisions(store: Store, points: Sequence[Point]) -> None:
    if changes := changed_revisions(store, points):
        raise InputError(
            f"{store.folder} was computed by code that gives other results: {changes}. Its counts, "
            "tuned steps and solved SNRs cannot be mixed with new ones. Nothing was changed, and "
            "report still opens it. Choose another out, or use the torchpol in its versions.json."
        )
