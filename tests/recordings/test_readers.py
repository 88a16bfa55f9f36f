import pickle
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from torchpol import InputError
from torchpol.recordings import contents
from torchpol.recordings.symbols import Recording

WHOLE = np.random.default_rng(0).integers(-999, 999, (4, 100))
REAL = WHOLE / 8  # XI, XQ, YI, YQ
X = REAL[0::2] + 1j * REAL[1::2]


def read(name, *names):
    return Recording(Path(name)).pick(names, "--received").values


def save_hdf5(name, **datasets):
    with h5py.File(name, "w") as file:
        file.update(datasets)


def save_v73(name):
    values = np.rec.fromarrays([X.real.T, X.imag.T], names="real,imag")
    with h5py.File(name, "w", userblock_size=512) as file:
        file.create_dataset("signal", data=values).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.ones((99, 1), "u2")).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "wide.npy": lambda name: np.save(name, X),
    "tall.npy": lambda name: np.save(name, X.T.astype(">c8")),
    "real.npy": lambda name: np.save(name, REAL.T),
    "pair.npz": lambda name: np.savez(name, Ey=X[1], Ex=X[0], rate=28e9, time=np.arange(100)),
    "named.npz": lambda name: np.savez_compressed(name, tx=X[::-1], rx=X, notes={"a": 1}),
    "four.npz": lambda name: np.savez(name, XI=REAL[0], YI=REAL[2], XQ=REAL[1], YQ=REAL[3]),
    "columns.mat": lambda name: savemat(
        name, {"X_payload": X[0, :, None], "Y_payload": X[1, :, None]}
    ),
    "struct.mat": lambda name: savemat(name, {"run": {"data": X, "who": "x"}}, do_compression=True),
    "v73.mat": save_v73,
    "group.h5": lambda name: save_hdf5(name, **{"scope/field": X.T, "scope/rate": 1.0}),
    "misnamed.dat": lambda name: save_hdf5(name, field=X),
    "numpy.txt": lambda name: np.savetxt(name, X.T, header="x y"),
    "rows.csv": lambda name: np.savetxt(name, REAL, delimiter=","),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_container_gives_the_same_symbols(name):
    SAVERS[name](name)
    np.testing.assert_array_equal(read(name), X)


def test_integer_samples_do_not_overflow():
    np.save("a.npy", (WHOLE * 32).astype(np.int16))
    np.testing.assert_array_equal(read("a.npy"), X * 256)


def lines(delimiter=",", form="{}", columns=REAL):
    return "".join(delimiter.join(form.format(value) for value in row) + "\n" for row in columns.T)


def complex_lines(form, delimiter=","):
    return "".join(delimiter.join(form(value) for value in row) + "\n" for row in X.T)


INDEXED = np.vstack([np.arange(100), REAL])
TEXTS = {
    "clean": lines(),
    "header": "XI,XQ,YI,YQ\n" + lines(),
    "reordered": "re_x,re_y,im_x,im_y\n" + lines(columns=REAL[[0, 2, 1, 3]]),
    "titles and blanks": "Scope 3\nRate,28\n\n,,,\na,b,c,d\n"
    + lines().replace("\n", "\n\n")
    + "end\n",
    "decimal commas": "sep=;\nXI;XQ;YI;YQ\n" + lines(";").replace(".", ","),
    "quoted decimal commas": lines(";", '"{}"').replace(".", ",").replace(";", ","),
    "tabs": lines("\t", "{:.6E}").replace(".", ","),
    "spaces": lines("   ", "{:9.3f}"),
    "trailing delimiter": lines(", ").replace("\n", ",\r\n"),
    "negatives in brackets": re.sub(r"-([\d.]+)", r"(\1)", lines()),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", lines()),
    "old line ends": lines().replace("\n", "\r"),
    "index": "n,XI,XQ,YI,YQ\n" + lines(columns=INDEXED),
    "pandas": ",0,1,2,3\n" + lines(columns=INDEXED),
    "python complex": complex_lines(str),
    "matlab complex": complex_lines(lambda z: f"{z.real}{z.imag:+}i"),
    "spaced complex": complex_lines(
        lambda z: f"{z.real} {'-+'[int(z.imag >= 0)]} {abs(z.imag)}i", "  "
    ),
    "german complex": complex_lines(lambda z: f"{z.real}{z.imag:+}j".replace(".", ","), ";"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("kind", TEXTS)
def test_csv_as_people_save_it_gives_the_clean_files_symbols(kind, encoding):
    title = "Messung µ°\n" if encoding == "cp1252" else ""
    Path("a.csv").write_bytes((title + TEXTS[kind]).encode(encoding))
    np.testing.assert_array_equal(read("a.csv"), X)


def test_an_ambiguous_file_lists_what_it_holds_and_the_option():
    np.savez("a.npz", first=X, second=2 * X)
    with pytest.raises(InputError, match=r"first \(2, 100\) complex128; second .* --received NAME"):
        read("a.npz")
    np.testing.assert_array_equal(read("a.npz", "second"), 2 * X)
    with pytest.raises(InputError, match=r"has no third\. It holds: first"):
        read("a.npz", "third")


@pytest.mark.parametrize(
    "name", ["wide.npy", "pair.npz", "columns.mat", "struct.mat", "v73.mat", "group.h5"]
)
def test_a_truncated_file_is_called_so(name):
    SAVERS[name](name)
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: len(content) * 3 // 4])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("just\nwords\n", "no rows of numbers"),
        (lines() + "1.5,2", "line 101: column 3 .* truncated"),
        ("1,oops,3,4\n" + lines(), "line 1: column 2 .* 'oops'"),
        (lines() + "1,,3,4\n" + lines(), "line 101: column 2"),
        (lines() + "1,NaN,3,4\n", "1 NaN or infinite sample, the first at index 100"),
        (lines(columns=REAL[:, :20]), "at least 64"),
        (lines(columns=REAL * [[1], [1], [0], [0]]), "holds no signal"),
        (lines(columns=REAL[:3]), "does not hold just one signal"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_table_is_explained(text, message):
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read("a.csv")


class LeavesAFile:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_pickles_are_never_loaded():
    np.save("a.npy", np.array([LeavesAFile()]))
    np.savez("a.npz", x=np.array([LeavesAFile()]))
    Path("b.npy").write_bytes(pickle.dumps(LeavesAFile()))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(InputError, match="never loaded"):
            read(name)
    assert not Path("unpickled").exists()


def test_the_size_limit_counts_unpacked_bytes(monkeypatch):
    monkeypatch.setattr(contents, "MAX_BYTES", 20_000)
    np.save("a.npy", np.zeros(9000))
    np.savez_compressed("a.npz", x=np.zeros(9000))
    savemat("a.mat", {"x": np.zeros(9000)}, do_compression=True)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (2, 10**10), complex, chunks=(2, 100))
    for name in ("a.npy", "a.npz", "a.mat", "a.h5"):
        with pytest.raises(InputError, match="the limit is"):
            read(name)
