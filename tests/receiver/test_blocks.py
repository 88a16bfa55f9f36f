import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchpol.receiver.blocks import Regressors, followed, for_all_folds, mean_power, shrunk


def noise(seed, *shape):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5).astype("c8")


@given(st.integers(300, 3000), st.sampled_from([1, 7, 31]))
def test_the_filter_is_a_correlation(length, count):
    rows, taps = noise(0, 3, length), noise(1, 2, 3, count)
    expected = [
        sum(np.convolve(x, w[::-1], "same") for x, w in zip(rows, own, strict=True)) for own in taps
    ]
    assert abs(Regressors(rows, count).filtered(for_all_folds(taps)) - expected).max() < 1e-3


def test_a_fit_to_noise_explains_none_of_it():
    """Fitted on the same symbols, its 124 taps would take 3% off."""
    inputs, wanted = Regressors(noise(2, 4, 4000), 31), noise(3, 2, 4000)
    taps = for_all_folds(np.zeros((2, 4, 31)))
    for _ in range(4):
        taps, _ = inputs.refitted(taps, wanted - inputs.filtered(taps), inputs.inverse_gram())
    assert mean_power(wanted - inputs.filtered(taps)) / mean_power(wanted) == pytest.approx(
        1.035, abs=0.02
    )


@pytest.mark.parametrize("smoother", [followed, lambda rows: shrunk(rows, np.eye(1))])
def test_a_walk_is_followed_as_well_as_its_neighbours_allow(smoother):
    random, step, deviation = np.random.default_rng(4), 0.1, 1.0
    walk, own = random.normal(size=(1, 20_000)).cumsum(1) * step, random.normal(size=(1, 20_000))
    misses = smoother(walk + deviation * own) - walk
    # Two Kalman predictions, one from each side.
    best = (step**2 / 2 + np.sqrt(step**4 / 4 + (step * deviation) ** 2)) / 2
    assert np.mean(misses**2) == pytest.approx(best, rel=0.12)
    assert abs(np.mean(misses * own)) < best / 5
