import itertools

import pytest

from support import SMALL, read_rows
from torchpol import Channel
from torchpol.link.settings import stored_settings
from torchpol.link.spec import Link
from torchpol.runs import families as module
from torchpol.runs.families import Share, families
from torchpol.runs.plan import Point, Series, Stopping
from torchpol.trackers.instances import describe


def shares(drifts, pdls, symbols=100_000, trajectories=256, **channel):
    links = (Link(Channel(d, p, **channel)) for p, d in itertools.product(pdls, drifts))
    record = {"symbols": symbols, "warmup": 0, "timeline": False}
    series = [Series(describe("sw_ls", "sw_ls", {}), 18, Stopping(trajectories))]
    return [Share(Point("any", stored_settings(link) | record, {}, {}, series)) for link in links]


def sizes(*arguments):
    return [len(family) for family in families(*arguments)]


def test_points_of_one_drift_stay_together_and_each_is_in_one_family():
    asked = shares([1e-5, 1e-7, 1e-6], [0, 0.1, 0.2, 0.3, 0.4])
    found = families(asked)
    drifts = [{share.point.settings["drift"] for share in family} for family in found]
    assert drifts == [{1e-7, 1e-6}, {1e-5}]
    assert sorted(s.point.key for f in found for s in f) == sorted(s.point.key for s in asked)


def test_families_are_smaller_for_large_points_and_many_cores_and_share_nothing_else():
    drifts = [1e-8, 1e-7, 1e-6, 1e-5]
    assert sizes(shares([1e-6], [n / 10 for n in range(14)])) == [12, 2]
    assert sizes(shares(drifts, [0], symbols=2 * 10**6)) == [2, 2]
    assert sizes(shares(drifts, [0], trajectories=2 * 10**6)) == [3, 1]
    assert sizes(shares(drifts, [0, 0.1]), 4) == [2] * 4
    assert sizes(shares(drifts, [0], mean_dgd=0.3)) == [1] * 4
    assert sizes(shares(drifts, [0]) + shares(drifts, [0], segments=5)) == [4, 4]


@pytest.mark.usefixtures("no_pictures")
def test_a_sweep_has_the_same_results_and_pdl_traces_with_and_without_families(
    cli, monkeypatch, tmp_path
):
    sweep = ["-m", "channel.drift=1e-4,1e-6", "channel.segment_pdl_db=0.7,0.1", *SMALL]
    sweep += ["tuning.trajectories=40", "snr_db=[16,18]", "trackers=[ls_ddlms,known_ml]"]
    cli(*sweep, "out=together")
    monkeypatch.setattr(module, "LARGEST_FAMILY", 1)
    cli(*sweep, "out=apart")
    assert read_rows("together/results.csv") == read_rows("apart/results.csv")
    together, apart = (
        {path.name: path.read_bytes() for path in (tmp_path / out / "store/pdl").iterdir()}
        for out in ("together", "apart")
    )
    assert together == apart
    assert len(together) == 4
