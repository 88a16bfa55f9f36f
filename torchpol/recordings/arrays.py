"""Reads the numeric arrays of a file, by name. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.text import read_table

MAX_BYTES = 2**30  # of a file, and of its arrays once unpacked
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", "")

Arrays = dict[str, np.ndarray]


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB. "
            "Save a part of it, or pass its array to torchpol.track."
        )


def _npy(path: Path) -> Arrays:
    return {path.stem: np.array(np.load(path, mmap_mode="r", allow_pickle=False))}


def _npz(path: Path) -> Arrays:
    with zipfile.ZipFile(path) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
    arrays = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError as error:
                if "pickle" not in str(error):  # settings saved beside the signal do no harm
                    raise
    return arrays


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _fields(f"{name}.{key}" if name else key, member)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for index, member in enumerate(value, 1):
            yield from _fields(f"{name}.{index}", member)
    elif isinstance(value, np.ndarray) and not name.startswith("__"):
        yield name, value


def _matlab(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat

    sizes = (
        math.prod(shape) * (8 if kind == "double" else 4 if kind == "single" else 1)
        for _, shape, kind in whosmat(path)
    )
    _check_size(path, sum(sizes))
    return dict(_fields("", loadmat(path, simplify_cells=True)))


def _hdf5(path: Path) -> Arrays:
    import h5py

    datasets = {}

    def visit(name: str, item: Any) -> None:
        # An external or a virtual dataset would read other files.
        if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if item.shape and not is_text and not name.startswith("#subsystem#"):
                datasets[name.replace("/", ".")] = item

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        _check_size(path, sum(dataset.nbytes for dataset in datasets.values()))
        # MATLAB stores its arrays with the axes reversed.
        return {
            name: d[()].T if "MATLAB_class" in d.attrs else d[()] for name, d in datasets.items()
        }


def _numeric(arrays: Arrays) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in arrays.items():
        names = array.dtype.names
        if names and {each.lower() for each in names} in (
            {"real", "imag"},
            {"re", "im"},
            {"r", "i"},
        ):
            imaginary, real = sorted(names, key=str.lower)
            yield name, np.squeeze(array[real] + 1j * array[imaginary])
        elif names:
            yield from _numeric({f"{name}.{field}": array[field] for field in names})
        elif array.dtype.kind in "iufc":
            yield name, np.squeeze(array)


def read_arrays(path: Path) -> Arrays:
    """The format follows from the content. A table's columns are its arrays."""
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
        )
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(HDF5_SIGNATURE) or head[512:].startswith(HDF5_SIGNATURE):
        kind, reader = "HDF5", _hdf5
    elif head.startswith(b"\x93NUMPY"):
        kind, reader = "NumPy", _npy
    elif head.startswith(b"PK\x03\x04") and path.suffix.lower() not in (".pt", ".pth", ".xlsx"):
        kind, reader = "NumPy archive", _npz
    elif head.startswith(b"MATLAB") and path.suffix.lower() not in TEXT_SUFFIXES[:-1]:
        kind, reader = "MATLAB", _matlab
    elif path.suffix.lower() in TEXT_SUFFIXES:
        kind, reader = "text", read_table
    else:
        raise InputError(
            f"{path} is damaged, or none of .npy, .npz, MATLAB v5 or v7.3, HDF5 and CSV. Pickles "
            "are never loaded."
        )
    try:
        arrays = dict(_numeric(reader(path)))
    except InputError:
        raise
    except Exception as error:  # each library has its own for a broken file
        if "Python objects" in str(error):
            raise InputError(f"{path} holds pickled objects, which are never loaded.") from error
        raise InputError(f"{path} is a truncated or damaged {kind} file ({error}).") from error
    if not arrays:
        raise InputError(f"{path} holds no array of numbers. Pickled objects are never loaded.")
    return arrays


def inventory(arrays: Arrays) -> str:
    entries = [f"{name} {array.shape} {array.dtype.name}" for name, array in arrays.items()]
    return "; ".join(entries[:40]) + (
        f"; and {len(entries) - 40} more" if len(entries) > 40 else ""
    )


def named(arrays: Arrays, names: Sequence[str], path: object) -> Arrays:
    for name in names:
        if name not in arrays:
            raise InputError(f"{path} has no {name}. It holds: {inventory(arrays)}.")
    return {name: arrays[name] for name in names}


def check_finite(values: np.ndarray, subject: str) -> None:
    """Time is the last axis."""
    bad = np.flatnonzero(~np.isfinite(values).all(tuple(range(values.ndim - 1))))
    if len(bad):
        raise InputError(
            f"{subject} has {len(bad):,} NaN or infinite sample{'s' * (len(bad) > 1)}, the first "
            f"at index {bad[0]:,}. Cut or mend them."
        )
