import math
from functools import partial

import pytest

from support import read_rows
from torchpol.engines.timing import tracker_speed
from torchpol.montecarlo.intervals import Interval
from torchpol.results.claims import CLAIMS
from torchpol.results.verdicts import FAILS, HOLDS, UNDECIDED, Finding, every, within


def test_an_interval_decides_only_if_it_lies_on_one_side():
    verdicts = [within(Interval(0, low, low + 1), 0, 2) for low in (-2, -0.5, 0.5, 1.5, 3)]
    assert verdicts == [FAILS, UNDECIDED, HOLDS, UNDECIDED, FAILS]
    assert within(Interval(math.nan, math.nan, math.nan), 0, 2) == UNDECIDED


def test_one_failure_refutes_and_no_data_decides_nothing():
    holds, fails, open_case = (Finding(verdict, verdict) for verdict in (HOLDS, FAILS, UNDECIDED))
    assert every([holds, open_case, fails]).verdict == FAILS
    assert every([holds, open_case]).verdict == every([]).verdict == UNDECIDED
    assert every([holds, holds]).verdict == HOLDS
    assert every([Finding(HOLDS, "clear", 3), Finding(HOLDS, "close", 1.1)]).evidence == "close"


@pytest.mark.slow
def test_the_whole_paper_runs_and_every_statement_gets_data(cli, monkeypatch):
    monkeypatch.setattr("torchpol.report.style.SETTINGS", {"savefig.dpi": 40})
    monkeypatch.setattr("torchpol.runs.probes.tracker_speed", partial(tracker_speed, budget=0))
    monkeypatch.setattr("torchpol.report.dashboard.Dashboard.finish", lambda *_: None)
    sizes = ["trajectories=8", "tuning.trajectories=4"]
    output = cli("+experiment=paper", "scale=smoke", *sizes, "out=run").out
    claims = {row["statement"]: row for row in read_rows("run/claims.csv")}
    assert len(claims) == len(CLAIMS)
    assert "no data" not in [row["evidence"] for row in claims.values()]
    # This is clear even from so few symbols: the mean step is 2σ·√(π/2).
    assert claims[CLAIMS[1].statement]["verdict"] == FAILS
    assert claims[CLAIMS[1].statement]["evidence"].startswith("1.2")
    assert claims["At drift 3.57e-6, MCMA is no longer an option."]["verdict"] != FAILS
    assert FAILS in output
