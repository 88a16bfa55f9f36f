"""The testable statements of the paper's Results section, each with its rule."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchpol.montecarlo.intervals import Interval
from torchpol.results.loading import Results
from torchpol.results.rows import Row
from torchpol.results.verdicts import DEPENDS, Evidence, Finding, either, every, within

# One measure of "the same" serves all statements: near an SER of 1e-3, 0.5 dB about doubles it.
SAME_DB, SAME_FACTOR = 0.5, 2.0
COST_FACTOR = 1.5
SAME_SER, SAME_SNR = (1 / SAME_FACTOR, SAME_FACTOR), (-SAME_DB, SAME_DB)
MORE_SNR, CLEARLY_MORE_SNR = (0, math.inf), (SAME_DB, math.inf)
AS_PRINTED = (0.9, 1.1)

BLIND = ("dd_czegledi", "dd_kabsch", "mcma")
CZEGLEDI = ["dd_czegledi"]
HYBRIDS = ("ls_sw_kabsch", "ls_dd_czegledi", "ls_ddlms")
FIXED_STEP = {name: f"{name} step_size=0.001" for name in ("mcma", "dd_czegledi")}
TUNED_WHEN_QUIET = [f"{name} tuned when quiet" for name in FIXED_STEP]
SW_KABSCH, SW_LS = (f"{name} window=24 stride=6" for name in ("sw_kabsch", "sw_ls"))

TOLERANCE_RULE = "a higher drift tolerance than each other"
SAME_SER_RULE = f"SERs within a factor of {SAME_FACTOR:g}"
SAME_SNR_RULE = f"required SNRs within {SAME_DB} dB"
LEAST_SNR_RULE = "it requires less SNR than each other"
COST_RULE = f"operations within a factor of {COST_FACTOR} of that"


class Choice(NamedTuple):
    """What the paper leaves open, and the trackers that stand for its other reading."""

    name: str
    stand_ins: dict[str, str]


PHASE_STEP = Choice(
    "DD-Czegledi's phase step",
    {name: f"{name} phase_step_size=tune" for name in ("dd_czegledi", "ls_dd_czegledi")},
)
GUARD = Choice("MCMA's start-up guard", {"mcma": "mcma guard=False"})


class Claim(NamedTuple):
    experiment: str
    statement: str
    rule: str
    findings: Callable[[Evidence], list[Finding]]
    choices: tuple[Choice, ...] = ()


def _mean_pdl(data: Evidence) -> list[Finding]:
    means = {row["segment_pdl_db"]: row["mean_pdl_db"] for row in data.rows}
    return [
        Finding(
            within(Interval(*[means[segment] / stated] * 3), *AS_PRINTED),
            f"{means[segment]} dB from {segment} dB a segment",
            -abs(means[segment] / stated - 1),
        )
        for segment, stated in ((0.25, 1.0), (0.7, 3.0))
        if means.get(segment)
    ]


def _all_pairs(
    names: Sequence[str], judge: Callable[[str, list[str]], list[Finding]]
) -> list[Finding]:
    return [found for a, b in itertools.combinations(names, 2) for found in judge(a, [b])]


def _is_slow(row: Row) -> bool:
    return row["drift"] < 1e-6


def _about(cost: float) -> tuple[float, float]:
    return cost / COST_FACTOR, cost * COST_FACTOR


CLAIMS = [
    Claim("snr_sweep", "18 dB gives the known channel an SER of 1e-3.",
          "with differential coding, the required SNR rounds to 18 dB",
          lambda data: data.required_snr("known_diff", (17.5, 18.5))),
    Claim("drift_sweep", "Drifts 1e-8 to 1e-3 move the SOP by 5e-4 to 0.157 rad a symbol.",
          "the mean steps within 10%",
          lambda data: data.sop_step(1e-8, 5e-4, AS_PRINTED)
          + data.sop_step(1e-3, 0.157, AS_PRINTED)),
    Claim("drift_sweep", "SW-Kabsch tolerates more drift than the blind benchmarks.",
          TOLERANCE_RULE, lambda data: data.more_tolerant("sw_kabsch", BLIND), (PHASE_STEP,)),
    Claim("drift_sweep", "Below drift 1e-6, SW-Kabsch and DD-Czegledi are almost the same.",
          SAME_SER_RULE, lambda data: data.ser_ratio("sw_kabsch", CZEGLEDI, SAME_SER, _is_slow),
          (PHASE_STEP,)),
    Claim("drift_sweep", "At faster drift, SW-Kabsch gradually beats DD-Czegledi.",
          "a lower SER at every drift from 1e-5 up to the paper's crossover, 1e-4, without it",
          lambda data: data.lower_ser("sw_kabsch", CZEGLEDI, lambda r: 1e-5 <= r["drift"] < 1e-4),
          (PHASE_STEP,)),
    Claim("drift_sweep", "Above drift 1e-4, DD-Czegledi takes over.",
          "a lower SER than SW-Kabsch at every such drift",
          lambda data: data.lower_ser("dd_czegledi", ["sw_kabsch"], lambda r: r["drift"] > 1e-4),
          (PHASE_STEP,)),
    Claim("drift_sweep", "With μ=1e-3, MCMA and DD-Czegledi do their best at slow drift.",
          "at drift 1e-8, an SER at most 10% above the tuned step's",
          lambda data: [found for name, fixed in FIXED_STEP.items() for found in data.ser_ratio(
              fixed, [name], (0, AS_PRINTED[1]), lambda r: r["drift"] == 1e-8)]),
    Claim("drift_sweep", "With that fixed step, they tolerate less drift.",
          "the tuned step has the higher drift tolerance",
          lambda data: [found for name, fixed in FIXED_STEP.items()
                        for found in data.more_tolerant(name, [fixed])]),
    Claim("burst", "A step chosen for one drift can fail in a burst, where SW-Kabsch does not.",
          "its SER is under half of theirs, when they are tuned without the bursts",
          lambda data: data.ser_ratio("sw_kabsch", TUNED_WHEN_QUIET, (0, 1 / SAME_FACTOR))),
    Claim("pdl_sweep", "0.25 and 0.70 dB per segment give a mean PDL of 1 and 3 dB.",
          "within 10%", _mean_pdl),
    Claim("pdl_sweep", "SW-LS tolerates the most drift at all three PDLs.",
          TOLERANCE_RULE, lambda data: data.more_tolerant("sw_ls", HYBRIDS), (PHASE_STEP,)),
    Claim("pdl_sweep", "Below drift 1e-6, all pilot-aided trackers are roughly the same.",
          SAME_SER_RULE, lambda data: _all_pairs(
              ("sw_ls", *HYBRIDS), lambda a, b: data.ser_ratio(a, b, SAME_SER, _is_slow)),
          (PHASE_STEP,)),
    Claim("pdl_sweep", "At 1 dB of PDL, the unitary hybrids tolerate more drift than LS-DDLMS.",
          "each has the higher drift tolerance",
          lambda data: [found for name in HYBRIDS[:2] for found in data.more_tolerant(
              name, ["ls_ddlms"], lambda r: r["segment_pdl_db"] == 0.25)], (PHASE_STEP,)),
    Claim("snr_sweep", "At drift 1e-8, all blind trackers are roughly the same.",
          SAME_SNR_RULE, lambda data: _all_pairs(
              ("sw_kabsch", *BLIND), lambda a, b: data.snr_gap(a, b, SAME_SNR, 1e-8)),
          (PHASE_STEP, GUARD)),
    Claim("snr_sweep", "At drift 3.57e-6, DD-Czegledi and SW-Kabsch are almost the same.",
          SAME_SNR_RULE, lambda data: data.snr_gap("sw_kabsch", CZEGLEDI, SAME_SNR, 3.57e-6),
          (PHASE_STEP,)),
    Claim("snr_sweep", "At drift 3.57e-6, MCMA is no longer an option.",
          f"it requires over {SAME_DB} dB more than SW-Kabsch",
          lambda data: data.snr_gap("sw_kabsch", ["mcma"], CLEARLY_MORE_SNR, 3.57e-6), (GUARD,)),
    Claim("snr_sweep", "At drift 3.57e-5, SW-Kabsch beats all other blind trackers.",
          LEAST_SNR_RULE, lambda data: data.snr_gap("sw_kabsch", BLIND, MORE_SNR, 3.57e-5),
          (PHASE_STEP, GUARD)),
    Claim("pdl_snr_sweep", "At 3 dB of PDL and drift 1e-8, the pilot-aided trackers are similar.",
          SAME_SNR_RULE, lambda data: _all_pairs(
              ("sw_ls", *HYBRIDS), lambda a, b: data.snr_gap(a, b, SAME_SNR, 1e-8))),
    Claim("pdl_snr_sweep", "There, MCMA is the exception.",
          f"it requires over {SAME_DB} dB more than SW-LS",
          lambda data: data.snr_gap("sw_ls", ["mcma"], CLEARLY_MORE_SNR, 1e-8), (GUARD,)),
    Claim("pdl_snr_sweep", "At 3 dB of PDL and drifts 3.57e-6 and 3.57e-5, SW-LS beats the others.",
          LEAST_SNR_RULE,
          lambda data: data.snr_gap("sw_ls", (*HYBRIDS, "mcma"), MORE_SNR, 3.57e-6, 3.57e-5),
          (GUARD,)),
    Claim("window_sweep", "SW-Kabsch costs about L/ν = 4 times as much as DD-Kabsch.",
          COST_RULE, lambda data: data.cost_ratio(SW_KABSCH, "dd_kabsch", _about(4))),
    Claim("window_sweep", "SW-LS costs at least L/ν = 4 times as much as DD-Kabsch.",
          "by operations", lambda data: data.cost_ratio(SW_LS, "dd_kabsch", (4, math.inf))),
    Claim("window_sweep", "DD-Czegledi costs almost twice as much as DD-Kabsch.",
          COST_RULE, lambda data: data.cost_ratio("dd_czegledi", "dd_kabsch", _about(2))),
    Claim("window_sweep", "Lowering L/ν degrades performance.",
          "at L=24, ν=6 has a lower SER than ν=24 at every drift",
          lambda data: [found for name in (SW_KABSCH, SW_LS) for found in data.lower_ser(
              name, [name.replace("stride=6", "stride=24")])]),
]  # fmt: skip


def judge(claim: Claim, loaded: Results) -> Row:
    """A choice counts if its trackers were run, which a folder of an earlier release lacks."""
    ours = every(claim.findings(Evidence(loaded, claim.experiment)))
    labels = {result.row["tracker"] for result in loaded.of(claim.experiment)}
    readings = {
        name: either(ours, every(claim.findings(Evidence(loaded, claim.experiment, stand_ins))))
        for name, stand_ins in claim.choices
        if labels & set(stand_ins.values())
    }
    deciding = {name: found for name, found in readings.items() if found.verdict == DEPENDS}
    # A choice that reverses the verdict comes first, then one that leaves it in doubt.
    changed = [*deciding.values(), *(f for f in readings.values() if f.verdict != ours.verdict)]
    verdict, evidence, _ = changed[0] if changed else every([ours, *readings.values()])
    return {
        "statement": claim.statement,
        "verdict": verdict,
        "rule": claim.rule,
        "evidence": evidence,
        "experiment": claim.experiment,
        "depends_on": " and ".join(deciding),
    }


def judge_claims(loaded: Results) -> list[Row]:
    """Nothing, unless the results are those of one run of the whole paper."""
    is_paper = {claim.experiment for claim in CLAIMS} <= set(loaded.experiments)
    if not is_paper or any(result.run for result in loaded.results):
        return []
    return [judge(claim, loaded) for claim in CLAIMS]
