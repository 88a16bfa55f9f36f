"""Verdicts on runs whose order of trackers is known."""

import math
from pathlib import Path

import pytest

from support import theoretical_ser
from torchpol.results.claims import CLAIMS, Choice, Claim, judge
from torchpol.results.loading import load_results
from torchpol.results.verdicts import DEPENDS, FAILS, HOLDS, UNDECIDED, Evidence, Finding, either
from torchpol.runs.store import Store


@pytest.fixture
def run(cli, no_pictures):
    def results(*arguments):
        cli("channel.segments=1", "symbols=20320", "trajectories=64", *arguments, "out=run")
        return load_results(Store(Path("run")))

    return results


def verdicts(findings):
    return [finding.verdict for finding in findings]


def test_differential_coding_costs_errors_and_snr(run):
    data = Evidence(
        run(
            "trackers=[known_zf,known_diff]",
            "snr_db=[17.5,18,18.2,18.4,19]",
            "warmup=0",
            "trajectories=128",
        ),
        "custom",
    )
    assert verdicts(data.lower_ser("known_zf", ["known_diff"])) == [HOLDS] * 5
    assert verdicts(data.lower_ser("known_diff", ["known_zf"])) == [FAILS] * 5
    # A third of the errors cross into another quadrant, and spoil the next symbol too.
    assert verdicts(data.ser_ratio("known_diff", ["known_zf"], (1.05, 1.9))) == [HOLDS] * 5
    assert verdicts(data.snr_gap("known_zf", ["known_diff"], (0, 0.4), 0.0)) == [HOLDS]
    assert verdicts(data.snr_gap("known_diff", ["known_zf"], (0, math.inf), 0.0)) == [FAILS]
    assert theoretical_ser(4, 18) > 1e-3 > theoretical_ser(4, 18.2)
    assert verdicts(data.required_snr("known_zf", (17.9, 18.3))) == [HOLDS]
    assert verdicts(data.required_snr("known_zf", (17, 17.9))) == [FAILS]


def test_a_shorter_stride_tolerates_more_drift(run):
    trackers = "trackers=[sw_ls,{name:sw_ls,stride:24,label:slow}]"
    data = Evidence(run("-m", "channel.drift=3e-6,1e-5,2e-5,4e-5,8e-5", trackers), "custom")
    assert verdicts(data.more_tolerant("sw_ls", ["slow"])) == [HOLDS]
    assert verdicts(data.more_tolerant("slow", ["sw_ls"])) == [FAILS]


def test_the_papers_own_crossover_counts_for_neither_tracker(run):
    trackers = "trackers=[sw_kabsch,{name:dd_czegledi,step_size:0.055,label:dd_czegledi}]"
    sizes = ["warmup=3000", "trajectories=192"]
    loaded = run("-m", "name=drift_sweep", "channel.drift=5e-5,1e-4,3e-4", trackers, *sizes)
    at_crossover = Evidence(loaded, "drift_sweep").lower_ser("sw_kabsch", ["dd_czegledi"])[1]
    assert at_crossover.verdict == FAILS
    claims = [c for c in CLAIMS if "gradually beats" in c.statement or "takes over" in c.statement]
    assert [judge(claim, loaded)["verdict"] for claim in claims] == [HOLDS, HOLDS]


def test_a_verdict_that_the_guard_reverses_depends_on_it(run):
    mcma = "name:mcma,step_size:[0.03,0.002]"
    loaded = run(
        f"trackers=[{{{mcma},label:ours}},{{{mcma},guard:false,label:bare}},known_diff]",
        "trajectories=256",
    )
    guard, not_run = Choice("the guard", {"ours": "bare"}), Choice("other", {"ours": "absent"})

    def judged(span, *choices):
        claim = Claim(
            "custom", "", "", lambda d: d.ser_ratio("ours", ["known_diff"], span), choices
        )
        row = judge(claim, loaded)
        return row["verdict"], row["depends_on"]

    assert judged((0, 8)) == judged((0, 8), not_run) == (HOLDS, "")
    assert judged((0, 8), not_run, guard) == (DEPENDS, "the guard")
    assert judged((1e3, 1e4), guard) == (FAILS, "")


def test_a_reading_that_is_undecided_leaves_the_statement_so():
    holds, fails, open_case = (Finding(verdict, verdict) for verdict in (HOLDS, FAILS, UNDECIDED))
    assert either(holds, open_case).verdict == either(open_case, fails).verdict == UNDECIDED
    assert either(fails, holds) == Finding(DEPENDS, "does not hold; but holds")
