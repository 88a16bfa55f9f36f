"""Writes named arrays in each format that is read, and reads them as `track` does."""

from argparse import ArgumentParser
from pathlib import Path

import h5py
import numpy as np
from scipy.io import savemat

from torchpol.cli import track_input


def read_input(*arguments):
    parser = ArgumentParser()
    track_input.add_arguments(parser)
    return track_input.read_input(parser.parse_args([str(each) for each in arguments]))


def said(found):
    return "\n".join(found.facts + found.warnings)


def matlab_dataset(group, name, array):
    array = np.atleast_2d(array).T
    if np.iscomplexobj(array):
        array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
    dataset = group.create_dataset(name, data=array)
    dataset.attrs["MATLAB_class"] = np.bytes_("double")
    return dataset


def _npy(arrays):
    for name, array in arrays.items():
        np.save(f"{name}.npy", array)
    return [f"{name}.npy" for name in arrays]


def _npz(arrays):
    np.savez("a.npz", **arrays)
    return ["a.npz"]


def _v5(arrays):
    savemat("a.mat", arrays)
    return ["a.mat"]


def _v4(arrays):
    savemat("a.mat", arrays, format="4")
    return ["a.mat"]


def _v73(arrays):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for name, array in arrays.items():
            matlab_dataset(file, name, array)
    return ["a.mat"]


def _hdf5(arrays):
    with h5py.File("a.h5", "w") as file:
        file.update(arrays)
    return ["a.h5"]


def _spelled(row, form, delimiter):
    if np.iscomplexobj(row):
        return delimiter.join(form(z.real, z.imag) for z in row.tolist())
    return delimiter.join(map(str, row.tolist()))


def _text(form, delimiter, decimal="."):
    def save(arrays):
        table = next(iter(arrays.values())) if len(arrays) == 1 else np.c_[*arrays.values()]
        lines = [delimiter.join(arrays)] * (len(arrays) > 1)
        lines += [_spelled(row, form, delimiter) for row in table.reshape(len(table), -1)]
        Path("a.csv").write_text("\n".join(lines).replace(".", decimal) + "\n")
        return ["a.csv"]

    return save


def _octave(arrays):
    lines = ["# Created by Octave 8.4.0"]
    for name, array in arrays.items():
        array, kind = np.atleast_2d(array), "complex " * np.iscomplexobj(array)
        lines += [f"# name: {name}", f"# type: {kind}matrix", f"# rows: {len(array)}"]
        lines += [f"# columns: {array.shape[1]}"]
        lines += [" " + _spelled(row, "({},{})".format, " ") for row in array] + ["", ""]
    Path("a.mat").write_text("\n".join(lines))
    return ["a.mat"]


FORMATS = {
    "npy": _npy,
    "npz": _npz,
    "v4": _v4,
    "v5": _v5,
    "v7.3": _v73,
    "hdf5": _hdf5,
    "octave": _octave,
    "matlab text": _text("{}{:+}i".format, ","),
    "numpy text": _text("({}{:+}j)".format, " "),
    "julia text": _text(lambda a, b: f"{a} {'+-'[b < 0]} {abs(b)}im", "\t"),
    "pairs": _text("({},{})".format, " "),
    "decimal commas": _text("{}{:+}i".format, ";", ","),
}
