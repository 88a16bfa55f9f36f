"""The waveform link against theory and an exact form, from what `simulate` gives."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchpol
from support import ENGINES
from torchpol import Burst, Channel, InputError
from torchpol.core.stokes import stokes
from torchpol.link.channel import DriftingChannel
from torchpol.link.spec import MeasuredDrift

TURN = MeasuredDrift(np.array([0.0, 9000.0]), np.array([np.eye(2), [[0.6, 0.8j], [0.8j, 0.6]]]))
EFFECTS = {
    "phase_noise": 1e-5,
    "rotation": 1e-3,
    "bursts": [Burst(100, 200, 1e-4, 1e-3)],
    "measured": TURN,
}
SILENCE = 512  # symbols to either side, so that the exact form's FFTs do not wrap


def exact_form(channel, sent, seed=0):
    """The model as it is defined, for one trajectory, with every filter a product of FFTs."""
    parts = DriftingChannel(channel, seed, torch.arange(1)).advance_parts(sent.shape[-1])
    samples = np.arange(-2 * SILENCE, 2 * (sent.shape[-1] + SILENCE))
    held, f = (samples // 2).clip(0, sent.shape[-1] - 1), np.fft.fftfreq(len(samples), 0.5)
    slope = np.sin(np.pi * ((abs(f) - 0.5) / channel.rolloff).clip(-0.5, 0.5))
    root = np.sqrt((1 - slope) / 2)
    tau = channel.mean_dgd * math.sqrt(3 * math.pi / (8 * channel.segments))

    def filtered(signal, response):
        return np.fft.ifft(np.fft.fft(signal) * response)

    def turned(signal, matrices):
        return np.einsum("ijm,jm->im", matrices.numpy()[:, :, 0, held], signal)

    signal = np.zeros((2, len(samples)), complex)
    signal[:, 2 * SILENCE : -2 * SILENCE : 2] = sent
    signal = filtered(signal, 2 * root * np.exp(1j * np.pi * channel.dispersion * f**2))
    for turns, pdl_db in zip(parts.turns.unbind(2), channel.pdl_per_segment, strict=True):
        gamma = math.tanh(pdl_db * math.log(10) / 20)
        axes = [math.sqrt(1 + s * gamma) * np.exp(-1j * np.pi * s * f * tau) for s in (1, -1)]
        signal = filtered(turned(signal, turns), np.array(axes))
    without_offset = DriftingChannel(replace(channel, carrier_offset=0), seed, torch.arange(1))
    signal = turned(signal, without_offset.advance_parts(sent.shape[-1]).effects)
    signal *= np.exp(1j * np.pi * channel.carrier_offset * samples)
    return filtered(signal, root)[:, 2 * SILENCE : -2 * SILENCE]


def error_db(channel, engine="fused", seed=0, symbols=600):
    """The link goes on sending past the record's end, so the exact form is given more."""
    signal = torchpol.simulate(
        channel, snr_db=math.inf, symbols=symbols + 300, training=0, seed=seed, engine=engine
    )
    exact = exact_form(channel, signal.sent[0].numpy(), seed)[:, : 2 * symbols]
    error = signal.received[0, :, : 2 * symbols].numpy() - exact
    return 20 * math.log10(np.linalg.norm(error) / np.linalg.norm(exact))


@pytest.mark.parametrize("engine", ENGINES)
def test_with_every_effect_it_is_within_45_db_of_the_exact_form(engine):
    channel = Channel(1e-5, 0.5, mean_dgd=1, dispersion=3, carrier_offset=0.03, **EFFECTS)
    assert error_db(channel, engine) < -45


@pytest.mark.slow
@pytest.mark.parametrize("rolloff", [0.01, 0.5])
@pytest.mark.parametrize("segments", [1, 200])
@pytest.mark.parametrize(("mean_dgd", "dispersion"), [(0.01, -64), (6, 0), (10, 64)])
def test_so_it_is_at_its_limits(mean_dgd, dispersion, segments, rolloff):
    channel = Channel(1e-5, 0.2, segments, mean_dgd=mean_dgd, dispersion=dispersion)
    assert error_db(replace(channel, rolloff=rolloff, carrier_offset=0.1)) < -45


@settings(max_examples=6)
@given(
    st.builds(
        Channel,
        drift=st.floats(0, 1e-4),
        segment_pdl_db=st.floats(0, 1),
        segments=st.integers(1, 30),
        mean_dgd=st.floats(0, 10),
        dispersion=st.floats(-64, 64),
        carrier_offset=st.floats(-0.1, 0.1),
        rolloff=st.floats(0.05, 0.5),
    ),
    st.integers(0, 99),
)
def test_so_is_any_link(channel, seed):
    assert error_db(channel, "torch", seed, 200) < -45


