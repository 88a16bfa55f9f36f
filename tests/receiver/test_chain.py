"""`torchpol.receive` on simulated captures, against what the simulator was told."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import torchpol
from captures import Setup, capture, drawn, measured_snr_db, points_of
from support import theoretical_ser
from torchpol import InputError

PLAIN = Setup(seed=500, symbols=8000, dgd=0.2, offset=0.02, linewidth=2e-6)
HARD = Setup(
    seed=501, symbols=24_000, samples=1.37, snr_db=16, rolloff=0.05, offset=-0.09, clock_ppm=80,
    wander=0.1, dispersion=30_000, dgd=0.3, linewidth=3e-6, receiver_iq=(0.8, -4, 0.12),
    transmitter_iq=(1, 5, 0), lead="tone", bits=8,
)  # fmt: skip
RATES = {"sample_rate": 5, "symbol_rate": 2}
captured = cache(capture)


def loss_db(setup, result):
    return setup.snr_db - measured_snr_db(result.equalized, captured(setup)[1])


def test_it_finds_what_the_simulator_was_told():
    samples, _ = captured(HARD)
    result = torchpol.receive(samples, sample_rate=HARD.sample_rate)
    assert (result.locked, result.failures, result.found["modulation"]) == (True, [], "16qam")
    assert 0 < loss_db(HARD, result) < 0.4
    expected = {
        "first_sample": (samples.shape[1] / 10, 1200),
        "symbol_rate_hz": (32e9, 32e9 * 1e-4),
        "clock_ppm": (80, 25),  # the wander is part of it
        "rolloff": (0.05, 0.015),
        "carrier_offset_hz": (-0.09 * 32e9, 2e6),
        "dispersion_ps_nm": (30_000, 30),
        "receiver_gain_db": ([0.8, -0.8], 0.12),
        "receiver_phase_deg": ([-4, 4], 0.8),
        "receiver_skew": ([0.12, -0.12], 0.015),
        # |1 - g·exp(jφ)|² / |1 + g·exp(jφ)|²
        "transmitter_image_db": ([-22.8, -22.8], 1.2),
    }
    for key, (value, tolerance) in expected.items():
        assert result.found[key] == pytest.approx(value, abs=tolerance), key


def test_dgd_and_pdl_are_those_of_the_link():
    samples, _ = capture(replace(PLAIN, dgd=0, snr_db=25))
    late = np.exp(-2j * np.pi * np.fft.fftfreq(samples.shape[1]) * PLAIN.samples * 0.3)
    samples[1] = np.fft.ifft(np.fft.fft(samples[1]) * late) * 10 ** (-2 / 20)
    found = torchpol.receive(samples).found
    assert (found["dgd"], found["pdl_db"]) == (
        pytest.approx(0.3, abs=0.02),
        pytest.approx(2, abs=0.15),
    )


@pytest.mark.parametrize(
    "seed",
    [*range(500, 503), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(503, 530))],
)
def test_any_capture_in_the_ranges_locks_and_is_not_flattered(seed):
    setup = drawn(seed)
    result = torchpol.receive(captured(setup)[0])
    assert (result.locked, result.found["modulation"]) == (True, setup.modulation)
    assert -0.1 < loss_db(setup, result) < 0.7
    assert result.snr_db == pytest.approx(setup.snr_db - loss_db(setup, result), abs=0.12)


def test_a_short_record_is_not_flattered():
    """Here a fit that saw its own symbols would beat the truth."""
    setups = [Setup(seed=seed, symbols=1400, modulation="qpsk") for seed in range(510, 518)]
    losses = [loss_db(setup, torchpol.receive(captured(setup)[0])) for setup in setups]
    assert 0.05 < np.mean(losses) < 0.6


def test_sent_symbols_give_scores_near_theory_and_change_no_symbol():
    setup = replace(PLAIN, symbols=20_000, snr_db=15, period=4096)
    samples, pattern = captured(setup)
    result = torchpol.receive(samples, sent=3 * pattern[::-1].conj())
    assert np.array_equal(result.equalized, torchpol.receive(samples).equalized)
    assert result.snr_db == pytest.approx(measured_snr_db(result.equalized, pattern), abs=0.03)
    assert result.scores["ser"] == pytest.approx(theoretical_ser(4, result.snr_db), rel=0.12)
    assert result.scores["slips"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{"drift": 4e-6, "symbols": 20_000}, {"period": 255}, {"samples": 12}, {"rolloff": 1}],
    ids=str,
)
def test_it_copes_at_the_edges(changes):
    setup = replace(PLAIN, **changes)
    result = torchpol.receive(captured(setup)[0])
    assert result.locked
    assert loss_db(setup, result) < 0.7


@pytest.mark.parametrize(("period", "echo"), [(127, 0), (256, 0.3)])
def test_a_repeated_pattern_at_one_sample_a_symbol_is_no_capture(period, echo):
    random = np.random.default_rng(period)
    symbols = np.tile(random.choice(points_of("16qam"), (2, period)), 6000 // period)
    noise = random.normal(size=(*symbols.shape, 2)) @ [0.07, 0.07j]
    with pytest.raises(InputError, match="none was found"):
        torchpol.receive(symbols + echo * np.roll(symbols, 1, 1) + noise)


def test_y_may_be_a_delayed_x():
    setup = replace(PLAIN, polarizations=1, symbols=10_000)
    (row,), _ = captured(setup)
    result = torchpol.receive(np.array([[0.8, 0.6], [-0.6, 0.8]]) @ [row[500:], row[:-500]])
    assert result.locked
    assert 19.5 < result.snr_db < 20.1


def _one_signal_twice():
    (row,), _ = captured(replace(PLAIN, polarizations=1))
    return np.array([row[20:], row[:-20]])


def _with_a_gap():
    samples = captured(replace(PLAIN, symbols=20_000))[0].copy()
    samples[:, 5000:12_000] = captured(replace(PLAIN, dispersion=5000))[0][:, :7000]
    return samples


@pytest.mark.parametrize(
    ("samples", "options", "failure"),
    [
        (lambda: captured(replace(PLAIN, snr_db=9))[0], {}, "--modulation"),
        (lambda: captured(PLAIN)[0], {"modulation": "qpsk"}, "--modulation 16qam"),
        (lambda: captured(PLAIN)[0], {"modulation": "64qam"}, "--modulation 16qam"),
        (lambda: captured(replace(PLAIN, period=63))[0], RATES, "the pattern repeats"),
        (_one_signal_twice, {}, "--sent-file"),
        (_with_a_gap, {}, "Tracking"),
    ],
)
def test_no_lock_is_claimed_that_is_lacking(samples, options, failure):
    result = torchpol.receive(samples(), **options)
    assert not result.locked
    assert np.isnan([result.snr_db, result.gmi]).all()
    assert failure in " ".join(result.failures)


@pytest.mark.parametrize(
    ("options", "stage"),
    [
        ({"symbol_rate": 28e9}, "Symbol rate"),
        ({"dispersion": 9000}, "Dispersion"),
        ({"carrier_offset": -7e9}, "Carrier offset"),
    ],
)
def test_a_wrong_argument_is_named_and_overruled(options, stage):
    result = torchpol.receive(captured(PLAIN)[0], sample_rate=80e9, **options)
    assert result.locked
    assert [failure.split(":")[0] for failure in result.failures] == [stage]


def test_stated_values_settle_a_signal_whose_edges_show_nothing():
    setup = replace(PLAIN, rolloff=1e-6, dispersion=2000, offset=0)
    samples, _ = captured(setup)
    with pytest.raises(InputError, match="Give sample_rate and symbol_rate"):
        torchpol.receive(samples)
    result = torchpol.receive(samples, sample_rate=80e9, symbol_rate=32e9, dispersion=2000)
    assert result.locked
    assert result.failures[0].startswith("Clock")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.transpose, {}, "Transpose"),
        (np.real, {}, "must be complex"),
        (lambda x: x * [[1], [np.nan]], {}, "finite"),
        (lambda x: x[:, :2300], RATES, "The signal lasts"),
        (lambda x: np.exp(0.3j * np.arange(9000)), RATES, "none was found"),
        (np.copy, {"dispersion": 1360}, "needs --sample-rate"),
        (np.copy, {"sample_rate": 80, "symbol_rate": 32e9}, "samples a symbol"),
        (np.copy, {"sample_rate": -1}, "sample rate must be"),
        (np.copy, {"carrier_offset": 1e9}, "beyond half"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        torchpol.receive(change(captured(PLAIN)[0]), **options)
