"""Most cases have 7 taps and 7112 symbols, and so share their kernels with the fingerprints."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpol
from support import DATA, ENGINES, agreement, counts_of, receiver, sers_of, signal_for, track_signal
from torchpol import Channel
from torchpol.core.constellation import Constellation
from torchpol.engines.blocks import Record
from torchpol.link.spec import Link
from torchpol.trackers import butterfly, overlap_save
from torchpol.trackers.steps import Steps

PILOT_AIDED = ["fir_ddlms", "pmd_hybrid", "pmd_smoother"]
CHANNEL, SYMBOLS, FRAME = Channel(1e-6, 0.25, mean_dgd=0.3), 7112, 1016
# Mean DGD, drift and taps; then the SERs of an independent implementation at 19 dB, of FIR DD-LMS
# and of a one-sided filter with fast loops, both tuned.
INDEPENDENT = [
    (0.3, 1e-6, 7, 8.4e-4, 5.7e-4),
    (0.3, 1e-5, 7, 4.1e-3, 1.2e-3),
    (0.3, 3e-5, 7, 1.5e-1, 3.0e-3),
    (0.3, 6e-5, 7, 8.6e-1, 1.4e-2),
    (1.0, 1e-6, 11, 1.0e-3, 6.8e-4),
    (1.0, 1e-5, 11, 6.2e-3, 3.2e-3),
    (1.0, 2e-5, 11, 7.1e-2, 9.4e-3),
]


def wrong(result, sent):
    """`(trajectories, symbols)`."""
    return ((result.decisions - sent).abs() > 1e-3).any(1).double()


@pytest.mark.parametrize("engine", ENGINES)
def test_fir_ddlms_gives_what_opticommpy_gives(engine):
    """`python benchmarks/fir.py FILE` stored it. Its first two decisions stand in for pilots."""
    stored = np.load(DATA / "opticommpy_fir.npz")
    decisions = Constellation("16qam").decide(torch.from_numpy(stored["equalized"]))
    steps = {"step_size": float(stored["step_size"]), "phase_step_size": 0}
    options = {"pilots": decisions[:, :2], "samples_per_symbol": 2, "engine": engine, **steps}
    result = torchpol.track(stored["received"], "fir_ddlms", **options)
    np.testing.assert_allclose(result.equalized, stored["equalized"], atol=1e-5)
    assert agreement(result.decisions, decisions) == 1
    assert agreement(result.equalized, stored["received"][:, ::2]) < 0.05


@pytest.mark.parametrize("name", ["fir_cma", "fir_rde"])
def test_the_blind_filters_follow_their_formulas(name):
    signal = signal_for(name, CHANNEL, snr_db=20, symbols=120)
    found = track_signal(signal, name, taps=5, step_size=0.01, phase_step_size=0, engine="torch")
    padded, taps = (
        np.pad(signal.received[0].numpy(), ((0, 0), (2, 2))),
        np.zeros((2, 2, 5), complex),
    )
    taps[..., 2], rings = np.eye(2), np.sqrt([0.2, 1.0, 1.8])
    for k in range(120):
        x = padded[:, 2 * k : 2 * k + 5]
        y = np.einsum("ijt,jt->i", taps, x)
        np.testing.assert_allclose(found.equalized[0, :, k], y, atol=1e-4)
        nearest = rings[abs(abs(y)[:, None] - rings).argmin(1)] ** 2
        miss = (1.32 if name == "fir_cma" else nearest) - abs(y) ** 2
        taps += 0.01 * np.multiply.outer(y * miss, x.conj())


@given(half=st.integers(1, 20), symbols=st.integers(1, 70))
def test_overlap_save_gives_the_sums_over_time(half, symbols):
    count, generator = 2 * half + 1, torch.Generator().manual_seed(0)
    taps, received, error = (
        torch.randn(3, *shape, dtype=torch.complex128, generator=generator)
        for shape in ((count, 2, 2), (2, 2 * symbols + count - 2), (2, symbols))
    )
    samples = received.unfold(-1, count, 2).permute(0, 3, 1, 2)
    spectra = overlap_save.spectra_of(received)
    found = (
        overlap_save.filtered(taps, spectra, symbols),
        overlap_save.gradient(error, spectra, count),
    )
    wanted = butterfly.filtered(taps, samples), butterfly.gradient(error, samples)
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(
    "name", ["fir_ddlms", pytest.param("pmd_hybrid", marks=pytest.mark.slow), "pmd_smoother"]
)
def test_it_finds_a_carrier_offset_and_follows_phase_noise(name):
    """Its SER must beat that with a steady carrier and 1.5 dB more noise."""
    lasers = replace(CHANNEL, carrier_offset=-0.01, phase_noise=1e-5)
    found, steady = (
        sers_of(channel, [receiver(name, snr_db, taps=7)], 16, SYMBOLS)[0].mean()
        for channel, snr_db in ((lasers, 19), (CHANNEL, 17.5))
    )
    assert found < steady < 1e-2


@pytest.mark.parametrize("name", ["fir_cma", "fir_rde"])
def test_a_blind_filter_opens_the_eye_and_stops_the_carrier(name):
    channel = replace(CHANNEL, drift=1e-8, carrier_offset=0.01, phase_noise=1e-6)
    signal = signal_for(name, channel, snr_db=25, trajectories=16, symbols=SYMBOLS)
    result = track_signal(signal, name, taps=7)
    misses = (result.equalized - result.decisions)[..., -500:].abs().square().mean((1, 2))
    assert misses.median() < 0.02  # a constellation that spins gives 0.067


@given(lag=st.floats(-0.45, 0.45), first=st.integers(-1, 1), second=st.integers(-1, 1))
def test_recentring_removes_whole_symbols_and_keeps_the_fibres_own_delay(lag, first, second):
    def filter_with(*lags):
        times = torch.arange(-15, 16)[:, None] / 2 - torch.tensor(lags)
        return torch.diag_embed(times.sinc() * torch.exp(-times.square() / 4))[None] + 0j

    found = butterfly.recentred(filter_with(lag + first, second - lag))
    torch.testing.assert_close(found, filter_with(lag, -lag), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fir_cma", "fir_rde"])
def test_a_blind_filter_seldom_locks_whole_symbols_off(name):
    """Without recentring, a quarter of the records do."""
    channel = Channel(1e-7, 0.25, mean_dgd=1)
    (sers,) = sers_of(channel, [receiver(name, 19, taps=11)], 256, 16256, seed=3)
    assert (sers > 0.5).mean() < 0.12


@pytest.mark.parametrize("fault", ["another fibre", "a quarter turn", "darkness", "nan"])
def test_the_smoother_comes_back_from_lost_lock(fault):
    first, second = (
        torchpol.simulate(CHANNEL, snr_db=19, trajectories=16, symbols=14 * FRAME, seed=seed)
        for seed in (1, 2)
    )
    at = 3 * FRAME + 300
    if fault == "another fibre":
        first.received[..., 2 * at :] = second.received[..., 2 * at :]
        first.sent[..., at:] = second.sent[..., at:]
    elif fault == "a quarter turn":
        first.received[:, 0, 2 * at :] *= 1j
    else:
        first.received[..., 2 * at : 2 * at + 3000] = 0 if fault == "darkness" else torch.nan
    smoother, plain = (
        wrong(track_signal(first, name, taps=7), first.sent)[:, -4 * FRAME :].mean(1)
        for name in ("pmd_smoother", "fir_ddlms")
    )
    assert smoother.max() < 5e-3
    assert plain.max() > 0.3 or fault == "darkness"


@pytest.mark.slow
def test_counts_do_not_depend_on_batch_or_chunk():
    record = Record(Link(replace(CHANNEL, carrier_offset=0.005)), SYMBOLS, warmup=5000)
    receivers = [receiver(name, 17, taps=7) for name in (*PILOT_AIDED, "fir_rde")]
    found = counts_of(record, receivers, 19, batch=16, chunk=333)
    for own, whole in zip(found, counts_of(record, receivers, 19), strict=True):
        np.testing.assert_array_equal(own, whole)


@pytest.mark.slow
@pytest.mark.parametrize("name", PILOT_AIDED)
def test_the_engines_agree_through_training_and_beyond(name):
    channel = replace(CHANNEL, carrier_offset=0.005)
    signal = torchpol.simulate(channel, snr_db=25, trajectories=4, symbols=4 * FRAME)
    fused, plain = (track_signal(signal, name, taps=7, engine=engine) for engine in ENGINES)
    assert agreement(fused.decisions, plain.decisions) > 0.9999
    assert agreement(fused.equalized, plain.equalized) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("dgd", "drift", "taps", "plain", "fast"), INDEPENDENT)
def test_against_an_independent_implementation(dgd, drift, taps, plain, fast):
    steps = Steps(0.008 if drift < 1e-5 else 0.018, 0, 0.01)
    receivers = [
        receiver("fir_ddlms", 19, steps, taps=taps),
        receiver("pmd_smoother", 19, taps=taps),
    ]
    ours, smoother = sers_of(Channel(drift, 0.25, mean_dgd=dgd), receivers, 256, 8128, seed=7)
    assert smoother.mean() < fast
    assert ours.mean() == pytest.approx(plain, rel=0.3) if plain < 1e-2 else ours.mean() > 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", PILOT_AIDED)
def test_single_pilots_on_a_link_with_a_large_offset(name):
    """1.8 GHz and 28 ps at 60 GBd. It must be within 1.5 dB of the reference."""
    channel = Channel(0, 0.45, phase_noise=1e-5, mean_dgd=1.68, carrier_offset=0.03)
    receivers = [receiver(name, 16.5, taps=17), receiver("known_mmse", 15)]
    found, reference = sers_of(channel, receivers, 32, 10240, frame=32, pilots=1)
    assert found.mean() < reference.mean()


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["sw_ls", "sw_kabsch"])
def test_the_hybrid_removes_pmd_and_keeps_its_trackers_speed(inner):
    steps = Steps(0.008, 0.016 * (inner == "sw_kabsch"))
    receivers = [
        receiver("pmd_hybrid", 19, steps, tracker=inner, taps=7),
        receiver(inner, 19),
        receiver("fir_ddlms", 19, Steps(0.018, 0, 0.01), taps=7),
    ]
    hybrid, alone, fir = sers_of(replace(CHANNEL, drift=1e-5), receivers, 32, 16256)
    assert hybrid.mean() < 0.7 * fir.mean() < 0.1 * alone.mean()


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["rde", "dd_kabsch", "ls_dd_czegledi"])
def test_the_hybrid_finds_lock_around_other_kinds_of_tracker(inner):
    (sers,) = sers_of(CHANNEL, [receiver("pmd_hybrid", 19, tracker=inner, taps=7)], 16, 16256)
    assert np.median(sers) < 3e-3
