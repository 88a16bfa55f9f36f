"""The rules by which a statement holds, does not hold or stays undecided."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchpol.montecarlo.intervals import Interval, mean_interval
from torchpol.report.layout import number
from torchpol.report.tables import required_snr_text, tolerance_text
from torchpol.results.loading import Results
from torchpol.results.rows import Row, interval_of

HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"


class Finding(NamedTuple):
    verdict: str
    evidence: str
    margin: float = 0.0  # the smaller, the worse for the statement


def within(interval: Interval, low: float, high: float) -> str:
    if low <= interval.low and interval.high <= high:
        return HOLDS
    return FAILS if interval.high < low or interval.low > high else UNDECIDED


def below(first: Interval, second: Interval) -> str:
    if first.high < second.low:
        return HOLDS
    return FAILS if first.low > second.high else UNDECIDED


def every(findings: Iterable[Finding]) -> Finding:
    """One failure refutes it. The evidence is the least favourable case."""
    order = (FAILS, UNDECIDED, HOLDS)
    cases = sorted(findings, key=lambda finding: (order.index(finding.verdict), finding.margin))
    if not cases:
        return Finding(UNDECIDED, "no data")
    if len(cases) == 1:
        return cases[0]
    counts = [sum(case.verdict == verdict for case in cases) for verdict in (HOLDS, FAILS)]
    summary = f"Of {len(cases)} cases, {counts[0]} hold and {counts[1]} fail. Worst: "
    return cases[0]._replace(evidence=summary + cases[0].evidence)


def _where(row: Row) -> str:
    pdl = f", {number(row['segment_pdl_db'])} dB/segment" if row["segment_pdl_db"] else ""
    return f"drift {number(row['drift'])}{pdl}"


def _ratio(first: float, second: float) -> float:
    return first / second if second else math.inf


class Evidence:
    """One experiment's results. A case that was not run gives no finding."""

    def __init__(self, loaded: Results, experiment: str) -> None:
        self._loaded, self._experiment = loaded, experiment
        self.rows = [result.row for result in loaded.of(experiment)]

    def _own(self, rows: Sequence[Row]) -> list[Row]:
        return [row for row in rows if row["experiment"] == self._experiment]

    def _pairs(
        self, rows: Sequence[Row], first: str, second: str, where: Callable[[Row], bool]
    ) -> list[tuple[Row, Row]]:
        seconds = {(r["point"], r.get("snr_db")): r for r in rows if r["tracker"] == second}
        firsts = (r for r in rows if r["tracker"] == first and where(r))
        return [
            (r, seconds[key]) for r in firsts if (key := (r["point"], r.get("snr_db"))) in seconds
        ]

    def _difference(self, first: Row, second: Row) -> Interval:
        for row in self._loaded.comparisons:
            if (row["point"], row["snr_db"]) == (first["point"], first["snr_db"]):
                value, low, high = interval_of(row, "ser_difference")
                if (row["tracker"], row["other"]) == (first["tracker"], second["tracker"]):
                    return Interval(value, low, high)
                if (row["other"], row["tracker"]) == (first["tracker"], second["tracker"]):
                    return Interval(-value, -high, -low)
        return Interval(0, -1, 1)

    def ser_ratio(
        self,
        first: str,
        others: Sequence[str],
        span: tuple[float, float],
        where: Callable[[Row], bool],
    ) -> list[Finding]:
        """Whether `first`'s SER over each other's lies in `span`, by the paired difference."""
        findings = []
        for other in others:
            for a, b in self._pairs(self.rows, first, other, where):
                ratio = Interval(*(_ratio(b["ser"] + d, b["ser"]) for d in self._difference(a, b)))
                text = f"{first} {a['ser']:.2e} against {other} {b['ser']:.2e} at {_where(a)}"
                margin = min(_ratio(span[1], ratio.value), _ratio(ratio.value, max(span[0], 0)))
                findings.append(Finding(within(ratio, *span), text, margin))
        return findings

    def lower_ser(
        self, first: str, others: Sequence[str], where: Callable[[Row], bool]
    ) -> list[Finding]:
        return self.ser_ratio(first, others, (-math.inf, 1), where)

    def more_tolerant(
        self, first: str, others: Sequence[str], where: Callable[[Row], bool] = lambda row: True
    ) -> list[Finding]:
        findings = []
        for other in others:
            for a, b in self._pairs(self._own(self._loaded.tolerances), first, other, where):
                mine, theirs = (interval_of(row, "drift_tolerance") for row in (a, b))
                text = f"{first} {tolerance_text(a)} against {other} {tolerance_text(b)}"
                text += (
                    f" at {number(a['segment_pdl_db'])} dB/segment" if a["segment_pdl_db"] else ""
                )
                findings.append(
                    Finding(below(theirs, mine), text, _ratio(mine.value, theirs.value))
                )
        return findings

    def snr_gap(
        self, first: str, others: Sequence[str], span: tuple[float, float], drift: float
    ) -> list[Finding]:
        """Whether each other's required SNR less `first`'s lies in `span`."""
        findings, rows = [], self._own(self._loaded.penalties)
        for other in others:
            for a, b in self._pairs(rows, first, other, lambda row: row["drift"] == drift):
                mine, theirs = (interval_of(row, "required_snr_db") for row in (a, b))
                gap = Interval(
                    theirs.value - mine.value, theirs.low - mine.high, theirs.high - mine.low
                )
                text = f"{first} {required_snr_text(a)} against {other} {required_snr_text(b)} dB"
                margin = min(gap.value - span[0], span[1] - min(gap.value, 1e3))
                findings.append(
                    Finding(within(gap, *span), text, 0 if math.isnan(margin) else margin)
                )
        return findings

    def sop_step(self, drift: float, stated: float, factor: float) -> list[Finding]:
        points = (p for p in self._loaded.points if p.experiment == self._experiment)
        traces = [self._loaded.traces.get(p.key) for p in points if p.settings["drift"] == drift]
        steps = [mean_interval(np.array(trace["sop_step"])) for trace in traces if trace]
        return [
            Finding(within(step, stated / factor, stated * factor), f"{step.value:.3g} rad")
            for step in steps
        ]

    def cost_ratio(self, first: str, second: str, span: tuple[float, float]) -> list[Finding]:
        findings = []
        for a, b in self._pairs(self.rows, first, second, lambda row: True)[:1]:
            ratio = a["operations_per_symbol"] / b["operations_per_symbol"]
            text = f"{ratio:.1f}× the operations"
            if a["symbols_per_second"] and b["symbols_per_second"]:
                text += (
                    f"; {b['symbols_per_second'] / a['symbols_per_second']:.1f}× the measured time"
                )
            findings.append(Finding(within(Interval(ratio, ratio, ratio), *span), text))
        return findings
