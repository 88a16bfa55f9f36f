from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample

import torchpol
from support import read_rows, theoretical_ser
from torchpol import Channel
from torchpol.recordings.alignment import align, resolve_ambiguity


def record(snr_db=16.5, symbols=12_000, **options):
    signal = torchpol.simulate(
        Channel(1e-7), snr_db=snr_db, symbols=symbols, **{"blind": True} | options
    )
    return signal.received[0].numpy(), signal.sent[0].numpy()


RECEIVED, SENT = record()


@pytest.fixture(autouse=True)
def coarse_figures(monkeypatch):
    monkeypatch.setattr("torchpol.report.style.SETTINGS", {"savefig.dpi": 30})


def results(folder="run"):
    return {row["tracker"]: row for row in read_rows(f"{folder}/results.csv")}


@given(st.integers(-3000, 3000), st.sampled_from([0, 0, 77]), st.booleans(), st.booleans())
def test_delays_and_conjugation_are_found(delay, skew, mirror_x, mirror_y):
    flags, delays = (mirror_x, mirror_y), (delay, delay + skew)
    rows = [
        np.roll(row.conj() if flag else row, -shift)
        for row, flag, shift in zip(SENT, flags, delays, strict=True)
    ]
    found = align(RECEIVED, np.array(rows))
    assert (found.delays, found.conjugated) == (delays, flags)
    assert np.nanmax(abs(found.sent - SENT)) == 0


def test_a_repeating_pattern_covers_the_record_and_an_excerpt_does_not():
    pattern = SENT[:, :2048]
    assert np.isfinite(align(np.tile(pattern, 5)[:, 700:], pattern).sent).all()
    assert np.isfinite(align(RECEIVED, SENT[:, 500:4500]).sent).sum() == 2 * 4000


@pytest.mark.parametrize(("is_swapped", "turns"), [(False, (0, 3)), (True, (1, 2))])
def test_swap_and_rotation_are_found(is_swapped, turns):
    outputs = SENT * 1j ** np.array(turns)[:, None]
    assert resolve_ambiguity(outputs[::-1] if is_swapped else outputs, SENT) == (is_swapped, turns)


def test_with_the_sent_symbols_it_gives_error_rates_near_theory(cli):
    np.savez("a.npz", rx=RECEIVED[::-1, 300:].conj() * 1j, tx=SENT * 10**0.5)
    output = cli("track", "a.npz", "out=run").out
    assert "Delay: -300 symbols. Conjugated: X and Y." in output
    assert list(results()) == ["smoother", "sw_ls", "sw_kabsch"]
    for row in results().values():
        assert 0.7 < float(row["ser"]) / theoretical_ser(4, 16.5) < 1.9
        assert float(row["ber"]) == pytest.approx(float(row["ser"]) / 8, rel=0.1)
    saved = np.load("run/smoother.npz")
    assert saved["equalized"].shape == saved["decisions"].shape == (2, 11_700)
    assert saved["channel"].shape == (len(saved["channel_symbols"]), 2, 2)
    assert Path("run/report.html").read_text(encoding="utf-8").count("data:image/png") == 3
    assert "already holds" in cli("track", "a.npz", "out=run", status=2).err


def test_scale_and_a_converters_offset_do_not_matter(cli):
    real = np.stack([RECEIVED.real, RECEIVED.imag], axis=1).reshape(4, -1)
    forms = {
        "tiny": RECEIVED * 1e-6,
        "large": RECEIVED * 1e3,
        "adc": (real * 9000 + 32768).astype("u2"),
    }
    np.save("sent.npy", SENT)
    for name, values in forms.items():
        np.save(f"{name}.npy", values)
        cli("track", f"{name}.npy", "--sent-file", "sent.npy", "trackers=[sw_ls]", "--out", name)
    tiny, large, adc = (int(results(name)["sw_ls"]["errors"]) for name in forms)
    assert tiny == large == pytest.approx(adc, rel=0.1)


def test_known_pilots_are_found_without_the_payload(cli):
    received, sent = record(snr_db=24, blind=False)
    np.save("a.npy", received[:, 400:])
    np.save("pilots.npy", sent[:, :16])
    cli("track", "a.npy", "--pilot-file", "pilots.npy", "--trackers", "smoother", "--out", "run")
    assert abs(np.load("run/smoother.npz")["decisions"][:, 616:] - sent[:, 1016:]).max() < 1e-3
    assert results()["smoother"]["locked"] == "True"


@pytest.mark.parametrize(("modulation", "snr_db"), [("qpsk", 9), ("16qam", 16), ("64qam", 26)])
def test_lock_is_recognized_without_the_sent_symbols(cli, modulation, snr_db):
    np.save("a.npy", record(snr_db, 30_000, modulation=modulation)[0])
    assert (
        "did not lock"
        not in cli("track", "a.npy", "--modulation", modulation, "trackers=[rde]").out
    )


NOISE = np.random.default_rng(0).normal(size=(2, 12_000, 2)) @ [1, 1j]
HOPELESS = {
    "Oversampling": resample(RECEIVED, 24_000, axis=1),
    "frequency offset of about +0.03": RECEIVED * np.exp(2j * np.pi * 0.0301 * np.arange(12_000)),
    "it locks with --modulation qpsk": record(25, modulation="qpsk")[0],
    "Possible: oversampling; a frequency offset; a format": NOISE,
}


@pytest.mark.parametrize("cause", HOPELESS)
def test_it_says_when_and_why_there_is_no_lock(cli, cause):
    np.save("a.npy", HOPELESS[cause])
    output = cli("track", "a.npy", "out=run").out
    assert "sw_kabsch, rde did not lock" in output
    assert cause in output
    assert cause in Path("run/report.html").read_text(encoding="utf-8")


def test_the_wrong_sent_symbols_give_no_error_rate(cli):
    np.savez("a.npz", rx=RECEIVED, tx=record(seed=5)[1])
    assert "match the received ones at no delay" in cli("track", "a.npz", "out=run").out
    assert "ser" not in results()["sw_kabsch"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--trackers sw_ls", "needs pilots"),
        ("--trackers known_ml", "needs the true channel"),
        ("--trackers sw_kabsch --step-size 0.1", "takes --step-size"),
        ("--warmup 99999", "--warmup must be"),
        ("--modulation 8psk", "invalid choice"),
    ],
)
def test_bad_options_are_named(cli, options, message):
    np.save("a.npy", RECEIVED)
    assert message in cli("track", "a.npy", *options.split(), status=2).err
