"""A tracker as it is stored with a run."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class TrackerSpec:
    """A tracker, with enough about it to report on it without its code."""

    label: str
    algorithm: str  # a built-in name, or module.Class
    options: dict[str, Any]
    steps: list[float]  # in the order of `Steps`; for those that are searched, where to start
    searched: list[str]
    pilot_aided: bool
    sees_truth: bool
    source: str = ""  # the digest of a user's file
    tune_without_bursts: bool = False
    has_default_taps: bool = False  # which follow each point's link

    @property
    def definition(self) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "options": self.options,
            "steps": self.steps,
            "searched steps": self.searched,
            "source code": self.source,
            "tune_without_bursts": self.tune_without_bursts,
        }

    @property
    def as_asked(self) -> dict[str, Any]:
        """The definition, without what may differ between the points of one experiment."""
        taps = {"taps": "the default"} if self.has_default_taps else {}
        return self.definition | {"options": self.options | taps}
