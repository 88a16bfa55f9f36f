"""Every layout in every format, and which channel is which."""

import itertools
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from savers import FORMATS, matlab_dataset, read_input, said
from torchpol import InputError


def signal(length):
    real = np.random.default_rng(0).integers(-9999, 9999, (4, length)) / 8
    return real, real[0::2] + 1j * real[1::2]


REAL, X = signal(400)
SENT = np.sign(X.real) + 1j * np.sign(X.imag)
LAYOUTS = {
    "(2, K)": lambda real, x: {"a": x},
    "(K, 2)": lambda real, x: {"a": x.T},
    "two vectors": lambda real, x: {"Y": x[1], "X": x[0]},
    "four vectors": lambda real, x: {"XI": real[0], "YI": real[2], "XQ": real[1], "YQ": real[3]},
    "(4, K)": lambda real, x: {"a": real},
    "(K, 4)": lambda real, x: {"a": real.T},
    "(K, 4) codes": lambda real, x: {"a": (8 * real.T).astype("i2")},
    "(K, 5) with an index": lambda real, x: {"a": np.c_[np.arange(x.shape[1]), real.T]},
    "one vector": lambda real, x: {"a": x[0]},
    "one I and Q": lambda real, x: {"Q": real[1], "I": real[0]},
    "one (2, K)": lambda real, x: {"a": real[:2]},
}


