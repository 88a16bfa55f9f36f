import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpol
from torchpol.core import differential
from torchpol.core.constellation import Constellation
from torchpol.core.format import LEVELS
from torchpol.core.frames import make_pilots


@pytest.mark.parametrize("modulation", LEVELS)
def test_constellations_have_unit_power_and_gray_labels(modulation):
    constellation = Constellation(modulation)
    points = constellation.all_points(torch.zeros(1, dtype=torch.complex128))
    assert len(points.real.unique()) ** 2 == len(points) == LEVELS[modulation] ** 2
    assert float(points.abs().square().mean()) == pytest.approx(1)
    labels = constellation.labels(points).numpy()
    flips = np.bitwise_count(labels[:, None] ^ labels).sum(-1)
    distances = (points[:, None] - points).abs().numpy()
    assert (flips[np.isclose(distances, constellation.spacing)] == 1).all()


@given(st.sampled_from(list(LEVELS)), st.integers(0, 3), st.integers(0, 1000))
def test_differential_coding_survives_a_quarter_turn(modulation, turns, seed):
    constellation = Constellation(modulation)
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(constellation.levels, (50, 2), generator=generator, dtype=torch.int16)
    coded, _ = differential.encode(labels, 0, constellation.axis_bits)
    turned = constellation.points(coded, torch.complex128) * 1j**turns
    decoded, _ = differential.decode(constellation.labels(turned), 0, constellation.axis_bits)
    assert torch.equal(decoded[1:], labels[1:])


@pytest.mark.parametrize("modes", [2, 4, 6])
def test_pilots_are_orthogonal_qpsk(modes):
    pilots = make_pilots(modes, 16).numpy()
    assert pilots @ pilots.conj().T == pytest.approx(16 * np.eye(modes))
    assert pilots**4 == pytest.approx(-np.ones((modes, 16)))


def test_any_run_of_pilots_is_well_conditioned():
    pilots = make_pilots(2, 16).numpy()
    runs = [pilots[:, start:stop] for start in range(15) for stop in range(start + 2, 17)]
    assert max(np.linalg.cond(run) for run in runs) < 1.5


def test_frames_begin_with_their_pilots():
    signal = torchpol.simulate(symbols=2100, trajectories=2)
    for start in (0, 1016, 2032):
        assert torch.allclose(signal.sent[..., start : start + 16], signal.pilots)
    assert not torch.allclose(signal.sent[0, :, 16:1016], signal.sent[1, :, 16:1016])
