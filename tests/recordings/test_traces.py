"""Mocks of polarimeters' exports."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import torchpol
from savers import FORMATS
from torchpol import InputError
from torchpol.core.stokes import stokes
from torchpol.recordings.traces import read_trace

AZIMUTH, ELLIPTICITY = np.linspace(-1.2, 1.5, 60), 0.6 * np.sin(np.linspace(0, 5, 60))
S = np.array([np.cos(2 * AZIMUTH), np.sin(2 * AZIMUTH), np.tan(2 * ELLIPTICITY)])
S *= np.cos(2 * ELLIPTICITY)
FIELD = np.array([np.sqrt((1 + S[0]) / 2), (S[1] + 1j * S[2]) / np.sqrt(2 + 2 * S[0])])
JONES = np.array([[FIELD[0], -FIELD[1].conj()], [FIELD[1], FIELD[0].conj()]])
T, ONE, POWER = np.arange(60) * 1e-3, np.ones(60), 3 + 2 * np.sin(np.arange(60))
DEGREES = np.degrees([AZIMUTH, ELLIPTICITY])
CODES = (S * 32767 + 32768).round()


def table(header, *columns):
    rows = np.vstack(columns).T
    np.savetxt("a.csv", rows, "%.8g", ",", header=header, comments="", encoding="utf-8")
    return Path("a.csv")


def vectors(path):
    return stokes(torchpol.measured_drift(path, 1000).jones[..., 0]).T


EXPORTS = {
    "Time,S1,S2,S3,DOP\ns,-,-,-,%": (T, S, 99 * ONE),
    "Time,S3,S1,S2\n[ms],,,": (T, S[[2, 0, 1]]),
    "# t S1 S2 S3 DOP": (T, S, ONE),
    "S1,S2,S3,S4": (POWER, POWER * S),
    "s1,s2,s3,s1_std,s2_std,s3_std": (S, abs(S) / 9),
    "I,Q,U,V": (POWER, POWER * S),
    "Sz,Sx,Sy": (S[[2, 0, 1]],),
    "Time,Azimuth [°],Ellipticity [°],DOP": (T, DEGREES, 99 * ONE),
    "Ellipticity,Azimuth,Power\nrad,rad,mW": (ELLIPTICITY, AZIMUTH, ONE),
    "azimuth,ellipticity,dop": (DEGREES, ONE),
    "Power-Split-Ratio,Phase Difference[deg]": ((1 + S[0]) / 2, np.angle(FIELD[1], True)),
    "Ex_re,Ey_re,Ex_im,Ey_im": (FIELD.real, FIELD.imag),
    "J11r,J21r,J12r,J22r,J11i,J21i,J12i,J22i": (
        *JONES.real.swapaxes(0, 1),
        *JONES.imag.swapaxes(0, 1),
    ),
    "ATE=16;\nSamplePeriod_ns=655360;": (T * 655360e3, 57327 * ONE, CODES),
    "s1,s2,s3": ((S * 8191 + 8192).round(),),
    "S0,S1,S2,S3": (57327 * ONE, CODES),
    "S1 to S3 and DOP": (S, 99 * ONE),
    "time then S1 to S3 and DOP": (T, S, 0.99 * ONE),
    "Unnamed: time and S0 to S3": (T, POWER, 0.97 * POWER * S),
    "Unnamed: a power in dBm before S1 to S3": (T, -POWER, S, 99 * ONE, POWER),
}


@pytest.mark.parametrize("header", EXPORTS)
def test_each_export_gives_the_same_vectors(header):
    assert vectors(table(header, *EXPORTS[header])) == pytest.approx(S, abs=2e-4)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    "arrays",
    [
        {"a": S},
        {"a": np.c_[POWER, (POWER * S).T]},
        {"S3": S[2], "S1": S[0], "S2": S[1], "time": T},
        {"a": FIELD.T},
        {"Ey": FIELD[1], "Ex": FIELD[0]},
        {"a": JONES.reshape(4, -1).T},
        dict(zip(["Jxx", "Jxy", "Jyx", "Jyy"], JONES.reshape(4, -1), strict=True)),
    ],
    ids=lambda arrays: " ".join(f"{name}{array.shape}" for name, array in arrays.items()),
)
def test_every_trace_works_in_every_format(arrays, kind):
    if kind == "npy" and len(arrays) > 1:  # one file: a structured array
        np.save("a.npy", np.rec.fromarrays(arrays.values(), names=list(arrays)))
        path = "a.npy"
    else:
        (path,) = FORMATS[kind](arrays)
    assert vectors(path) == pytest.approx(S, abs=1e-6)


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        ("S1,S2,DOP", (S[:2], ONE), "names only S1, S2"),
        ("Time,Power,DOP,Temperature", (T, S), "too few"),
        ("", (S[1:], 99 * ONE), "no three neighbouring"),
        ("", (T, S[:2]), "no three neighbouring"),
        ("", (T, DEGREES, 99 * ONE), "no three neighbouring"),
        ("", (T, AZIMUTH, ELLIPTICITY, ONE), "no three neighbouring"),
        ("", (S, S[::-1]), "could begin at column 1 or 4"),
        ("S1,S2,S3", (S[1:], 99 * ONE), "cannot be Stokes"),
        ("S0,S1,S2,S3", (ONE, 3 * S), "longer than S0"),
        ("S1,S2,S3", (S + 2.5,), "as with an offset"),
        ("azimuth,ellipticity", (AZIMUTH, ELLIPTICITY), "unit of azimuth is unknown"),
        ("azimuth_rad,ellipticity_rad", (DEGREES,), "which that angle cannot"),
    ],
)
def test_other_columns_are_not_taken_for_stokes_vectors(header, columns, cause):
    with pytest.raises(InputError, match=cause):
        vectors(table(header, *columns))


def test_a_guess_is_logged(caplog):
    vectors(np.c_[S.T, 99 * ONE])
    assert "columns 1 to 3 are taken as S1 to S3" in caplog.text


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("Time (usec),S1,S2,S3", 1e-6),
        ("Time [µs],S1,S2,S3", 1e-6),
        ("TIME_MS,S1,S2,S3", 1e-3),
        ("timeInNanoseconds,S1,S2,S3", 1e-9),
        ("t/min,S1,S2,S3", 60),
        ("Elapsed (h),S1,S2,S3", 3600),
        ("Time,S1,S2,S3\nmsec,,,", 1e-3),
        ("Time,S1,S2,S3\nms", 1e-3),
        ("Time,S1,S2,S3\nms,a.u.,a.u.,a.u.", 1e-3),
        ("Time unit: ps\nTime,S1,S2,S3", 1e-12),
        ("ms,S1,S2,S3", 1e-3),
        ("Time,S1,S2,S3", 1),
        ("Sample rate [kHz],2\nindex,S1,S2,S3", 0.5),
        ("SamplePeriod_ns=4000;", 4e-3),
    ],
)
def test_times_are_converted(header, seconds):
    trace = read_trace(table(header, T, S))
    assert (trace.times, trace.no_duration) == (pytest.approx(T * seconds, rel=1e-6, abs=1e-30), "")


def test_times_come_from_dates_and_from_attributes():
    rows = (f"2024-02-29 23:59:{t:02}.5,{a},{b},{c}\n" for t, (a, b, c) in enumerate(S.T))
    Path("a.csv").write_text("Date,S1,S2,S3\n" + "".join(rows))
    assert np.diff(read_trace(Path("a.csv")).times) == pytest.approx(1)
    with h5py.File("a.h5", "w") as file:
        file.update(stokes=S, time=T)
        file["time"].attrs["units"] = "us"
    assert read_trace(Path("a.h5")).times == pytest.approx(T * 1e-6, rel=1e-6, abs=1e-30)


@pytest.mark.parametrize(
    "header", ["Time (jiffies),S1,S2,S3", "time_ticks,S1,S2,S3", "Time,S1,S2,S3\nshakes,-,-,-"]
)
def test_an_unknown_unit_needs_a_duration(cli, header):
    table(header, T, S)
    error = cli("channel.measured.file=a.csv", status=2).err
    assert "unknown unit" in error
    assert "Give channel.measured.duration_s" in error
