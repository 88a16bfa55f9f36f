import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpol
from support import ENGINES
from torchpol import Burst, Channel
from torchpol.core.stokes import pdl_db, step_angles, stokes
from torchpol.link.pdl import mean_pdl_db, segment_pdl_for


def matrices(channel, **options):
    return torchpol.simulate(channel, **options).channel.numpy().astype(complex)


def sop_steps(channel, **options):
    return step_angles(stokes(matrices(channel, **options)[..., 0]))


@pytest.mark.parametrize(("segment", "mean"), [(0.25, 1.05), (0.70, 3.08), (1.10, 5.06)])
def test_mean_pdl_has_the_independent_value(segment, mean):
    found = matrices(Channel(0.1, segment), trajectories=16, symbols=4000)
    assert 10 * np.log10((10 ** (pdl_db(found) / 10)).mean()) == pytest.approx(mean, rel=0.015)
    assert (abs(found) ** 2).sum((-2, -1)).mean() / 2 == pytest.approx(1, abs=0.01)
    assert mean_pdl_db([segment] * 20) == pytest.approx(mean, abs=0.01)
    assert segment_pdl_for(mean, 20) == pytest.approx(segment, abs=0.004)


@pytest.mark.parametrize("engine", ENGINES)
def test_pdl_of_one_segment_alone_is_the_links(engine):
    found = matrices(Channel(1e-3, [0, 2.5, 0], 3), trajectories=2, symbols=200, engine=engine)
    assert pdl_db(found) == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize(("engine", "segments"), [("fused", 20), ("fused", 1), ("torch", 5)])
@pytest.mark.parametrize("drift", [1e-8, 1e-3])
def test_the_sop_steps_as_theory_says(engine, segments, drift):
    steps = sop_steps(Channel(drift, 0, segments), trajectories=8, symbols=4000, engine=engine)
    deviation = math.sqrt(2 * math.pi * drift)
    assert steps.mean() == pytest.approx(2 * deviation * math.sqrt(math.pi / 2), rel=0.015)


def test_the_sop_forgets_at_the_rate_of_diffusion_on_a_sphere():
    vectors = stokes(matrices(Channel(1e-4), trajectories=256, symbols=2000)[..., 0])
    correlation = (vectors[:, 400:] * vectors[:, :-400]).sum(-1).mean()
    assert correlation == pytest.approx(math.exp(-8 * math.pi * 1e-4 * 400), abs=0.04)


@pytest.mark.parametrize(("modes", "engine"), [(2, "fused"), (4, "torch")])
def test_the_start_is_haar(modes, engine):
    start = matrices(Channel(modes=modes, segments=1), trajectories=4000, symbols=1, engine=engine)
    assert abs(start.mean(0)).max() < 0.04
    assert (abs(start) ** 4).mean() == pytest.approx(2 / (modes * (modes + 1)), rel=0.04)
    assert abs(np.linalg.det(start).mean()) < 0.06


def test_a_long_record_stays_unitary():
    last = matrices(Channel(1e-4), symbols=300_000)[0, -1]
    assert abs(last @ last.conj().T - np.eye(2)).max() < 2e-5


@pytest.mark.parametrize("engine", ENGINES)
def test_zero_drift_stands_still(engine):
    found = matrices(Channel(0, 0.7), symbols=500, engine=engine)[0]
    assert abs(found - found[0]).max() < 1e-5


@given(
    drift=st.sampled_from([0, 1e-8, 1e-5, 1e-2, 0.5]),
    pdl=st.floats(0, 2),
    segments=st.integers(1, 9),
    extras=st.booleans(),
    modulation=st.sampled_from(["qpsk", "16qam", "64qam", "256qam"]),
    blind=st.booleans(),
    seed=st.integers(0, 2**40),
)
def test_both_engines_make_the_same_link(drift, pdl, segments, extras, modulation, blind, seed):
    more = {"phase_noise": 1e-4, "rotation": 0.01, "bursts": [Burst(50, 90, 1e-3, 0.02)]}
    channel = Channel(drift, pdl, segments, **more if extras else {})
    options = {"snr_db": 10, "symbols": 150, "frame": 64, "modulation": modulation, "seed": seed}
    fused, plain = (
        torchpol.simulate(channel, trajectories=range(5, 8), blind=blind, engine=engine, **options)
        for engine in ENGINES
    )
    assert (fused.received - plain.received).abs().max() < 1e-3
    assert (fused.sent - plain.sent).abs().max() < 1e-6


def test_a_trajectory_does_not_depend_on_its_neighbours():
    many, one = (
        torchpol.simulate(Channel(1e-2, 0.7), snr_db=10, trajectories=which, symbols=300).received
        for which in (21, range(19, 20))
    )
    assert torch.equal(many[19], one[0])


def test_a_burst_adds_its_drift_for_its_time():
    steps = sop_steps(
        Channel(1e-7, bursts=[Burst(1000, 2000, 9.9e-6)]), trajectories=16, symbols=3000
    )
    before, during, after = (steps[:, start : start + 999].mean() for start in (0, 1000, 2000))
    assert during / before == pytest.approx(10, rel=0.03)
    assert after / before == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("engine", ENGINES)
def test_rotation_turns_the_sphere_about_s3_at_its_rate(engine):
    channel = Channel(segments=1, rotation=1e-4, bursts=[Burst(1200, 1700, rotation=1e-3)])
    vectors = stokes(matrices(channel, symbols=3001, engine=engine)[0, :, :, 0])
    azimuth = np.unwrap(np.arctan2(vectors[:, 1], vectors[:, 0]))
    assert azimuth[-1] - azimuth[0] == pytest.approx(0.3 + 0.5, abs=1e-4)
    assert np.ptp(vectors[:, 2]) < 1e-5


@pytest.mark.parametrize("engine", ENGINES)
def test_laser_phase_is_a_wiener_process_that_leaves_the_sop(engine):
    found = matrices(
        Channel(segments=1, phase_noise=1e-5), trajectories=32, symbols=4000, engine=engine
    )
    phase = np.unwrap(np.angle(np.linalg.det(found))) / 2
    for lag in (1, 20):
        steps = phase[:, lag:] - phase[:, :-lag]
        assert steps.var() == pytest.approx(2 * math.pi * 1e-5 * lag, rel=0.05)
    assert step_angles(stokes(found[..., 0])).max() < 1e-5


@pytest.mark.parametrize("modes", [2, 4, 6])
def test_a_mode_moves_equally_far_with_any_number_of_modes(modes):
    found = matrices(Channel(1e-5, 0, 2, modes), trajectories=8, symbols=500, engine="torch")
    assert abs(found @ found.conj().swapaxes(-1, -2) - np.eye(modes)).max() < 1e-9
    change = (abs(np.diff(found, axis=1)) ** 2).sum(-2).mean()
    assert change == pytest.approx(3 * 2 * math.pi * 1e-5, rel=0.04)


def test_mode_dependent_loss_is_the_spread_of_the_gains():
    found = matrices(Channel(1e-4, 1.5, 1, modes=6), symbols=20, engine="torch")
    assert pdl_db(found) == pytest.approx(1.5)
    assert (abs(found) ** 2).sum((-2, -1)) == pytest.approx(6)
