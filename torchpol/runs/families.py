"""Groups the points that differ only in drift and PDL, which share their random numbers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from torchpol.engines.blocks import MAX_TIME_BINS
from torchpol.engines.fields import FIELDS
from torchpol.runs.plan import OPEN_AXES, Point, digest

LARGEST_FAMILY = 12  # more would outgrow the cache, and save little
FAMILY_SYMBOLS = 2**22  # in one trajectory of all its points, so that a batch stays short
FAMILY_BYTES = 2**29  # of its counts


class Share(NamedTuple):
    """A point, or only some of its trajectories."""

    point: Point
    trajectories: range | None = None


def count_bytes(point: Point) -> int:
    """What its counts take in memory, at most."""
    width = 8 * (len(FIELDS) + MAX_TIME_BINS * point.settings["timeline"])
    return width * sum(series.stopping.trajectories for series in point.series)


def _drift(share: Share) -> float:
    return share.point.settings["drift"]


def _room(point: Point) -> int:
    """How many such points may run as one."""
    if (record := point.record()).link.channel.is_waveform:
        return 1
    return min(FAMILY_SYMBOLS // record.symbols, FAMILY_BYTES // max(count_bytes(point), 1))


def _cut(kin: list[Share], size: int) -> Iterator[list[Share]]:
    """Points of one drift also share their walk, so they stay together if they fit."""
    family: list[Share] = []
    for _, group in groupby(sorted(kin, key=_drift), _drift):
        members = list(group)
        for part in (members[at : at + size] for at in range(0, len(members), size)):
            if len(family) + len(part) > size:
                yield family
                family = []
            family += part
    yield family


def families(shares: Sequence[Share], fewest: int = 1) -> list[list[Share]]:
    """Each runs as one. There are at least `fewest`, if there are as many points."""
    kinds = defaultdict(list)
    for share in shares:
        point = share.point
        rest = [point.experiment, point.settings | dict.fromkeys(OPEN_AXES), point.method]
        kinds[digest(rest), share.trajectories].append(share)
    largest, found = min(LARGEST_FAMILY, len(shares) // max(fewest, 1)), list[list[Share]]()
    for kin in kinds.values():
        found += _cut(kin, max(min(largest, *(_room(share.point) for share in kin)), 1))
    return found
