from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import torchpol
from support import ENGINES, SMALL, read_rows
from torchpol import Channel, InputError
from torchpol.core.stokes import pdl_db, step_angles, stokes

ANGLES = np.linspace(0, 7, 21)
TRACE = np.stack([np.cos(ANGLES), 0.6 * np.sin(ANGLES), 0.8 * np.sin(ANGLES)], axis=1)
EXPORT = (
    "\ufeffDevice : ;Polarimeter\r\nRate [Hz] : ;100\r\n\r\n"
    "Time[date hh:mm:ss] ; Elapsed Time [hh:mm:ss:ms]; Normalized s 1 ; Normalized s 2 ; "
    "Normalized s 3 ; DOP[%] ; Warning\r\n"
    "2020-01-01 10:00:00.00;0.00:00:59:900;1.00;0.00;0.00;99.1;\r\n"
    "2020-01-01 10:00:00.10;0.00:01:00:000;0.00;1.00;0.00;99.2;\r\n"
    "2020-01-01 10:00:00.40;0.00:01:00:300;0.00;0.00;-1.00;99.0;Low power\r\n"
)


def steering(measured, symbols, engine="fused"):
    """What the measured drift adds to the channel."""
    driven, still = (
        torchpol.simulate(
            Channel(segments=1, measured=each), symbols=symbols, engine=engine
        ).channel[0]
        for each in (measured, None)
    )
    return (driven @ still.inverse()).numpy()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("trace", [TRACE, 5 * TRACE.T, np.c_[np.ones(21), TRACE]])
def test_the_sop_passes_through_a_stokes_trace_at_a_steady_pace(trace, engine):
    vectors = stokes(steering(torchpol.measured_drift(trace, 2000), 2001, engine)[..., 0])
    assert vectors[::100] == pytest.approx(TRACE, abs=1e-5)
    assert step_angles(vectors) == pytest.approx(7 / 2000, rel=0.01)


def test_a_jones_sequence_keeps_its_rotation_and_its_pdl():
    jones = [expm(angle * np.array([[0.3j, 1], [-1, -0.3j]])) @ np.diag([2, 1]) for angle in ANGLES]
    found = steering(torchpol.measured_drift(jones, 200), 201)
    assert found[::10] == pytest.approx(np.array(jones) / 2.5**0.5, abs=1e-5)
    assert pdl_db(found) == pytest.approx(20 * np.log10(2), abs=1e-3)


def test_a_polarimeters_export_keeps_its_uneven_times(tmp_path):
    (tmp_path / "a.csv").write_text(EXPORT, encoding="utf-8")
    measured = torchpol.measured_drift(tmp_path / "a.csv", 400)
    assert measured.times == pytest.approx([0, 100, 400])
    assert stokes(measured.jones[..., 0]) == pytest.approx(np.diag([1, 1, -1]))


@pytest.mark.parametrize(
    ("trace", "times", "message"),
    [
        (TRACE[:, :2], None, "A trace is"),
        (TRACE * [1, 1, np.nan], None, "NaN"),
        (0 * TRACE, None, "no direction"),
        (TRACE, ANGLES[::-1], "numbers that rise"),
        (np.ones((5, 2, 2)), None, "singular"),
    ],
)
def test_a_bad_trace_is_explained(trace, times, message):
    with pytest.raises(InputError, match=message):
        torchpol.measured_drift(trace, 100, times)


def test_a_faster_replay_of_a_trace_is_harder_and_the_store_keeps_it(cli):
    np.save("a.npy", np.tile(TRACE[:18], (10, 1)))
    settings = ["channel.measured.file=a.npy", "trackers=[ls_sw_kabsch]", *SMALL]
    assert "has no times" in cli(*settings, status=2).err
    assert "lower symbols" in cli(*settings, "channel.measured.duration_s=1e-8", status=2).err
    cli("-m", *settings, "channel.measured.duration_s=1e-4,7.3e-8", "out=run")
    slow, fast = read_rows("run/results.csv")
    assert float(slow["ser"]) < 0.01 < float(fast["ser"])
    Path("a.npy").unlink()
    cli("replay", "run", "--point", fast["point"], "--out", "replayed")
    assert read_rows("replayed/results.csv")[0]["ser"] == fast["ser_worst"]