# The longer has several batches of lines or cells, and lines beyond a CSV field's usual limit.
@pytest.mark.parametrize("length", [100, pytest.param(45_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_works_in_every_format(layout, kind, length):
    real, x = signal(length)
    found = read_input(*FORMATS[kind](LAYOUTS[layout](real, x)))
    expected = x[:1] if layout.startswith("one") else x * (8 if "codes" in layout else 1)
    np.testing.assert_array_equal(found.received, expected)
    assert ("one polarization" in said(found)) == layout.startswith("one")
    assert not found.warnings


@pytest.mark.parametrize("kind", ["matlab text", "julia text"])
def test_a_long_line_is_read(kind):
    x = signal(21_000)[1]
    np.testing.assert_array_equal(read_input(*FORMATS[kind]({"a": x})).received, x)


@pytest.mark.parametrize(
    "names",
    [
        "XI XQ YI YQ",
        "Ix Qx Iy Qy",
        "IH QH IV QV",
        "xr xi yr yi",
        "Rx Ix Ry Iy",
        "I1 Q1 I2 Q2",
        "re_x im_x re_y im_y",
        "sigxi sigxq sigyi sigyq",
        "rxXI rxXQ rxYI rxYQ",
        "pol0_real pol0_imag pol1_real pol1_imag",
        "TE_inphase TE_quadrature TM_inphase TM_quadrature",
        "ch4_XI ch2_XQ ch3_YI ch1_YQ",
        "ch1_I ch2_Q ch3_I ch4_Q",
        "X1 X2 Y1 Y2",
        "ch8 ch9 ch10 ch11",
        "Ex Ey",
        "Rx Ry",
        "rx_h rx_v",
        "polA polB",
        "horizontal vertical",
    ],
)
def test_names_decide_in_any_order(names):
    named = list(zip(names.split(), REAL if names.count(" ") == 3 else X, strict=True))
    for order in [*list(itertools.permutations(named))[::5], named[::-1]]:
        np.savez("a.npz", **dict(order))
        np.testing.assert_array_equal(read_input("a.npz").received, X)


@pytest.mark.parametrize(
    "arrays",
    [
        {"Q": X.imag, "I": X.real},
        {"rx_imag": X.imag.T, "rx_real": X.real.T},
        {"Y": REAL[2:].T, "X": REAL[:2].T},
        {"XI": REAL[0], "trigger": REAL[0], "XQ": REAL[1], "YI": REAL[2], "YQ": REAL[3]},
        {"a": np.stack([X.real, X.imag], -1)},
        {"X": X[0], "Y": X[1], "taps": X[0, :21], "window": REAL[0]},
    ],
    ids=lambda arrays: " ".join(arrays),
)
def test_shapes_decide(arrays):
    np.savez("a.npz", **arrays)
    np.testing.assert_array_equal(read_input("a.npz").received, X)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"XI": REAL[0], "YI": REAL[2]}, "two polarizations, each without"),
        ({"XI": REAL[0], "XQ": REAL[1], "YI": REAL[2], "XI2": REAL[3]}, "one I and one Q"),
        ({"I": X[0], "Q": X[1]}, "they are complex"),
        ({"mag": REAL[0], "phase": REAL[1]}, "a magnitude and a phase"),
        ({"before": X[0], "after": X[1]}, "do not tell that they belong"),
        ({"a": REAL[:2], "b": REAL[2:]}, "I and Q, or X and Y"),
        ({"x": SENT[0], "y": X[0]}, "x takes only 4 values"),
        ({"X": X[0], "Y": X[1, 1:]}, "lengths differ"),
        ({"X": X[0], "Y": X[1, :30]}, "lengths differ"),
        ({"a": X * 1e-60}, "too small"),
        ({"X": X[0], "Y": REAL[2]}, "some are real"),
        ({"rx": np.stack([X, X, X]), "tx": SENT}, r"rx has the shape \(3, 2, 400\)"),
        ({"rx": REAL[:3], "tx": SENT}, "3 real channel"),
    ],
    ids=lambda each: " ".join(each) if isinstance(each, dict) else "",
)
def test_what_does_not_belong_together_is_refused(arrays, cause):
    np.savez("a.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_input("a.npz")


def test_an_order_that_is_guessed_or_contrary_is_said():
    np.savez("a.npz", **dict(zip(["c1", "c2", "c3", "c4"], REAL, strict=True)))
    assert "By their order, c1, c2, c3, c4 are taken as XI, XQ, YI, YQ" in said(read_input("a.npz"))
    np.savez("a.npz", X=X[0], Y=X[1])
    found = read_input("a.npz", "--received", "Y", "X")
    np.testing.assert_array_equal(found.received, X[::-1])
    assert "though the names say X Y" in said(found)


def test_rx_and_tx_of_one_polarization_are_no_pair():
    np.savez("a.npz", rx=X[0], tx=SENT[0])
    found = read_input("a.npz")
    np.testing.assert_array_equal([found.received, found.sent], [X[:1], SENT[:1]])


def test_the_sent_symbols_fit_the_polarizations_or_the_reason_is_given():
    np.savez("a.npz", rx=X, tx=SENT[0])
    np.testing.assert_array_equal((found := read_input("a.npz")).sent, SENT[[0, 0]])
    assert "taken for both" in said(found)
    np.savez("a.npz", rx=X[1], tx=SENT)
    assert "tx is not used. The sent symbols have two pol" in said(read_input("a.npz"))
    np.testing.assert_array_equal(read_input("a.npz", "--sent", "tx.2").sent, SENT[1:])


@pytest.mark.parametrize(
    "flags",
    ["--sent s/*.csv", "--sent s", "--sent-file s/*.csv", "--sent s/Y_re.csv s/X_*.csv s/Y_im.csv"],
)
def test_sent_symbols_come_from_several_files(flags):
    np.save("a.npy", X)
    Path("s").mkdir()
    for name, row in zip("XY", SENT, strict=True):
        np.savetxt(f"s/{name}_re.csv", row.real, "%d")
        np.savetxt(f"s/{name}_im.csv", row.imag, "%d")
    np.testing.assert_array_equal(read_input("a.npy", *flags.split()).sent, SENT)


def test_bits_and_waveforms_are_not_the_sent_symbols():
    for others in ({"tx": SENT, "tx_bits": np.ones(9000)}, {"tx_wave": X, "tx_symbols": SENT}):
        np.savez("a.npz", rx=X, **others)
        np.testing.assert_array_equal(read_input("a.npz").sent, SENT)


@pytest.mark.parametrize("count", [3, 4, 16])
@pytest.mark.parametrize("kind", ["npy", "v5", "matlab text"])
def test_a_few_pilots_are_read(kind, count):
    np.save("rx.npy", X)
    (path,) = FORMATS[kind]({"a": SENT[:, :count]})
    np.testing.assert_array_equal(
        read_input("rx.npy", "--pilot-file", path).pilots, SENT[:, :count]
    )


def test_the_file_may_follow_the_sent_file():
    np.save("a.npy", X)
    np.save("b.npy", SENT)
    found = read_input("--sent-file", "b.npy", "a.npy")
    np.testing.assert_array_equal([found.received, found.sent], [X, SENT])


def test_cells_and_struct_arrays_have_the_same_names_in_v5_and_v73():
    cell = np.empty(2, object)
    cell[:] = list(X)
    runs = np.rec.fromarrays([cell], names="field")
    savemat("5.mat", {"rx": cell, "runs": runs})
    with h5py.File("73.mat", "w", userblock_size=512) as file:
        for name in ("rx", "runs/field"):
            members = [[matlab_dataset(file, f"#refs#/{name[1]}{i}", X[i]).ref] for i in (0, 1)]
            file.create_dataset(name, data=members, dtype=h5py.ref_dtype)
        file["rx"].attrs["MATLAB_class"] = np.bytes_("cell")
        file["runs"].attrs["MATLAB_class"] = np.bytes_("struct")
    for name in ("5.mat", "73.mat"):
        np.testing.assert_array_equal((found := read_input(name)).received, X)
        assert "Received: rx.1, rx.2 of" in said(found)
        assert f"Not used of {name}: runs.1.field (400,)" in said(found)
        np.testing.assert_array_equal(read_input(name, "--received", "runs").received, X)


def test_octaves_structs_cells_and_integers_keep_their_names():
    def vector(row):
        head = "# name: <cell-element>\n# type: int16 matrix\n# ndims: 2\n 1 400\n"
        return head + "".join(f"  {value:.0f}\n" for value in row) + "\n\n"

    Path("a.txt").write_text(
        "# name: run\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
        "# name: rx\n# type: cell\n# rows: 1\n# columns: 4\n" + "".join(map(vector, 8 * REAL))
        + "# name: fs\n# type: scalar\n80000000000\n\n"
        "# name: who\n# type: string\n# elements: 1\n# length: 2\nme\n"
    )  # fmt: skip
    found = read_input("a.txt")
    np.testing.assert_array_equal(found.received, 8 * X)
    assert (found.sample_rate, "run.rx.4" in said(found)) == (80e9, True)


@pytest.mark.parametrize("dtype", ["int16", ">i2", "float32", "float64", "complex64"])
@pytest.mark.parametrize("name", ["a.bin", "a.dat"])
def test_raw_binary_is_read_given_its_type(dtype, name):
    content = (8 * (X if "complex" in dtype else REAL)).T.astype(dtype).tobytes()
    Path(name).write_bytes(content)
    np.testing.assert_array_equal(read_input(name, "--dtype", dtype).received, 8 * X)
    with pytest.raises(InputError, match="--dtype int16"):
        read_input(name)
    Path(name).write_bytes(b"#18" + content)
    with pytest.raises(InputError, match="no whole number of"):
        read_input(name, "--dtype", dtype)
    found = read_input(name, "--dtype", dtype, "--header-bytes", 3)
    np.testing.assert_array_equal(found.received, 8 * X)


def test_raw_channels_may_have_a_file_each():
    codes = (REAL / 40 + 80).astype("u1")  # as bytes, these are letters and digits
    for index, row in enumerate(codes):
        row.tofile(f"ch{index}.bin")
    found = read_input("ch*.bin", "--dtype", "uint8")
    np.testing.assert_array_equal(found.received, codes[0::2] + 1j * codes[1::2])


@pytest.mark.parametrize(
    ("arrays", "flags", "note"),
    [
        ({"tx": REAL[:3]}, "", "sent symbols are not used. Of tx"),
        ({"tx": SENT * np.nan}, "", "400 NaN"),
        ({"meta": {"fs": 1}}, "", "meta is not read: pickled"),
        ({"symbols": SENT}, "", "Not used of a.npz: symbols (2, 400)"),
        ({}, "--sent-file a.npz", "are the received samples"),
        ({}, "--dtype int8", "--dtype is not used"),
        ({}, "--sent none --sent-file b.npy", "--sent-file is not used"),
    ],
)
def test_what_is_dropped_is_said(arrays, flags, note):
    np.savez("a.npz", rx=X, **arrays)
    assert note in said(read_input("a.npz", *flags.split()))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--channels 2", "Give --dtype too"),
        ("--dtype float", "no type of a stated size"),
        ("--dtype int17", "no type of a stated size"),
        ("--sent missing.csv", "There is no file missing.csv"),
        ("--sent a.npz missing.csv", "There is no file missing.csv"),
        ("--received rx.1 rx.1", "named twice"),
        ("--received meta", "meta is not read: pickled"),
    ],
)
def test_a_flag_that_does_not_fit_is_explained(flags, message):
    np.savez("a.npz", rx=X, meta={"fs": 1})
    with pytest.raises(InputError, match=message):
        read_input("a.npz", *flags.split())
