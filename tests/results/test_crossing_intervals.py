"""From the command to the intervals of drift tolerance and required SNR."""

import math
from pathlib import Path

import pytest
from scipy.optimize import brentq

from support import read_rows, theoretical_ser
from torchpol.results.loading import load_results
from torchpol.runs.store import Store

pytestmark = pytest.mark.usefixtures("no_pictures")


def bounds(row, name):
    return [float(row[f"{name}_{end}"]) for end in ("low", "high")]


@pytest.mark.parametrize("snrs_db", ["10,20", "8,12,16,20,24", "12,14,17,19,20"])
def test_a_coarse_sweeps_required_snr_covers_the_exact_one(cli, snrs_db):
    sizes = ["symbols=10160", "trajectories=128", "channel.segments=1"]
    cli("trackers=[known_zf]", f"snr_db=[{snrs_db}]", *sizes, "out=run")
    (row,) = read_rows("run/penalty.csv")
    exact = brentq(lambda snr_db: theoretical_ser(4, snr_db) - 1e-3, 10, 30)
    low, high = bounds(row, "required_snr_db")
    assert float(row["required_snr_db"]) < exact - 0.05  # the chord alone misses it
    assert low < exact < high


def test_a_coarse_sweeps_tolerance_covers_that_of_a_dense_one(cli):
    settings = ["-m", "trackers=[sw_ls]", "symbols=5080", "trajectories=128", "tolerance_ser=0.03"]
    cli(*settings, "channel.drift=1e-6,2e-5,2e-4,1e-3", "out=coarse")
    cli(*settings, "channel.drift=5e-5,6e-5,7e-5,8e-5,9e-5,1e-4", "out=dense")
    (coarse,), (dense,) = (read_rows(f"{name}/tolerance.csv") for name in ("coarse", "dense"))
    (low, high), (dense_low, dense_high) = (bounds(r, "drift_tolerance") for r in (coarse, dense))
    assert low < float(coarse["drift_tolerance"]) < dense_low < dense_high < high
    assert 1.01 < dense_high / dense_low < 1.25
    assert bounds(coarse, "linewidth_hz") == pytest.approx([low * 28e9, high * 28e9])


def test_crossings_are_compared_on_the_same_trajectories(cli):
    settings = ["trackers=[known_ml,known_zf]", "channel.segment_pdl_db=0.7", "target_ser=1e-2"]
    cli(*settings, "snr_db=[16.5,16.75,17,17.25,17.5,17.75,18]", "symbols=5080", "out=snr")
    loaded = load_results(Store(Path("snr")))
    ml, zf = loaded.penalties
    gap = loaded.snr_gap(zf, ml)
    unpaired = sum(row["required_snr_db_high"] - row["required_snr_db_low"] for row in (zf, ml))
    assert gap.value == pytest.approx(zf["required_snr_db"] - ml["required_snr_db"])
    assert 0 < gap.low < gap.value < gap.high < gap.low + unpaired / 2
    assert loaded.snr_gap(ml, zf) == (-gap.value, -gap.high, -gap.low)

    settings = ["trackers=[sw_ls,{name:sw_ls,stride:3},known_ml]", "tolerance_ser=0.03"]
    drifts = "channel.drift=5e-5,6e-5,7e-5,8e-5,9e-5,1e-4,1.1e-4,1.2e-4"
    cli("-m", drifts, *settings, "symbols=5080", "trajectories=64", "out=drift")
    loaded = load_results(Store(Path("drift")))
    slow, fast, known = loaded.tolerances
    ratio = loaded.tolerance_ratio(fast, slow)
    assert ratio.value == pytest.approx(fast["drift_tolerance"] / slow["drift_tolerance"])
    (stored,) = read_rows("drift/tolerance_ratio.csv")
    assert (stored["tracker"], stored["other"]) == (slow["tracker"], fast["tracker"])
    assert bounds(stored, "tolerance_ratio") == pytest.approx([1 / ratio.high, 1 / ratio.low])
    assert 1 < ratio.low < ratio.value < ratio.high < 1.5
    assert loaded.tolerance_ratio(known, slow).low == math.inf
    assert math.isnan(loaded.tolerance_ratio(known, known).value)