def responses(channel, frequencies, trajectories):
    """H(f), `(frequencies, trajectories, 2, 2)`, fitted to the training, which all share."""
    lags, times = np.arange(-30, 31), np.arange(30, 330)
    signal = torchpol.simulate(channel, snr_db=math.inf, trajectories=trajectories, symbols=360)
    sent = signal.training.numpy().astype(complex)[:, times - lags[:, None]]
    received = signal.received.numpy()[..., 2 * times]
    taps = (received @ np.linalg.pinv(sent.reshape(-1, len(times)))).reshape(-1, 2, 2, len(lags))
    return np.moveaxis(taps @ np.exp(-2j * np.pi * np.outer(lags, frequencies)), -1, 0)


@pytest.mark.parametrize("mean", [0.3, pytest.param(6, marks=pytest.mark.slow)])
def test_the_dgd_is_maxwellian_with_the_mean_asked_for(mean):
    low, high = responses(Channel(mean_dgd=mean), [0.1, 0.102], 1500)
    first, second = np.linalg.eigvals(high @ np.linalg.inv(low)).T
    dgd = abs(np.angle(first / second)) / (2 * np.pi * 0.002)
    assert dgd.mean() == pytest.approx(mean, abs=3 * stats.sem(dgd))
    assert stats.kstest(dgd, stats.maxwell(scale=mean * math.sqrt(math.pi / 8)).cdf).pvalue > 0.01


def test_the_sop_decorrelates_over_frequency_as_theory_says():
    """The mean cosine between two SOPs is exp(-Δω²·<DGD²>/3)."""
    gaps = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5])
    sops = stokes(responses(Channel(mean_dgd=1), gaps - 0.2, 1500)[..., 0])
    cosines = (sops[1:] * sops[0]).sum(-1)
    theory = np.exp(-((2 * np.pi * gaps[1:]) ** 2) * (3 * np.pi / 8) / 3)
    assert (abs(cosines.mean(1) - theory) < 3 * stats.sem(cosines, axis=1) + 0.003).all()


def test_positive_dispersion_brings_higher_frequencies_earlier():
    frequencies = np.array([-0.301, -0.299, 0.299, 0.301])
    entries = responses(Channel(dispersion=10), frequencies, 1)[:, 0, 0, 0]
    delays = -np.angle(entries[1::2] / entries[::2]) / (2 * np.pi * 0.002)
    assert delays == pytest.approx([3, -3], abs=0.1)


@pytest.mark.parametrize("blind", [False, True])
def test_without_dgd_the_symbol_times_hold_the_memoryless_link(blind):
    channel = Channel(1e-6, 0.7, phase_noise=1e-6, rotation=1e-4)
    options = {"snr_db": math.inf, "trajectories": 3, "symbols": 1500, "blind": blind}
    memoryless = torchpol.simulate(channel, **options)
    waveform = torchpol.simulate(replace(channel, mean_dgd=0), training=0, **options)
    assert waveform.received.shape == (3, 2, 3000)
    assert torch.equal(waveform.sent, memoryless.sent)
    torch.testing.assert_close(waveform.channel, memoryless.channel)
    assert (waveform.received[..., ::2] - memoryless.received).abs().square().mean() < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_the_noise_is_white_before_the_matched_filter(engine):
    options = {"trajectories": 8, "symbols": 4000, "engine": engine}
    noisy, clean = (
        torchpol.simulate(Channel(segments=1, rolloff=0.5), snr_db=snr_db, **options).received
        for snr_db in (10, math.inf)
    )
    noise = (noisy - clean).numpy()
    found = [np.mean(noise[..., 4:] * np.roll(noise, lag, -1)[..., 4:].conj()) for lag in range(4)]
    t = np.array([0, 0.5, 1.0001, 1.5])
    assert found == pytest.approx(0.1 * np.sinc(t) * np.cos(np.pi * t / 2) / (1 - t**2), abs=0.0015)


@pytest.mark.parametrize("options", [{}, {"blind": True}, {"equalized": True}])
@pytest.mark.parametrize(
    "fields", [{}, pytest.param({"rolloff": 0.5, "walk": "staggered"}, marks=pytest.mark.slow)]
)
def test_the_engines_agree(options, fields):
    channel = Channel(1e-5, 0.5, mean_dgd=1, dispersion=3, carrier_offset=0.03, **EFFECTS | fields)
    fused, plain = (
        torchpol.simulate(channel, trajectories=range(2, 4), symbols=1100, engine=e, **options)
        for e in ENGINES
    )
    for name in ("sent", "received", "channel"):
        assert (getattr(fused, name) - getattr(plain, name)).abs().max() < 2e-4, name


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"mean_dgd": 10.1}, "mean DGD in symbols, must be a number from 0 to 10"),
        ({"mean_dgd": -1}, "mean DGD"),
        ({"dispersion": -65}, "dispersion's spread"),
        ({"carrier_offset": math.nan}, "carrier's offset"),
        ({"rolloff": 1}, "rolloff, must be a number from 0.01 to 0.5"),
        ({"mean_dgd": 0, "modes": 4}, "needs channel.modes=2"),
    ],
)
def test_a_link_beyond_the_limits_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Channel(**fields)
