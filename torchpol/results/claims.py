"""The testable statements of the paper's Results section, each with its rule."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpol.montecarlo.intervals import Interval
from torchpol.report.tables import Table, bounded
from torchpol.results.loading import Results
from torchpol.results.rows import Row, interval_of
from torchpol.results.verdicts import Evidence, Finding, every, within

ROUGHLY = 1.5  # a factor in SER or in cost
CLOSELY = 1.1
SIMILAR_DB = 0.5
SAME_SER, SAME_SNR, MORE_SNR = (1 / ROUGHLY, ROUGHLY), (-SIMILAR_DB, SIMILAR_DB), (0, math.inf)
BLIND = ("dd_czegledi", "dd_kabsch", "mcma")
CZEGLEDI = ["dd_czegledi"]
HYBRIDS = ("ls_sw_kabsch", "ls_dd_czegledi", "ls_ddlms")
FIXED_STEP = {name: f"{name} step_size=0.001" for name in ("mcma", "dd_czegledi")}
TUNED_WHEN_QUIET = [f"{name} tuned when quiet" for name in FIXED_STEP]
SW_KABSCH, SW_LS = (f"{name} window=24 stride=6" for name in ("sw_kabsch", "sw_ls"))

TOLERANCE_RULE = "its drift tolerance's interval lies above each other's"
SAME_SER_RULE = f"SERs within a factor of {ROUGHLY}"
SAME_SNR_RULE = f"required SNRs within {SIMILAR_DB} dB"
LEAST_SNR_RULE = "it requires less SNR than each other"


class Claim(NamedTuple):
    experiment: str
    statement: str
    rule: str
    findings: Callable[[Evidence], list[Finding]]


def _known_ser(data: Evidence) -> list[Finding]:
    span = (1e-3 / ROUGHLY, 1e-3 * ROUGHLY)
    rows = [row for row in data.rows if row["tracker"] == "known_diff"][:1]
    return [Finding(within(interval_of(r, "ser"), *span), bounded(r, "ser")) for r in rows]


def _mean_pdl(data: Evidence) -> list[Finding]:
    means = {row["segment_pdl_db"]: row["mean_pdl_db"] for row in data.rows}
    return [
        Finding(
            within(Interval(*[means[segment]] * 3), stated / CLOSELY, stated * CLOSELY),
            f"{means[segment]} dB from {segment} dB/segment",
        )
        for segment, stated in ((0.25, 1.0), (0.7, 3.0))
        if means.get(segment)
    ]


def _all_pairs(
    names: Sequence[str], judge: Callable[[str, list[str]], list[Finding]]
) -> list[Finding]:
    return [found for a, b in itertools.combinations(names, 2) for found in judge(a, [b])]


def _sw_ls_is_best(data: Evidence) -> list[Finding]:
    usable = {
        r["point"] for r in data.rows if r["tracker"] in ("sw_ls", *HYBRIDS) and r["ser"] < 0.1
    }
    return data.lower_ser(
        "sw_ls", HYBRIDS, lambda row: row["drift"] >= 1e-6 and row["point"] in usable
    )


def _is_slow(row: Row) -> bool:
    return row["drift"] < 1e-6


def _anywhere(row: Row) -> bool:
    return True


CLAIMS = [
    Claim("drift_sweep", "18 dB gives the known channel an SER of 1e-3.",
          f"with differential coding, within a factor of {ROUGHLY}", _known_ser),
    Claim("drift_sweep", "Drift 1e-8 moves the SOP by 5e-4 rad a symbol.",
          "the mean step within 10%", lambda data: data.sop_step(1e-8, 5e-4, CLOSELY)),
    Claim("drift_sweep", "Drift 1e-3 moves the SOP by 0.157 rad a symbol.",
          "the mean step within 10%", lambda data: data.sop_step(1e-3, 0.157, CLOSELY)),
    Claim("drift_sweep", "SW-Kabsch tolerates more drift than the blind benchmarks.",
          TOLERANCE_RULE, lambda data: data.more_tolerant("sw_kabsch", BLIND)),
    Claim("drift_sweep", "Below drift 1e-6, SW-Kabsch and DD-Czegledi are almost the same.",
          SAME_SER_RULE, lambda data: data.ser_ratio("sw_kabsch", CZEGLEDI, SAME_SER, _is_slow)),
    Claim("drift_sweep", "At faster drift, SW-Kabsch beats DD-Czegledi.",
          "lower SER at every drift from 1e-5 to 1e-4",
          lambda data: data.lower_ser(
              "sw_kabsch", CZEGLEDI, lambda r: 1e-5 <= r["drift"] <= 1e-4)),
    Claim("drift_sweep", "Above drift 1e-4, DD-Czegledi takes over.",
          "lower SER than SW-Kabsch at every such drift",
          lambda data: data.lower_ser("dd_czegledi", ["sw_kabsch"], lambda r: r["drift"] > 1e-4)),
    Claim("drift_sweep", "With μ=1e-3, MCMA and DD-Czegledi do their best at slow drift.",
          "at drift 1e-8, SER at most 10% above the tuned step's",
          lambda data: [found for name, fixed in FIXED_STEP.items() for found in data.ser_ratio(
              fixed, [name], (-math.inf, CLOSELY), lambda r: r["drift"] == 1e-8)]),
    Claim("drift_sweep", "With that fixed step, they tolerate less drift.",
          "the tuned step's tolerance interval lies above",
          lambda data: [found for name, fixed in FIXED_STEP.items()
                        for found in data.more_tolerant(name, [fixed])]),
    Claim("burst", "A step chosen for one drift can fail in a burst, where SW-Kabsch does not.",
          "its SER is under half of theirs, when they are tuned without the bursts",
          lambda data: data.ser_ratio("sw_kabsch", TUNED_WHEN_QUIET, (-math.inf, 0.5), _anywhere)),
    Claim("pdl_sweep", "0.25 and 0.70 dB per segment give a mean PDL of 1 and 3 dB.",
          "within 10%", _mean_pdl),
    Claim("pdl_sweep", "SW-LS tolerates the most drift at all three PDLs.",
          TOLERANCE_RULE, lambda data: data.more_tolerant("sw_ls", HYBRIDS)),
    Claim("pdl_sweep", "Below drift 1e-6, all pilot-aided trackers are roughly the same.",
          SAME_SER_RULE, lambda data: _all_pairs(
              ("sw_ls", *HYBRIDS), lambda a, b: data.ser_ratio(a, b, SAME_SER, _is_slow))),
    Claim("pdl_sweep", "From drift 1e-6 on, SW-LS is the best.",
          "the lowest SER at every such drift where any has less than 0.1", _sw_ls_is_best),
    Claim("pdl_sweep", "At 1 dB of PDL, the unitary hybrids tolerate more drift than LS-DDLMS.",
          "each one's tolerance interval lies above",
          lambda data: [found for name in HYBRIDS[:2] for found in data.more_tolerant(
              name, ["ls_ddlms"], lambda r: r["segment_pdl_db"] == 0.25)]),
    Claim("snr_sweep", "At drift 1e-8, all blind trackers are roughly the same.",
          SAME_SNR_RULE, lambda data: _all_pairs(
              ("sw_kabsch", *BLIND), lambda a, b: data.snr_gap(a, b, SAME_SNR, 1e-8))),
    Claim("snr_sweep", "At drift 3.57e-6, DD-Czegledi and SW-Kabsch are almost the same.",
          SAME_SNR_RULE, lambda data: data.snr_gap("sw_kabsch", CZEGLEDI, SAME_SNR, 3.57e-6)),
    Claim("snr_sweep", "At drift 3.57e-6, MCMA is no longer an option.",
          "it requires over 2 dB more than SW-Kabsch",
          lambda data: data.snr_gap("sw_kabsch", ["mcma"], (2, math.inf), 3.57e-6)),
    Claim("snr_sweep", "At drift 3.57e-5, SW-Kabsch beats all other blind trackers.",
          LEAST_SNR_RULE, lambda data: data.snr_gap("sw_kabsch", BLIND, MORE_SNR, 3.57e-5)),
    Claim("pdl_snr_sweep", "At 3 dB of PDL and drift 1e-8, the pilot-aided trackers are similar.",
          SAME_SNR_RULE, lambda data: _all_pairs(
              ("sw_ls", *HYBRIDS), lambda a, b: data.snr_gap(a, b, SAME_SNR, 1e-8))),
    Claim("pdl_snr_sweep", "There, MCMA is the exception.",
          f"it requires over {SIMILAR_DB} dB more than SW-LS",
          lambda data: data.snr_gap("sw_ls", ["mcma"], (SIMILAR_DB, math.inf), 1e-8)),
    Claim("pdl_snr_sweep", "At 3 dB of PDL and drift 3.57e-6, SW-LS beats the others.",
          LEAST_SNR_RULE,
          lambda data: data.snr_gap("sw_ls", (*HYBRIDS, "mcma"), MORE_SNR, 3.57e-6)),
    Claim("pdl_snr_sweep", "At 3 dB of PDL and drift 3.57e-5, SW-LS beats the others.",
          "the lowest SER at every SNR from 18 dB", lambda data: data.lower_ser(
              "sw_ls", (*HYBRIDS, "mcma"), lambda r: r["drift"] == 3.57e-5 and r["snr_db"] >= 18)),
    Claim("window_sweep", "SW-Kabsch costs about L/ν = 4 times as much as DD-Kabsch.",
          f"operations within a factor of {ROUGHLY} of that",
          lambda data: data.cost_ratio(SW_KABSCH, "dd_kabsch", (4 / ROUGHLY, 4 * ROUGHLY))),
    Claim("window_sweep", "SW-LS costs at least L/ν = 4 times as much as DD-Kabsch.",
          "by operations", lambda data: data.cost_ratio(SW_LS, "dd_kabsch", (4, math.inf))),
    Claim("window_sweep", "DD-Czegledi costs almost twice as much as DD-Kabsch.",
          f"operations within a factor of {ROUGHLY} of that",
          lambda data: data.cost_ratio("dd_czegledi", "dd_kabsch", (2 / ROUGHLY, 2 * ROUGHLY))),
    Claim("window_sweep", "Lowering L/ν degrades performance.",
          "at L=24, ν=6 has a lower SER than ν=24 at every drift",
          lambda data: [found for name in (SW_KABSCH, SW_LS) for found in data.lower_ser(
              name, [name.replace("stride=6", "stride=24")], _anywhere)]),
]  # fmt: skip


def judge_claims(loaded: Results) -> list[Row]:
    """Nothing, unless the results are those of one run of the whole paper."""
    is_paper = {claim.experiment for claim in CLAIMS} <= set(loaded.experiments)
    if not is_paper or any(result.run for result in loaded.results):
        return []
    rows = []
    for experiment, statement, rule, findings in CLAIMS:
        verdict, evidence, _ = every(findings(Evidence(loaded, experiment)))
        columns = {"statement": statement, "verdict": verdict, "rule": rule, "evidence": evidence}
        rows.append(columns | {"experiment": experiment})
    return rows


def claim_table(rows: Sequence[Row]) -> Table:
    title = "A statement is undecided where a 95% interval straddles its rule"
    return Table(title, list(rows[0]), [list(row.values()) for row in rows])
