"""`track` on raw captures."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from captures import Setup, capture, measured_snr_db
from support import read_rows

SETUP = Setup(
    seed=600, symbols=12_000, snr_db=19, offset=0.04, clock_ppm=-50, dispersion=1360, dgd=0.3,
    linewidth=2e-6, transmitter_iq=(1.5, 6, 0),
)  # fmt: skip
SAMPLES, PATTERN = capture(SETUP)


@pytest.fixture(autouse=True)
def coarse_figures(monkeypatch):
    monkeypatch.setattr("torchpol.report.style.SETTINGS", {"savefig.dpi": 30})


def results():
    return {row["tracker"]: row for row in read_rows("run/results.csv")}


def test_a_capture_needs_no_flags(cli):
    savemat("scope.mat", {"X": SAMPLES[0], "Y": SAMPLES[1], "fs": 80e9})
    output = cli("track", "scope.mat", "out=run").out
    page = Path("run/report.html").read_text(encoding="utf-8")
    for text in ("31.998", "Carrier offset: +1.2", "Dispersion: 1,3", "Format: 16qam, found."):
        assert text in output
        assert text in page
    assert page.count("data:image/png") == 2
    saved, (row,) = np.load("run/blind.npz"), results().values()
    assert (
        saved["equalized"].shape == saved["decisions"].shape == (2, pytest.approx(12_000, abs=60))
    )
    assert float(row["snr_db"]) == pytest.approx(
        measured_snr_db(saved["equalized"], PATTERN), abs=0.05
    )
    assert (row["locked"], row["knew"]) == ("True", "nothing (blind)")


def test_a_memoryless_tracker_follows_the_equalizer_and_loses_the_image(cli, monkeypatch):
    monkeypatch.setattr("torchpol.recordings.tracker_run.PIECE_SYMBOLS", 5000)
    np.savez("a.npz", rx=SAMPLES, tx=PATTERN)
    cli("track", "a.npz", "--trackers", "sw_ls", "out=run")
    row = results()["sw_ls"]
    # With the image of -20 dB left in, it would be under 16.5 dB.
    assert 17.7 < float(row["snr_db"]) < 19
    assert (row["knew"], float(row["locked_share"])) == ("pilots", 1)
    assert (np.diff(np.load("run/sw_ls.npz")["channel_symbols"]) == 1).all()


@pytest.mark.parametrize("samples", [2.5, 1])
def test_one_polarization_is_taken(cli, samples):
    received, sent = capture(replace(SETUP, polarizations=1, modulation="32qam", snr_db=21))
    if samples == 1:
        noise = np.random.default_rng(0).normal(size=(*sent.shape, 2)) @ [1, 1j]
        received = (sent + noise * (10**-2.1 / 2) ** 0.5) * np.exp(0.3j)
    np.savez("a.npz", rx=received, tx=sent)
    cli("track", "a.npz", "out=run")
    assert 20.4 < float(results()["blind"]["snr_db"]) < 21.1
    assert float(results()["blind"]["ber"]) < 1e-3
    assert "one polarization" in cli("track", "a.npz", "--trackers", "rde", status=2).err


def test_one_polarization_on_two_channels_is_combined(cli):
    received, sent = capture(replace(SETUP, polarizations=1, snr_db=40))
    noise = np.random.default_rng(0).normal(size=(2, received.size, 2)) @ [1, 1j]
    np.savez("a.npz", rx=[[0.6], [0.8j]] * received + noise * (2.5 * 10**-1.8 / 2) ** 0.5, tx=sent)
    assert "X and Y were combined" in cli("track", "a.npz", "out=run").out
    assert 17.5 < float(results()["blind"]["snr_db"]) < 18.1


def test_a_failed_stage_is_named_with_its_flag(cli):
    np.save("a.npy", SAMPLES)
    output = cli("track", "a.npy", "--modulation", "32qam", "out=run").out
    assert "there is with --modulation 16qam" in output
    assert (results()["blind"]["locked"], results()["blind"]["snr_db"]) == ("False", "")


@pytest.mark.parametrize(
    ("options", "message"),
    [("--trackers fir_cma", "needs a raw capture"), ("--rolloff 0.1", "is for a raw capture")],
)
def test_symbols_are_refused_what_needs_samples(cli, options, message):
    np.save("a.npy", PATTERN)
    assert message in cli("track", "a.npy", *options.split(), status=2).err


def test_a_long_record_shows_its_progress(cli, monkeypatch):
    monkeypatch.setattr("torchpol.cli.track.LONG_RECORD", 1000)
    np.save("a.npy", SAMPLES)
    assert "matched filter   0%" in cli("track", "a.npy").err


@pytest.mark.slow
def test_sent_symbols_carry_a_receiver_through_fast_drift(cli, monkeypatch):
    monkeypatch.setattr("torchpol.recordings.tracker_run.PIECE_SYMBOLS", 15_000)
    samples, sent = capture(
        replace(SETUP, symbols=40_000, snr_db=20, drift=2e-5, transmitter_iq=(0, 0, 0))
    )
    np.savez("a.npz", rx=samples, tx=sent)
    cli("track", "a.npz", "out=run")
    row = results()["pmd_smoother"]
    assert (float(row["ber"]) < 1e-3, float(row["snr_db"]) < 20) == (True, True)
    assert row["knew"] == "pilots and 2048 training symbols"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fir_ddlms", "fir_rde", "pmd_hybrid"])
def test_the_receivers_for_pmd_take_a_capture(cli, name):
    samples, sent = capture(replace(SETUP, symbols=40_000, transmitter_iq=(0, 0, 0)))
    np.savez("a.npz", rx=samples, tx=sent)
    cli("track", "a.npz", "--trackers", name, "out=run")
    assert 17.5 < float(results()[name]["snr_db"]) < 19
