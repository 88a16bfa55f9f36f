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


def test_without_dgd_a_tracker_has_the_memoryless_links_ser():
    channel, receivers = Channel(1e-5, 0.7), [receiver("sw_ls", 16), receiver("known_zf", 16)]
    both = (
        sers_of(each, receivers, 64, training=2048)
        for each in (channel, replace(channel, mean_dgd=0))
    )
    for (memoryless,), (waveform,) in zip(*both, strict=True):
        gaps = waveform - memoryless
        assert abs(gaps.mean()) < 3 * stats.sem(gaps) < 0.05 * memoryless.mean()


@pytest.mark.parametrize("mean_dgd", [0, 1])
def test_with_pdl_it_is_unbiased_and_as_good_as_the_best_fitted_filter(mean_dgd):
    """Least squares on the sent symbols, with its residual corrected for the fitted taps."""
    channel, times = Channel(segment_pdl_db=1.5, mean_dgd=mean_dgd), np.arange(20, 12_000)
    options = {"snr_db": 6, "trajectories": 2, "symbols": 12_020}
    raw, equalized = (torchpol.simulate(channel, equalized=e, **options) for e in (False, True))
    for received, sent, output in zip(raw.received, raw.sent, equalized.received, strict=True):
        inputs = received.cdouble()[:, 2 * times + np.arange(-16, 17)[:, None]].flatten(0, 1)
        sent, output = sent.cdouble()[:, times], output[:, times]
        fitted = torch.linalg.solve(inputs @ inputs.mH, inputs @ sent.mH).mH @ inputs
        least = (fitted - sent).abs().square().sum(1) / (len(times) - len(inputs))
        best = least / (1 - least / sent.abs().square().mean(1))  # once its bias is removed
        assert (output - sent).abs().square().mean(1).tolist() == pytest.approx(best, rel=0.025)
        gains = (output * sent.conj()).sum(1) / sent.abs().square().sum(1)
        assert (gains - 1).abs().max() < 4 * math.sqrt(best.max() / len(times))


@settings(max_examples=8)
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
