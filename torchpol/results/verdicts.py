"""The rules by which a statement holds, does not hold, stays undecided or depends on a choice."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchpol.montecarlo.intervals import UNKNOWN, Interval, mean_interval
from torchpol.results.loading import Results
from torchpol.results.rows import Row, interval_of, number

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
DEPENDS = "depends on a choice that the paper leaves open"
NO_DATA = "no data"

Span = tuple[float, float]
Where = Callable[[Row], bool]


class Finding(NamedTuple):
    verdict: str
    evidence: str
    margin: float = 0.0  # the smaller, the worse for the statement


def within(interval: Interval, low: float, high: float) -> str:
    if low <= interval.low and interval.high <= high:
        return HOLDS
    return FAILS if interval.high < low or interval.low > high else UNDECIDED


def every(findings: Iterable[Finding]) -> Finding:
    """One failure refutes it. The evidence is the least favourable case."""
    order = (FAILS, UNDECIDED, HOLDS)
    return min(
        findings,
        key=lambda finding: (order.index(finding.verdict), finding.margin),
        default=Finding(UNDECIDED, NO_DATA),
    )


def either(ours: Finding, other: Finding) -> Finding:
    """Of one statement under two readings of the paper."""
    if ours.verdict == other.verdict:
        return every([ours, other])
    verdict = UNDECIDED if UNDECIDED in (ours.verdict, other.verdict) else DEPENDS
    return Finding(verdict, f"{ours.evidence}; but {other.evidence}")


def anywhere(row: Row) -> bool:
    return True


def _text(interval: Interval, form: str) -> str:
    return "{:{form}} [{:{form}}, {:{form}}]".format(*interval, form=form)


def _ratio(first: float, second: float) -> float:
    if second:
        return first / second
    return math.copysign(math.inf, first) if first else math.nan


def _judged(interval: Interval, span: Span, text: str, is_ratio: bool = True) -> Finding:
    value, (low, high) = interval.value, span
    if is_ratio:
        margins = (_ratio(high, value), _ratio(value, max(low, 0)))
    else:
        margins = (high - value, value - low)
    margin = min((each for each in margins if not math.isnan(each)), default=0.0)
    return Finding(within(interval, *span), text, margin)


def _pdl(row: Row) -> str:
    return f", {number(row['segment_pdl_db'])} dB a segment" if row["segment_pdl_db"] else ""


class Evidence:
    """One experiment's results, with each tracker in `stand_ins` replaced by another.

    Trackers are compared on the trajectories that they share. A case that was not run gives no
    finding, and neither does a point that the run added near a crossing.
    """

    def __init__(
        self, loaded: Results, experiment: str, stand_ins: dict[str, str] | None = None
    ) -> None:
        self._loaded, self._experiment, self._stand_ins = loaded, experiment, stand_ins or {}
        self.rows = [result.row for result in loaded.of(experiment) if not result.series.added]

    def _of(self, rows: Sequence[Row], tracker: str, where: Where = anywhere) -> list[Row]:
        wanted = (self._experiment, self._stand_ins.get(tracker, tracker))
        return [row for row in rows if (row["experiment"], row["tracker"]) == wanted and where(row)]

    def _pairs(
        self, rows: Sequence[Row], first: str, others: Sequence[str], where: Where
    ) -> list[tuple[Row, Row]]:
        return [
            (mine, theirs)
            for other in others
            for theirs in self._of(rows, other)
            for mine in self._of(rows, first, where)
            if all(mine.get(name) == theirs.get(name) for name in ("point", "snr_db"))
        ]

    def _difference(self, first: Row, second: Row) -> Interval:
        for row in self._loaded.comparisons:
            if (row["point"], row["snr_db"]) == (first["point"], first["snr_db"]):
                value, low, high = interval_of(row, "ser_difference")
                if (row["tracker"], row["other"]) == (first["tracker"], second["tracker"]):
                    return Interval(value, low, high)
                if (row["other"], row["tracker"]) == (first["tracker"], second["tracker"]):
                    return Interval(-value, -high, -low)
        return UNKNOWN

    def ser_ratio(
        self, first: str, others: Sequence[str], span: Span, where: Where = anywhere
    ) -> list[Finding]:
        """Whether `first`'s SER over each other's lies in `span`."""
        findings = []
        for a, b in self._pairs(self.rows, first, others, where):
            value, low, high = self._difference(a, b)
            # The paired difference, over whichever bound of the other's SER widens it.
            ratio = Interval(
                1 + _ratio(value, b["ser"]),
                max(1 + _ratio(low, b["ser_low" if low < 0 else "ser_high"]), 0),
                1 + _ratio(high, b["ser_low" if high > 0 else "ser_high"]),
            )
            text = f"{a['tracker']} has {_text(ratio, '.2f')} times the SER of {b['tracker']}"
            findings.append(_judged(ratio, span, f"{text} at drift {number(a['drift'])}{_pdl(a)}"))
        return findings

    def lower_ser(
        self, first: str, others: Sequence[str], where: Where = anywhere
    ) -> list[Finding]:
        return self.ser_ratio(first, others, (0, 1), where)

    def more_tolerant(
        self, first: str, others: Sequence[str], where: Where = anywhere
    ) -> list[Finding]:
        findings = []
        for a, b in self._pairs(self._loaded.tolerances, first, others, where):
            ratio = self._loaded.tolerance_ratio(a, b)
            text = f"{a['tracker']} tolerates {_text(ratio, '.2f')} times the drift of "
            findings.append(_judged(ratio, (1, math.inf), f"{text}{b['tracker']}{_pdl(a)}"))
        return findings

    def required_snr(self, tracker: str, span: Span) -> list[Finding]:
        snrs_db = [
            interval_of(r, "required_snr_db") for r in self._of(self._loaded.penalties, tracker)
        ]
        return [_judged(each, span, f"{_text(each, '.2f')} dB", is_ratio=False) for each in snrs_db]

    def snr_gap(
        self, first: str, others: Sequence[str], span: Span, *drifts: float
    ) -> list[Finding]:
        """Whether each other's required SNR less `first`'s lies in `span`."""
        findings = []
        for a, b in self._pairs(
            self._loaded.penalties, first, others, lambda r: r["drift"] in drifts
        ):
            gap = self._loaded.snr_gap(b, a)
            text = f"{b['tracker']} needs {_text(gap, '+.2f')} dB against {a['tracker']}"
            if unreached := [r["tracker"] for r in (a, b) if r["required_snr_db"] == math.inf]:
                text = f"no SNR is enough for {' or '.join(unreached)}"
            text += f" at drift {number(a['drift'])}" * (len(drifts) > 1)
            findings.append(_judged(gap, span, text, is_ratio=False))
        return findings

    def sop_step(self, drift: float, stated: float, span: Span) -> list[Finding]:
        """Whether the mean step over the `stated` one lies in `span`."""
        points = (p for p in self._loaded.points if p.experiment == self._experiment)
        traces = [self._loaded.traces.get(p.key) for p in points if p.settings["drift"] == drift]
        ratios = [mean_interval(np.array(t["sop_step"])).over(stated) for t in traces if t]
        return [_judged(each, span, f"{_text(each, '.2f')} times that") for each in ratios]

    def cost_ratio(self, first: str, second: str, span: Span) -> list[Finding]:
        findings = []
        for a, b in self._pairs(self.rows, first, [second], anywhere)[:1]:
            ratio = a["operations_per_symbol"] / b["operations_per_symbol"]
            text = f"{a['tracker']} takes {ratio:.1f} times the operations"
            if a["symbols_per_second"] and b["symbols_per_second"]:
                text += (
                    f" and {b['symbols_per_second'] / a['symbols_per_second']:.1f} times the time"
                )
            findings.append(_judged(Interval(ratio, ratio, ratio), span, text))
        return findings
