import numpy as np
import pytest
import torch

import torchpol
from torchpol.core.constellation import Constellation
from torchpol.core.format import MODULATIONS

LIKE = torch.zeros(1, dtype=torch.complex128)
ODD = range(-5, 6, 2)
POINTS = np.array([a + 1j * b for a in ODD for b in ODD if abs(a * b) < 25]) / 20**0.5


def test_the_cross_decides_for_the_nearest_of_its_32_points():
    cross = Constellation("32qam")
    assert np.allclose(np.sort(cross.all_points(LIKE).numpy().round(9)), np.sort(POINTS))
    assert cross.fourth_moment() == pytest.approx(1.31)
    cloud = np.random.default_rng(0).normal(size=(5000, 2)) @ [1, 1j]
    nearest = POINTS[abs(cloud[:, None] - POINTS).argmin(1)]
    assert np.allclose(cross.decide(torch.from_numpy(cloud)), nearest)


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_neighbours_differ_by_as_few_bits_as_the_format_allows(modulation):
    constellation = Constellation(modulation)
    points = constellation.all_points(LIKE)
    words = constellation.words(points).numpy()
    assert sorted(words) == list(range(2**constellation.bits))
    is_next = np.isclose(abs(points[:, None] - points), constellation.spacing)
    flips = np.bitwise_count(words[:, None] ^ words) * is_next
    penalty = (flips.sum(1) / is_next.sum(1)).mean()
    assert penalty == pytest.approx(7 / 6 if modulation == "32qam" else 1)


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_a_tracker_decides_on_the_cross(engine):
    random = np.random.default_rng(1)
    sent = random.choice(POINTS, (2, 600))
    received = sent + 0.08 * random.normal(size=(2, 600, 2)) @ [1, 1j]
    result = torchpol.track(received, "sw_kabsch", modulation="32qam", engine=engine)
    nearest = POINTS[abs(result.equalized.numpy()[..., None] - POINTS).argmin(-1)]
    assert np.allclose(result.decisions, nearest, atol=1e-5)
    assert np.isclose(nearest, sent).mean() > 0.97


def test_a_simulation_refuses_the_cross():
    with pytest.raises(torchpol.InputError, match="not simulated"):
        torchpol.simulate(symbols=100, modulation="32qam")
