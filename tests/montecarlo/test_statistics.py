import math
from functools import cache

import numpy as np
import pytest

from support import receiver, sers_of
from torchpol import Channel
from torchpol.montecarlo.crossings import falling_crossing, rising_crossing
from torchpol.montecarlo.intervals import paired_interval, rate_interval, share_interval
from torchpol.runs.ledger import PDL_BURST

DRAWS = 600
LEAST_COVERAGE = 0.95 - 2 * math.sqrt(0.05 * 0.95 / DRAWS)
CASES = {"slow drift with PDL": (1e-8, 0.7, 18.7), "rare lost frames": (3.57e-5, 0.7, 24)}


@cache
def population(case):
    """Errors of SW-LS and ML in 3000 trajectories of 3000 counted symbols."""
    drift, pdl, snr_db = CASES[case]
    receivers = [receiver("sw_ls", snr_db), receiver("known_ml", snr_db)]
    return np.concatenate(sers_of(Channel(drift, pdl), receivers, 3000, 3048)) * 3000


def coverage(values, size, interval, truth):
    generator = np.random.default_rng(size)
    bounds = [interval(generator.choice(values, size, axis=-1)) for _ in range(DRAWS)]
    return np.mean([low <= truth <= high for _, low, high in bounds])


@pytest.mark.parametrize("size", [16, 64, 256, 1024])
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case, size):
    for errors, burst in zip(population(case), (1000, PDL_BURST), strict=True):
        truth = errors.mean() / 3000
        found = coverage(errors, size, lambda e, burst=burst: rate_interval(e, 3000, burst), truth)
        assert found >= LEAST_COVERAGE


@pytest.mark.parametrize("case", CASES)
def test_paired_intervals_cover(case):
    sers = population(case) / 3000
    truth = (sers[0] - sers[1]).mean()
    assert coverage(sers, 64, lambda pair: paired_interval(*pair, 1 / 3), truth) >= LEAST_COVERAGE


def test_without_the_allowance_rare_lost_frames_would_be_missed():
    errors = population("rare lost frames")[0]
    assert coverage(errors, 64, lambda e: rate_interval(e, 3000), errors.mean() / 3000) < 0.9


def test_a_large_sample_gets_the_normal_interval():
    counts = np.random.default_rng(0).gamma(1.5, 200, 100_000).round()
    ser, low, high = rate_interval(counts, 10**5, 1000)
    half = 1.96 * counts.std() / 100_000**0.5 / 10**5
    assert (ser - low, high - ser) == pytest.approx((half, half), rel=0.06)


def test_pairing_removes_the_spread_that_trackers_share():
    sw_ls, known = population("slow drift with PDL")[:, :500] / 3000
    paired, shuffled = paired_interval(sw_ls, known), paired_interval(sw_ls, known[::-1])
    assert paired.high - paired.low < 0.9 * (shuffled.high - shuffled.low)


def test_no_error_gives_an_upper_bound():
    assert rate_interval(np.zeros(100), 1000) == pytest.approx((0, 0, -math.log(0.025) / 1e5))
    assert rate_interval(np.zeros(100), 10_000, burst=1000).high == pytest.approx(3 * 1000 / 1e6)
    assert rate_interval(np.array([5]), 100) == (0.05, 0, 1)
    assert rate_interval(np.full(9, 100), 100).high == 1


def test_a_lone_outlier_is_bounded_more_widely_than_one_event_of_poissons():
    rate, low, high = rate_interval(np.r_[np.zeros(999), 500], 10_000)
    assert low / rate == pytest.approx(0.0253, rel=0.05)
    assert 5.572 < high / rate < 8


def test_shares_have_clopper_and_pearsons_interval():
    assert share_interval(5, 20) == pytest.approx((0.25, 0.0866, 0.4910), abs=1e-4)


def test_crossings_are_interpolated_in_the_logarithm():
    x, sers = np.array([0.0, 1, 2]), np.array([1e-4, 1e-3, 1e-1])
    assert rising_crossing(x, sers, 1e-2) == pytest.approx(1.5)
    assert falling_crossing(x, sers[::-1], 1e-2) == pytest.approx(0.5)
    assert (rising_crossing(x, sers, 1e-5), rising_crossing(x, sers, 0.5)) == (-math.inf, math.inf)
