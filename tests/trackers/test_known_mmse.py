"""Error counts on the waveform link, and its reference receiver."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchpol
from support import counts_of, receiver, sers_of, theoretical_ser
from torchpol import Burst, Channel, InputError
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS
from torchpol.link.channel import DriftingChannel
from torchpol.link.filters import raised_cosine
from torchpol.link.spec import Link

CHANNEL = Channel(1e-5, 0.5, phase_noise=1e-6, bursts=[Burst(300, 400, 1e-4)], mean_dgd=0.3)
RECORD = Record(Link(CHANNEL, training=150), 2500, warmup=0)
RECEIVERS = [receiver("known_mmse", 15), receiver("sw_ls", 18), receiver("known_diff", 17)]


@pytest.mark.parametrize(
    "fields",
    [
        {"mean_dgd": 1},
        pytest.param({"mean_dgd": 0}, marks=pytest.mark.slow),
        pytest.param(
            {"mean_dgd": 10, "dispersion": 64, "carrier_offset": 0.1}, marks=pytest.mark.slow
        ),
    ],
)
def test_without_pdl_it_has_the_ser_of_plain_noise(fields):
    channel = Channel(1e-5, phase_noise=1e-5, rotation=1e-3, **fields)
    (sers,) = sers_of(channel, [receiver("known_mmse", 16)], 64)[0]
    assert sers.mean() == pytest.approx(theoretical_ser(4, 16), abs=3 * stats.sem(sers))


@pytest.mark.slow
def test_without_dgd_a_tracker_has_the_memoryless_links_ser():
    channel, receivers = Channel(1e-5, 0.7), [receiver("sw_ls", 16), receiver("known_zf", 16)]
    both = (
        sers_of(each, receivers, 256, training=2048)
        for each in (channel, replace(channel, mean_dgd=0))
    )
    for (memoryless,), (waveform,) in zip(*both, strict=True):
        gaps = waveform - memoryless
        assert abs(gaps.mean()) < 3 * stats.sem(gaps) < 0.02 * memoryless.mean()


def least_noise(channel, snr_db, trajectories):
    """Of any unbiased linear receiver, `(trajectories, 2)`, from the folded spectrum of H†H."""
    parts = DriftingChannel(channel, 0, torch.arange(trajectories)).advance_parts(1)
    f = (np.arange(512) + 0.5) / 512 - np.array([[0], [1]])
    tau = channel.mean_dgd * math.sqrt(3 * math.pi / (8 * channel.segments))
    delays, response = np.exp(-1j * np.pi * tau * f[..., None] * [1, -1]), np.eye(2)
    turns = parts.turns[..., 0].permute(2, 3, 0, 1).numpy()
    for turn, gains in zip(turns, channel.segment_gains(), strict=True):
        response = (gains * delays)[:, :, None, :, None] * (turn @ response)
    powers = response.conj().swapaxes(-1, -2) @ response
    folded = np.einsum("af,af...->f...", raised_cosine(f, channel.rolloff), powers)
    errors = np.linalg.inv(np.eye(2) + folded * 10 ** (snr_db / 10)).mean(0).diagonal(0, 1, 2).real
    return errors / (1 - errors)


@pytest.mark.parametrize(
    ("pdl_db", "mean_dgd", "most_db"),
    [(0.7, 0, 0.02), (0.7, 1, 0.03), pytest.param(1.5, 6, 0.1, marks=pytest.mark.slow)],
)
def test_with_pdl_it_is_unbiased_and_near_the_best_linear_receiver(pdl_db, mean_dgd, most_db):
    channel = Channel(segment_pdl_db=pdl_db, mean_dgd=mean_dgd)
    signal = torchpol.simulate(channel, snr_db=6, trajectories=16, symbols=30_000, equalized=True)
    noise = (signal.received - signal.sent).abs().square().mean(-1).numpy()
    assert -0.02 < 10 * np.log10(noise / least_noise(channel, 6, 16)).mean() < most_db
    gain = (signal.received * signal.sent.conj()).mean() / signal.sent.abs().square().mean()
    assert abs(gain - 1) < 0.003


@settings(max_examples=4)
@given(batch=st.integers(1, 40), chunk=st.integers(7, 3000), threads=st.integers(1, 3))
def test_fused_counts_do_not_depend_on_batch_chunk_or_threads(batch, chunk, threads):
    found = counts_of(RECORD, RECEIVERS, 19, threads=threads, batch=batch, chunk=chunk)
    for own, usual in zip(found, counts_of(RECORD, RECEIVERS, 19), strict=True):
        np.testing.assert_array_equal(own, usual)


def test_counts_do_not_depend_on_the_other_receivers_and_snrs():
    others = [receiver("known_mmse", 9), receiver("sw_ls", 25)]
    together = counts_of(RECORD, RECEIVERS + others, 19)
    for each, counts in zip(RECEIVERS + others, together, strict=True):
        np.testing.assert_array_equal(counts_of(RECORD, [each], 19)[0], counts)


@pytest.mark.slow
def test_torch_counts_do_not_depend_on_batch_or_chunk_and_are_the_fused_ones():
    record, receivers = replace(RECORD, symbols=1200), RECEIVERS[:2]
    found = counts_of(record, receivers, 3, "torch", batch=2, chunk=333)
    for own, usual in zip(found, counts_of(record, receivers, 3, "torch"), strict=True):
        np.testing.assert_array_equal(own, usual)
    errors = counts_of(record, receivers, 3)[0][..., ERRORS]
    assert errors.all()
    np.testing.assert_allclose(found[0][..., ERRORS], errors, atol=1)


def test_it_is_refused_where_there_is_no_true_link():
    with pytest.raises(InputError, match="no record holds"):
        torchpol.track(torch.ones(2, 100) + 0j, "known_mmse")
    with pytest.raises(InputError, match="needs the waveform link"):
        torchpol.simulate(equalized=True)
    with pytest.raises(InputError, match="needs the waveform link"):
        counts_of(Record(Link(), 100), RECEIVERS[:1], 1)
