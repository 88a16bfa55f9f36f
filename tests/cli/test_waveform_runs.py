"""The waveform link from the command line to its files."""

from pathlib import Path

import pytest

from support import SMALL, read_rows, theoretical_ser
from torchpol.cli.compose import compose_sweep
from torchpol.cli.planning import make_plan

RUN = [*SMALL, "symbols=4064", "channel.mean_dgd_ps=10", "trackers=[known_mmse,sw_ls]"]


def point_of(*arguments):
    (point,) = make_plan(compose_sweep(arguments, False, []).configs, "cpu").points
    return point


def test_engineers_units_become_the_links():
    given = ["channel.mean_dgd_ps=28", "channel.dispersion_ps_nm=-1700", "symbol_rate=60e9"]
    link = point_of(*given, "channel.carrier_offset_hz=1.8e9").record().link
    channel = link.channel
    assert (channel.mean_dgd, channel.carrier_offset, channel.rolloff) == (1.68, 0.03, 0.1)
    # 17 ps/nm/km is β₂ = -21.68 ps²/km at 1550 nm, and the spread is 2π·|β₂|·L·rate².
    assert channel.dispersion == pytest.approx(-6.2832 * 21.68 * 100 * 0.06**2, rel=1e-3)
    assert link.training_count == 2048


def test_a_field_at_its_default_does_not_enter_a_points_key():
    plain, waveform = point_of(), point_of("channel.mean_dgd_ps=0")
    assert point_of("training=0").key == plain.key != waveform.key
    assert waveform.settings == plain.settings | {"mean_dgd": 0.0}
    assert point_of("channel.rolloff=0.1", "training=2048").key == waveform.key
    assert point_of("channel.rolloff=0.1", "training=0").record().link.training_count == 0
    assert point_of("training=100").record().link.training_count == 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("channel.mean_dgd_ps=400", "from 0 to 357.143, got 400.0. The link's limit for the mean"),
        ("channel.dispersion_ps_nm=2e4", "channel.dispersion_ps_nm must be"),
        ("channel.carrier_offset_hz=-3e9", "from -2.8e+09 to 2.8e+09"),
        ("channel.rolloff=2", "rolloff"),
        ("channel.mean_dgd_ps=0 symbols=2048", "nothing to count after training=2048"),
        ("training=-1", "training must be"),
        ("trackers=[known_mmse]", "known_mmse needs the waveform link"),
    ],
)
def test_bad_settings_are_refused_before_any_work(cli, arguments, message):
    assert message in cli(*arguments.split(), status=2).err
    assert not Path("outputs").exists()


@pytest.mark.slow
def test_a_run_meets_theory_resumes_and_keeps_to_its_link(cli, no_pictures):
    cli(*RUN, "snr_db=14", "trajectories=5", "chunk=300", "out=a")
    cli(*RUN, "snr_db=14", "out=a")
    cli(*RUN, "snr_db=14", "out=b")
    resumed, whole = (read_rows(f"{folder}/results.csv") for folder in "ab")
    assert resumed == whole
    known, memoryless = whole
    assert (known["mean_dgd_ps"], known["mean_dgd"], known["training"]) == ("10.0", "0.28", "2048")
    assert int(known["counted"]) == 16 * 2000
    assert float(known["ser_low"]) < theoretical_ser(4, 14) < float(known["ser_high"])
    assert float(memoryless["ser_low"]) > float(known["ser_high"])
    for other in ("channel.mean_dgd_ps=null", "channel.rolloff=0.2", "training=100"):
        refusal = cli(*RUN, other, "trackers=[sw_ls]", "out=a", status=2).err
        assert "holds a different experiment" in refusal


@pytest.mark.slow
def test_a_sweep_over_both_links_is_tuned_drawn_and_replayed(cli):
    sweep = ["-m", "channel.mean_dgd_ps=null,0,10", "trackers=[ls_ddlms]", "channel.drift=1e-6"]
    cli(*SMALL, "symbols=4064", *sweep, "out=a")
    rows = read_rows("a/results.csv")
    assert [row["mean_dgd"] for row in rows] == ["", "0.0", "0.28"]
    assert float(rows[1]["ser"]) < 0.01 < float(rows[2]["ser"])
    assert len([*Path("a/tensorboard/custom").glob("*/shown-*")]) == 3
    cli(*RUN, "out=b")
    cli("replay", "b", "--out", "replayed")
    for row in read_rows("replayed/results.csv"):
        assert row["errors"] == row["stored_errors"] != "0"
