"""Mocks of oscilloscopes' files: preambles, scales, rates and the notation of numbers."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from savers import read_input, said
from torchpol import InputError
from torchpol.recordings import text
from torchpol.recordings.cells import number

CODES = np.random.default_rng(0).normal(0, 3000, (4, 200)).round()
GAINS, ZEROS = np.array([1e-4, 2e-4, 4e-4, 5e-5]), np.array([0.1, 0, -0.2, 0.3])
VOLTS = CODES * GAINS[:, None] + ZEROS[:, None]
TIMES = np.arange(200) / 80e9 - 1e-9


def field(real):
    return real[0::2] + 1j * real[1::2]


def table(header, *columns, delimiter=",", form="%.7g"):
    rows = np.vstack(columns).T
    np.savetxt("a.csv", rows, form, delimiter, header=header, comments="", encoding="utf-8")
    return read_input("a.csv")


@pytest.mark.parametrize(
    "header",
    [
        "Model,MSO\nRecord Length,200\nProbe,1,1,1,1\nVertical Scale,1,2,3,4\nTIME,CH1,CH2,CH3,CH4",
        "TIME,CH1,CH2,CH3,CH4\nProbe Attenuation,1,1,1,1",
        "x-axis,1,2,3,4\nsecond,Volt,Volt,Volt,Volt",
        "200\n4,1\n0,1,1,1,1\nt,a,b,c,d",
        "Points:,200,200,200,200\nXInc:,1.25e-11,1.25e-11,1.25e-11,1.25e-11\nData:",
        "Time,Channel A,Channel B,Channel C,Channel D\n(s),(V),(V),(V),(V)\n",
        "# 2024-05-01 12:00:00\n# time XI XQ YI YQ",
        "Time,Ampl,Ampl,Ampl,Ampl",
        "0,1,2,3,4",
        "1,2,3,4,5",
        "A report,,,,\n,,,,\nTime (s),a,b,c,d",
        "Time (s),a,b,c,d\n-,-,-,-,-",
        ",CH1,CH2,CH3,CH4\nScale,1,1,1,1\n,2,2,2,2\nTIME,,,,",
        "t1,CH1,CH2,CH3,CH4\nGain 1,1,1,1,1",
        "",
    ],
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_preamble_is_skipped_and_the_times_give_the_rate(header, delimiter):
    found = table(header.replace(",", delimiter), TIMES, VOLTS, delimiter=delimiter)
    assert found.received == pytest.approx(field(VOLTS), abs=1e-6)
    assert (found.sample_rate, found.warnings) == (pytest.approx(80e9), [])


@pytest.mark.parametrize(
    "header",
    [
        "XI,YI,XQ,YQ\nV,V,V,V",
        "XI,YI,XQ,YQ\n---,---,---,---\nfloat,float,float,float",
        "XI,YI,XQ,YQ\nfirst,second,third,fourth\nGain,1,1,1,1",
        "# XI YI XQ YQ",
        "XI (V),YI (V),XQ (V),YQ (V)",
        "Channel Name:,XI,YI,XQ,YQ\nData:",
    ],
)
def test_names_survive_the_rows_below_them(header):
    np.testing.assert_array_equal(table(header, CODES[[0, 2, 1, 3]]).received, field(CODES))


def test_settings_beside_the_numbers_are_read():
    beside = ['"Record Length",200,"Points"', '"Sample Interval",1.25e-11,s', *[",,"] * 198]
    for index, row in enumerate(CODES):
        lines = (f"{left},{t:.6e},{v}\n" for left, t, v in zip(beside, TIMES, row, strict=True))
        Path(f"C{index + 1}.csv").write_text("".join(lines))
    found = read_input("C3.csv", "C1.csv", "C2.csv", "C4.csv")
    np.testing.assert_array_equal(found.received, field(CODES))
    assert found.sample_rate == pytest.approx(80e9)
    header = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-9,1.25e-11"
    assert table(header, np.arange(200), CODES[:2]).sample_rate == pytest.approx(80e9)


def listed(values):
    return ",".join(map(str, values))


def save_groups():
    with h5py.File("a.h5", "w") as file:
        for k in range(4):
            group = file.create_group(f"Waveforms/Channel {k + 1}")
            group.attrs.update(XInc=1 / 80e9, XOrg=1.0, YInc=GAINS[k], YOrg=ZEROS[k], YDispRange=9)
            group[f"Channel {k + 1}Data"] = CODES[k].astype("i2")
    return read_input("a.h5")


def save_structs():
    own = [
        {"Data": CODES[k], "YInc": GAINS[k], "YOrg": ZEROS[k], "XInc": 1 / 80e9} for k in range(4)
    ]
    savemat("a.mat", {f"Channel_{k + 1}": own[k] for k in range(4)})
    return read_input("a.mat")


def save_arrays(**arrays):
    np.savez("a.npz", **arrays)
    return read_input("a.npz")


SCALED = {
    "attributes": save_groups,
    "structs": save_structs,
    "vectors": lambda: save_arrays(
        data=CODES.T + 128, ymult=GAINS, yoff=128, yzero=ZEROS, xincr=1 / 80e9
    ),
    "numbered": lambda: save_arrays(
        fs=80e9,
        **{f"ch{k}": CODES[k] for k in range(4)},
        **{f"vertical_gain{k}": GAINS[k] for k in range(4)},
        **{f"ch{k}_vertical_offset": -ZEROS[k] for k in range(4)},
    ),
    "preamble": lambda: table(
        f"YInc:,{listed(GAINS)}\nYOrg:,{listed(ZEROS)}\nt,a,b,c,d", TIMES, CODES
    ),
}


@pytest.mark.parametrize("kind", SCALED)
def test_codes_become_volts(kind):
    found = SCALED[kind]()
    assert found.received == pytest.approx(field(VOLTS), abs=1e-6)
    assert found.sample_rate == pytest.approx(80e9)
    assert "(0.0001, 0.0002, 0.0004, 5e-05)" in said(found)


def test_volts_are_not_scaled_again_and_a_missing_scale_is_refused():
    found = save_arrays(data=VOLTS, YInc=GAINS)
    assert found.received == pytest.approx(field(VOLTS), abs=1e-6)
    assert "YInc is not applied" in said(found)
    np.testing.assert_array_equal(save_arrays(data=CODES, edfa_gain=0).received, field(CODES))
    with pytest.raises(InputError, match="3 values for 4 channels"):
        save_arrays(data=CODES, YInc=GAINS[:3])
    with pytest.raises(InputError, match="ch2 has no usable"):
        save_arrays(ch1=CODES[0], ch2=CODES[1], ch1_yinc=0.1)


@pytest.mark.parametrize(
    "line",
    [
        "Sample Rate,8e10",
        "Sample rate: 80 GSa/s",
        "Sampling frequency [GHz],80",
        "Sample Rate,80,GS/s",
        "# fs = 80e9, baud = 32e9",
        "SamplePeriod_ps=12.5;",
        "Sample Interval;1,25E-11",
        '"Sample Rate","80,000,000,000"',
        "Sample Rate 80e9",
    ],
)
@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_preamble_gives_the_rate(line, delimiter):
    assert table(line, CODES, delimiter=delimiter).sample_rate == pytest.approx(80e9)


def test_variables_give_the_rates_but_not_the_transmitters():
    found = save_arrays(rx=CODES, Fs_GHz=80, fs_awg=92e9, SymbolRate=32e9)
    assert (found.sample_rate, found.symbol_rate) == (80e9, 32e9)
    assert table("Time (ns),a,b", TIMES * 1e9, CODES[:2]).sample_rate == pytest.approx(80e9)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"fs": 80}, "fs gives no sample rate: it has no unit"),
        ({"time_ticks": np.arange(200)}, "unit 'ticks' is unknown"),
        ({"fs": 40e9, "t": TIMES}, "40 GS/s (fs) and 80 GS/s (t)"),
        ({"t": TIMES + (TIMES > 0) * 1e-10}, "not evenly spaced"),
        ({"t": np.r_[np.nan, TIMES[1:]]}, "t does not rise"),
        ({"t": TIMES[1:]}, "t has 199 times for 200 samples"),
    ],
)
def test_a_doubtful_rate_is_not_used(arrays, cause):
    found = save_arrays(rx=CODES, **arrays)
    assert found.sample_rate is None
    assert cause in said(found)


def write(rows, spell, delimiter):
    lines = (delimiter.join(map(spell, row)) + "\n" for row in rows.T.tolist())
    Path("a.csv").write_text("".join(lines), encoding="utf-8")
    return read_input("a.csv")


@pytest.mark.parametrize("digits", [0, 3])
@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'.", "\u202f,"])
@pytest.mark.parametrize(("delimiter", "quote"), [("\t", ""), (";", ""), (",", '"')])
def test_thousands_are_told_from_decimals(digits, marks, delimiter, quote):
    values, spelling = (CODES * 1.001).round(digits), str.maketrans(",.", marks)
    found = write(values, lambda v: f"{quote}{v:,.{digits}f}{quote}".translate(spelling), delimiter)
    assert found.received == pytest.approx(field(values), rel=1e-6)


def test_the_notation_may_be_settled_late(monkeypatch):
    monkeypatch.setattr(text, "AT_ONCE", 50)
    values = np.c_[abs(CODES) + 1000, CODES]
    found = write(values, "{:,.0f}".format, "\t")
    np.testing.assert_array_equal(found.received, field(values))
    assert "is taken to separate thousands" in said(found)
    found = write(values[:, :200], "{:,.0f}".format, "\t")
    assert "is taken as a decimal comma" in said(found)


def test_commas_with_two_meanings_are_refused():
    with pytest.raises(InputError, match=r"line \d+"):
        write(CODES, "{:,.0f}".format, ",")


def test_a_column_of_decimal_commas_is_one_channel():
    for name, row in zip("IQ", VOLTS, strict=False):
        Path(f"{name}.csv").write_text("".join(f"{v:.5f}\n" for v in row).replace(".", ","))
    assert read_input("I.csv", "Q.csv").received == pytest.approx(field(VOLTS[:2]), abs=1e-5)


def test_lines_and_columns_of_text_are_reported():
    table("a,b,c,d", CODES)
    lines = Path("a.csv").read_text().splitlines()
    Path("a.csv").write_text("\n".join([*lines[:90], lines[0], *lines[90:], "end"]))
    np.testing.assert_array_equal((found := read_input("a.csv")).received, field(CODES))
    assert "2 line(s) of text" in said(found)
    for place in (3, 90):
        Path("a.csv").write_text("\n".join([*lines[:place], "N/A,N/A,N/A,N/A", *lines[place:]]))
        with pytest.raises(InputError, match=f"line {place + 1}: column 1 .* 'N/A'"):
            read_input("a.csv")
    Path("a.csv").write_text("\n".join(line + " V" for line in lines))
    with pytest.raises(InputError, match="Column 4 d V is not read: it holds text"):
        read_input("a.csv")


@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "about 12"])
def test_a_bad_first_cell_does_not_make_its_row_a_preamble(cell):
    with pytest.raises(InputError, match="line 2: column 1 should be a number"):
        table(f"a,b,c,d\n{cell},5,-7,9", CODES)


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_each_languages_complex_text_is_read(z):
    julia = f"{z.real:e} {'+-'[z.imag < 0]} {abs(z.imag):e}im"
    for cell in (str(z), f"({z.real},{z.imag})", julia, julia.replace("e", "f")):
        assert number(cell) == pytest.approx(z, rel=1e-6)
