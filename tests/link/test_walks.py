import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchpol
from support import read_rows
from torchpol import Burst, Channel
from torchpol.compiler.cpu import CpuBackend
from torchpol.core.stokes import pdl_db, step_angles, stokes
from torchpol.engines.fused.engine import FusedEngine
from torchpol.link.spec import WALKS, Link, Stress

BUSY = Channel(1e-5, 0.7, 5, phase_noise=1e-6, bursts=(Burst(30, 70, 1e-3, 1e-3),))


class Together(CpuBackend):
    """Takes a GPU's way through the link."""

    rows_run_together = True


def matrices(channel, **options):
    return torchpol.simulate(channel, **options).channel.numpy().astype(complex)


def in_chunks(backend, channel, chunk, trajectories=range(20), symbols=203):
    source, parts = FusedEngine(backend).open_source(Link(channel), [], trajectories, [], chunk), []
    for start in range(0, symbols, chunk):
        source.advance(min(start + chunk, symbols))
        parts.append(source.channel())
    return torch.cat(parts, 1)


@pytest.mark.parametrize("drift", [1e-8, 1e-3])
def test_staggered_steps_are_those_of_theory(drift):
    found = matrices(Channel(drift, walk="staggered"), trajectories=8, symbols=4000)
    steps = step_angles(stokes(found[..., 0]))
    assert steps.min() > 0
    assert steps.mean() == pytest.approx(2 * math.pi * math.sqrt(drift), rel=0.015)


def test_the_staggered_sop_forgets_at_the_rate_of_diffusion_on_a_sphere():
    channel = Channel(1e-4, walk="staggered")
    vectors = stokes(matrices(channel, trajectories=256, symbols=2000)[..., 0])
    correlation = (vectors[:, 400:] * vectors[:, :-400]).sum(-1).mean()
    assert correlation == pytest.approx(math.exp(-8 * math.pi * 1e-4 * 400), abs=0.04)


def test_staggered_mean_pdl_has_the_independent_value():
    found = matrices(Channel(0.1, 0.7, walk="staggered"), trajectories=32, symbols=8000)
    assert 10 * np.log10((10 ** (pdl_db(found) / 10)).mean()) == pytest.approx(3.08, rel=0.015)


def test_with_one_segment_the_walks_are_the_same():
    exact, staggered = (matrices(replace(BUSY, segments=1, walk=w), symbols=300) for w in WALKS)
    assert abs(exact - staggered).max() < 1e-5


@pytest.mark.parametrize(
    "channel",
    [
        BUSY,
        pytest.param(Channel(1e-4, 0.5, 3, modes=4), marks=pytest.mark.slow),
        pytest.param(replace(BUSY, mean_dgd=0.5), marks=pytest.mark.slow),
    ],
)
def test_the_engines_take_the_same_staggered_walk(channel):
    def received(walk, engine):
        signal = torchpol.simulate(replace(channel, walk=walk), symbols=400, engine=engine)
        return signal.received

    wanted = received("staggered", "torch")
    assert (received("staggered", "fused") - wanted).abs().max() < 1e-4
    assert (received("exact", "fused") - wanted).abs().max() > 0.1


@pytest.mark.parametrize(("backend", "walk"), [(CpuBackend, "staggered"), (Together, "exact")])
def test_chunks_and_batches_change_no_bit(backend, walk):
    channel = replace(BUSY, walk=walk)
    whole = in_chunks(backend(), channel, 256)
    for chunk in (1, 7, 32, 64):
        assert torch.equal(in_chunks(backend(), channel, chunk), whole)
    assert torch.equal(in_chunks(backend(), channel, 50, range(17, 20)), whole[17:])


@pytest.mark.parametrize(
    "channel", [BUSY, pytest.param(Channel(1e-4, 0.5, 3, modes=4), marks=pytest.mark.slow)]
)
def test_a_walk_spread_over_time_is_the_serial_one(channel):
    spread, serial = (
        in_chunks(each(), channel, 1024, symbols=3000) for each in (Together, CpuBackend)
    )
    assert 0 < (spread - serial).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("backend", "walk", "modes"),
    [
        (CpuBackend, "exact", 2),
        (CpuBackend, "staggered", 2),
        (Together, "exact", 2),
        pytest.param(CpuBackend, "exact", 4, marks=pytest.mark.slow),
    ],
)
def test_a_family_of_links_changes_no_bit_of_any(backend, walk, modes):
    link = Link(replace(BUSY, walk=walk) if modes == 2 else Channel(segments=5, modes=modes))
    # The fast drift takes other code than the slow ones, and a longer series with four modes.
    pairs = (1e-2, 0.0), (1e-6, 1.0), (1e-2, 2.0), (0.0, 1.0), (1e-6, 1.0), (1e-6, 0.5)
    stresses = [Stress(drift, (pdl, 0.1, pdl, 0.2, pdl)) for drift, pdl in pairs]
    source = FusedEngine(backend()).open_source(link, [0] * 6, range(20), [], 256, stresses)
    source.advance(203)
    assert source.fibres == [3, 2, 4, 0, 2, 1]
    for stress, fibre in zip(stresses, source.fibres, strict=True):
        alone = in_chunks(backend(), link.under(stress).channel, 256)
        assert torch.equal(source.channel().split(20)[fibre], alone)


@pytest.mark.usefixtures("no_pictures")
def test_the_walk_is_a_column_and_a_folder_refuses_another(cli):
    arguments = ["scale=smoke", "channel.drift=1e-5", "out=run"]
    cli(*arguments, "channel.walk=staggered")
    assert {row["walk"] for row in read_rows("run/results.csv")} == {"staggered"}
    assert "walk is staggered there and exact here" in cli(*arguments, status=2).err
    assert "exact, staggered" in cli("channel.walk=fast", status=2).err
