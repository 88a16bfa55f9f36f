import math

import numpy as np
import pytest
from scipy.optimize import brentq

from torchpol.montecarlo.crossings import first_crossing


def with_one_inflection(generator):
    """A rising curve through zero, whose slope has one peak or one trough, of any sharpness."""
    x = np.linspace(-8, 8, 3201)
    distance = x - generator.uniform(-2, 2)
    widths = 10 ** generator.uniform(-1.5, 0.5, 2)
    ends, middle = generator.uniform(0.05, 1, 2), generator.choice([0.02, 3])
    side = (distance > 0).astype(int)
    slope = ends[side] + (middle - ends[side]) * np.exp(-((distance / widths[side]) ** 2))
    heights = np.cumsum(slope) * (x[1] - x[0])
    return x, heights - heights[1600]


@pytest.mark.parametrize("rising", [True, False])
def test_the_bounds_hold_for_curves_with_one_inflection_on_any_grid(rising):
    generator, chord_missed = np.random.default_rng(1), 0
    for _ in range(1500):
        x, heights = with_one_inflection(generator)
        grid = np.sort(generator.choice(np.r_[:1600, 1601:3201], generator.integers(3, 30), False))
        rates = 1e-3 * np.exp(heights[grid] * (1 if rising else -1))
        value, earliest, latest = first_crossing(x[grid], rates, 1e-3, rising, 1e-99)
        if np.isfinite(value):
            assert earliest - 1e-9 <= min(value, 0) <= max(value, 0) <= latest + 1e-9
            chord_missed += abs(value) > 0.05
    assert chord_missed > 300


def test_the_bounds_close_in_as_the_square_of_the_spacing():
    exact = brentq(lambda x: 1e-3 + 1e-3 * math.exp(2 * x) - 1e-2, 0, 3)
    widths = []
    for spacing in (0.2, 0.02):
        x = exact + spacing * (np.arange(-4, 4) + 0.5)
        _, earliest, latest = first_crossing(x, 1e-3 + 1e-3 * np.exp(2 * x), 1e-2, True)
        assert earliest < exact < latest
        widths.append(latest - earliest)
    assert widths[0] / widths[1] == pytest.approx(100, rel=0.2)


@pytest.mark.parametrize("rates", [[1e-3, 1e-1], [0, 0, 0, 1e-1, 0.5, 0.9]])
def test_two_samples_or_no_errors_say_only_between_which_it_lies(rates):
    x = np.arange(len(rates)) - len(rates) // 2 + 1.0
    assert first_crossing(x, np.array(rates), 1e-2, True, 1e-6)[1:] == (0, 1)
