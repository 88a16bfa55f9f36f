"""From the command to the CSV, against closed forms and values worked out apart."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr

from support import read_rows, theoretical_ser
from torchpol.montecarlo.pool import Pool

pytestmark = pytest.mark.usefixtures("no_pictures")


def interval(row, name):
    return tuple(float(row[name + end]) for end in ("_low", "", "_high"))


def gray_axis(levels, snr_db):
    """One axis of square QAM: its amplitudes, their bits, and the noise's deviation."""
    index = np.arange(levels)
    amplitudes = (2 * index - levels + 1) * math.sqrt(1.5 / (levels**2 - 1))
    bits = ((index ^ index >> 1)[:, None] >> np.arange(int(math.log2(levels)))) & 1
    return amplitudes, bits, math.sqrt(10 ** (-snr_db / 10) / 2)


def theoretical_ber(levels, snr_db):
    amplitudes, bits, deviation = gray_axis(levels, snr_db)
    edges = np.r_[-np.inf, (amplitudes[1:] + amplitudes[:-1]) / 2, np.inf]
    decided_as = np.diff(ndtr((edges - amplitudes[:, None]) / deviation))
    return (decided_as * (bits[:, None] != bits).mean(-1)).sum() / levels


def theoretical_gmi(levels, snr_db):
    """Of four axes, by Gauss-Hermite quadrature."""
    amplitudes, bits, deviation = gray_axis(levels, snr_db)
    noise, weights = np.polynomial.hermite_e.hermegauss(80)
    total = 0
    for amplitude, own in zip(amplitudes, bits, strict=True):
        metrics = -(((amplitude - amplitudes) / deviation + noise[:, None]) ** 2) / 2
        for agrees in (bits == own).T:
            doubt = logsumexp(metrics, 1) - logsumexp(metrics[:, agrees], 1)
            total += 1 - np.average(doubt, weights=weights) / math.log(2)
    return 4 * total / levels


@pytest.mark.parametrize(
    ("modulation", "levels", "snr_db"), [("qpsk", 2, 7), ("16qam", 4, 14), ("64qam", 8, 20)]
)
def test_every_rate_of_the_known_channel_has_its_closed_form(cli, modulation, levels, snr_db):
    link = [f"modulation={modulation}", f"snr_db={snr_db}", "channel.segments=1"]
    cli(*link, "trackers=[known_zf]", "symbols=3048", "trajectories=1024", "out=run")
    (row,) = read_rows("run/results.csv")
    assert int(row["counted"]) == 1024 * 3000
    exact = {
        "ser": theoretical_ser(levels, snr_db),
        "ser_locked": theoretical_ser(levels, snr_db),
        "ser_per_polarization": theoretical_ser(levels, snr_db, modes=1),
        "ber": theoretical_ber(levels, snr_db),
        "evm": 10 ** (-snr_db / 20),
        "gmi": theoretical_gmi(levels, snr_db),
    }
    for name, wanted in exact.items():
        low, value, high = interval(row, name)
        assert low < value < high < 1.02 * low, name
        assert abs(value - wanted) < high - low, name  # four standard errors
    # With independent errors, the interval is the binomial one.
    low, ser, high = interval(row, "ser")
    assert high - low == pytest.approx(2 * 1.96 * math.sqrt(ser * (1 - ser) / 3.072e6), rel=0.1)


def test_the_interval_of_evm_has_the_width_of_gaussian_noise(cli):
    sizes = ["symbols=1016", "trajectories=1024", "channel.segments=1"]
    cli(*sizes, "trackers=[known_zf]", "out=run")
    low, evm, high = interval(read_rows("run/results.csv")[0], "evm")
    # The noise's power is exponential, so its deviation equals its mean. The root halves that.
    assert (high - low) / evm == pytest.approx(1.96 / math.sqrt(2 * 1024 * 1000), rel=0.08)


def test_a_penalty_is_against_the_same_coding_and_allows_for_unseen_lost_blocks(cli):
    sizes = ["symbols=5080", "warmup=1000", "trajectories=32", "channel.segments=1"]
    trackers = "trackers=[known_zf,known_diff,ls_sw_kabsch]"
    cli(*sizes, trackers, "snr_db=[16,17,18,19,20,21]", "out=run")
    known, differential, tracker = rows = read_rows("run/penalty.csv")
    assert [row["reference"] for row in rows] == ["known_zf", "known_diff", "known_zf"]
    assert float(differential["penalty_db"]) == 0
    # One lost frame in these 160 would keep the SER above 1e-3 at any SNR.
    assert float(known["required_snr_db_high"]) < 19
    assert (
        float(tracker["required_snr_db"]) < 19 < float(tracker["required_snr_db_high"]) == math.inf
    )


def test_the_required_osnr_at_a_ber_is_refined_to_its_closed_form(cli):
    link = ["symbol_rate=50e9", "osnr_db=[16,24]", "channel.segments=1", "symbols=5080"]
    shown = cli(*link, "trackers=[known_zf]", "target_ber=1.25e-2", "refine=snr_db", "out=run").out
    first = read_rows("run/results.csv")[0]
    # 50 GBd takes in four times the noise of 0.1 nm.
    assert (first["osnr_db"], float(first["snr_db"])) == ("16.0", pytest.approx(9.9794, abs=1e-4))
    assert f"osnr_db  known_zf\n16       {float(first['ber']):.2e}" in shown
    (row,) = read_rows("run/penalty.csv")
    exact = brentq(lambda snr_db: theoretical_ber(4, snr_db) - 1.25e-2, 5, 30) + 6.0206
    low, _, high = interval(row, "required_osnr_db")
    assert low < exact < high < low + 0.1
    assert (row["target_ber"], row["target_ser"]) == ("0.0125", "")


def test_a_tolerance_is_where_the_ser_and_its_bounds_pass_the_target(cli):
    drifts = np.geomspace(3e-5, 8e-5, 9)
    axis = "channel.drift=" + ",".join(map(str, drifts))
    sizes = ["symbols=10160", "trajectories=64", "channel.segments=1"]
    cli("-m", axis, *sizes, "trackers=[sw_ls]", "tolerance_ser=0.015", "out=run")
    sers = np.log([interval(row, "ser") for row in read_rows("run/results.csv")])
    latest, wanted, earliest = np.exp([np.interp(np.log(0.015), s, np.log(drifts)) for s in sers.T])
    (row,) = read_rows("run/tolerance.csv")
    low, value, high = interval(row, "drift_tolerance")
    assert value == pytest.approx(wanted)
    assert 0.9 * earliest < low <= 1.001 * earliest < value < latest / 1.001 <= high < 1.1 * latest
    assert float(row["linewidth_hz"]) == pytest.approx(28e9 * wanted)


def test_steps_and_snr_are_chosen_on_other_trajectories_than_are_reported(cli, monkeypatch):
    passes, run = [], Pool.run

    def spy(pool, record, receivers, trajectories, *rest):
        passes.append((record.link.seed, len(trajectories)))
        return run(pool, record, receivers, trajectories, *rest)

    monkeypatch.setattr(Pool, "run", spy)
    sizes = ["symbols=2032", "trajectories=13", "tuning.trajectories=8", "tuning.symbols=1016"]
    cli(*sizes, "trackers=[ls_ddlms]", "snr_db=auto", "seed=5", "out=run")
    assert [count for seed, count in passes if seed < 2**32] == [13]
    assert (5, 13) in passes
    assert len({seed for seed, _ in passes}) == 3
