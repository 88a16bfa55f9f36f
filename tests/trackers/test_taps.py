"""How a sweep gives a receiver its taps, and a hybrid its tracker."""

import re
from pathlib import Path

import pytest

import torchpol
from support import SMALL, read_rows
from torchpol import Channel, InputError
from torchpol.link.spec import Link
from torchpol.trackers.butterfly import caution_for
from torchpol.trackers.instances import describe

DOCS = (Path(__file__).parents[2] / "docs" / "own-tracker.md").read_text(encoding="utf-8")
MEMORYLESS_EXAMPLE, TAPS_EXAMPLE = re.findall(r"```python\n(.*?)```", DOCS, re.DOTALL)[:2]
LINK = [*SMALL[1:], "symbols=7112", "snr_db=19", "channel.drift=1e-7", "out=run"]


@pytest.mark.parametrize(
    ("channel", "taps"),
    [
        (Channel(mean_dgd=0), 7),
        (Channel(mean_dgd=0.3), 7),
        (Channel(mean_dgd=1), 11),
        (Channel(mean_dgd=10), 65),
        (Channel(mean_dgd=0.3, dispersion=-16), 43),
        (Channel(carrier_offset=-0.03), 17),
    ],
)
def test_taps_follow_the_link_unless_they_are_given(channel, taps):
    for name in ("fir_ddlms", "fir_cma", "pmd_hybrid", "pmd_smoother"):
        assert describe(name, name, {}, channel).options["taps"] == taps
        assert describe(name, name, {"taps": 9}, channel).options["taps"] == 9


@pytest.mark.parametrize(
    ("name", "options", "channel", "message"),
    [
        ("fir_ddlms", {}, Channel(dispersion=60), "over 60 need 137 taps.* at most 101"),
        ("fir_rde", {"taps": 103}, None, "taps"),
        ("pmd_smoother", {"taps": 8}, None, "must be odd"),
        ("pmd_smoother", {"step_size": 0.1}, None, "takes no step_size"),
        ("pmd_hybrid", {"tracker": "known_ml"}, None, "sees the true channel"),
        ("pmd_hybrid", {"tracker": "fir_cma"}, None, "takes two samples a symbol"),
        ("pmd_hybrid", {"tracker": "sw_lss"}, None, "sw_ls"),
        ("pmd_hybrid", {"tracker": 3}, None, "a name, or a mapping"),
        ("pmd_hybrid", {"tracker": {"name": "ddlms", "step_size": "tune"}}, None, "one number"),
    ],
)
def test_refusals(name, options, channel, message):
    with pytest.raises(InputError, match=message):
        describe(name, name, options, channel)


def test_where_a_receiver_may_not_lock_is_said(cli, caplog):
    small, large = Channel(mean_dgd=0.3), Channel(mean_dgd=1)
    assert "whole symbols apart" in caution_for("fir_cma", False, Link(large))
    assert caution_for("fir_cma", False, Link(small, training=0)) is None
    assert caution_for("fir_ddlms", True, Link(large)) is None
    assert caution_for("pmd_smoother", True, Link(small, training=0)) is None
    arguments = ("trackers=[fir_ddlms]", "channel.mean_dgd_ps=1", "training=0", "dry_run=true")
    assert "may never find lock" in cli(*arguments, *LINK).err + caplog.text


@pytest.mark.usefixtures("no_pictures")
def test_a_sweep_over_dgd_can_be_extended_and_allows_for_false_locks(cli):
    trackers = "trackers=[{name:fir_ddlms,label:fir,step_size:0.004,phase_step_size:0.01%s}]"
    cli("-m", trackers % "", "channel.mean_dgd_ps=2,30", *LINK)
    cli("-m", trackers % "", "channel.mean_dgd_ps=30,5", *LINK)
    rows = read_rows("run/results.csv")
    taps = {float(row["mean_dgd_ps"]): row["taps"] for row in rows}
    assert taps == {2: "7", 5: "7", 30: "11"}
    assert all(float(row["ser_false_lock_bound"]) > float(row["ser_high"]) for row in rows)
    refused = cli(trackers % ",taps:9", "channel.mean_dgd_ps=30", *LINK, status=2)
    assert "fir's options" in refused.err


@pytest.mark.usefixtures("no_pictures")
def test_the_docs_tracker_with_taps_compiles_and_undoes_pmd(cli):
    Path("with_taps.py").write_text(TAPS_EXAMPLE, encoding="utf-8")
    torchpol.check_tracker(__import__("with_taps").BlockFir())
    cli("trackers=[with_taps.BlockFir,known_zf]", "channel.mean_dgd_ps=10", *LINK)
    rows = {row["tracker"]: row for row in read_rows("run/results.csv")}
    assert rows["BlockFir"]["engine"] == "fused cpu"
    assert float(rows["BlockFir"]["ser"]) < 2e-3 < 0.1 * float(rows["known_zf"]["ser"])


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_hybrid_takes_a_users_tracker_and_notices_a_change_of_its_file(cli):
    Path("inner.py").write_text(MEMORYLESS_EXAMPLE, encoding="utf-8")
    inner = "{_target_:inner.BlockLms,step_size:0.01}"
    arguments = (f"trackers=[{{name:pmd_hybrid,tracker:{inner}}}]", "channel.mean_dgd_ps=10", *LINK)
    cli(*arguments)
    (row,) = read_rows("run/results.csv")
    assert row["engine"] == "fused cpu"
    assert float(row["ser"]) < 5e-3
    Path("inner.py").write_text(MEMORYLESS_EXAMPLE + "# changed\n", encoding="utf-8")
    assert "source code" in cli(*arguments, status=2).err
