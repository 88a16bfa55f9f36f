"""Trackers that differ in one option alone, which is then an axis of the sweep."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from torchpol.results.rows import Result
from torchpol.runs.plan import digest
from torchpol.trackers.catalog import CATALOG
from torchpol.trackers.instances import LATER_OPTIONS, takes
from torchpol.trackers.spec import TrackerSpec
from torchpol.trackers.unpipelined import PIPELINE_OPTIONS


def option_value(spec: TrackerSpec, name: str) -> float | None:
    """None unless the tracker has that option, as a number."""
    value = spec.options.get(name)
    if value is None and spec.algorithm in CATALOG and takes(spec.algorithm, name):
        value = LATER_OPTIONS.get(name)
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None


def without_option(spec: TrackerSpec, name: str) -> TrackerSpec:
    words = [word for word in spec.label.split(" ") if not word.startswith(f"{name}=")]
    options = {other: value for other, value in spec.options.items() if other != name}
    return replace(spec, label=" ".join(words), options=options)


def family(spec: TrackerSpec, name: str) -> str:
    """The same for all trackers that differ only in that option."""
    rest = without_option(spec, name)
    if name in PIPELINE_OPTIONS:  # the window and the steps follow these, but the label does not
        return digest([rest.algorithm, rest.label])
    steps = spec.steps[2:] if "step_size" in spec.searched else spec.steps  # a start may follow it
    return digest(rest.definition | {"steps": steps})


def varied_options(results: Sequence[Result]) -> list[str]:
    """Those of which some family has several values at one point."""
    names = dict.fromkeys(name for result in results for name in result.series.tracker.options)
    values = defaultdict(set)
    for result in results:
        spec = result.series.tracker
        for name in names:
            if (value := option_value(spec, name)) is not None:
                values[name, result.run, result.row["point"], family(spec, name)].add(value)
    return list(dict.fromkeys(key[0] for key, found in values.items() if len(found) > 1))
