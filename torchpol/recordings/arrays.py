"""Reads the numeric arrays of files, by name. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabOpaque

from torchpol.core.errors import InputError
from torchpol.recordings import octave
from torchpol.recordings.contents import Contents, check_size
from torchpol.recordings.hdf5 import read_hdf5
from torchpol.recordings.text import is_text, read_table

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
RAW = "raw binary"


class RawLayout(NamedTuple):
    """Samples without a description, one of each channel in turn."""

    dtype: np.dtype
    channels: int
    header_bytes: int = 0


def _raw(path: Path, layout: RawLayout) -> Contents:
    dtype, channels, skipped = layout
    size, step = path.stat().st_size - skipped, dtype.itemsize * channels
    if size <= 0 or size % step:
        raise InputError(
            f"{path} has {max(size, 0):,} bytes of samples, which is no whole number of {channels} "
            f"channels of {dtype.name}. Check --dtype, --channels and --header-bytes."
        )
    table = np.memmap(path, dtype, "r", skipped, (size // step, channels))
    order = "big" if dtype.str[0] == ">" else "little"
    return Contents(
        {str(index): np.asarray(column) for index, column in enumerate(table.T, 1)},
        notes=[f"Read as {channels} interleaved channel(s) of {order}-endian {dtype.name}."],
        is_table=True,
    )


def _npy(path: Path) -> Contents:
    contents = Contents()
    contents.add(path.stem, np.load(path, mmap_mode="r", allow_pickle=False))
    return contents


def _npz(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
    contents = Contents()
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                contents.add(name, archive[name])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                contents.dropped.append(f"{name} is not read: pickled objects are never loaded.")
    return contents


def _add_matlab(contents: Contents, name: str, value: Any) -> None:
    if isinstance(value, MatlabOpaque):
        contents.dropped.append("A MATLAB object, such as a table or a string, is not read.")
    elif isinstance(value, dict) or hasattr(value, "_fieldnames"):
        for key, member in (value if isinstance(value, dict) else vars(value)).items():
            if not key.startswith("_"):
                _add_matlab(contents, f"{name}.{key}" if name else key, member)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for index, member in enumerate(value, 1):
            _add_matlab(contents, f"{name}.{index}", member)
    elif isinstance(value, np.ndarray | np.generic | int | float | complex | str):
        contents.add(name, value)
    else:
        contents.dropped.append(f"{name} is not read: it is no full array of numbers.")


def _matlab(path: Path) -> Contents:
    sizes = (
        math.prod(shape) * (8 if kind == "double" else 4 if kind == "single" else 1)
        for _, shape, kind in whosmat(path)
    )
    check_size(path, sum(sizes))
    contents = Contents()
    _add_matlab(contents, "", loadmat(path, simplify_cells=True))
    return contents


def _reader(path: Path, raw: RawLayout | None) -> tuple[str, Callable[[Path], Contents]]:
    """The format follows from the content."""
    with path.open("rb") as file:
        head, suffix = file.read(4096), path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty.")
    if head.startswith(HDF5_SIGNATURE) or head[512:].startswith(HDF5_SIGNATURE):
        return "HDF5", read_hdf5
    if head.startswith(b"\x93NUMPY"):
        return "NumPy", _npy
    if suffix in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a spreadsheet. Save it as CSV.")
    if head.startswith(b"PK\x03\x04") and suffix not in (".pt", ".pth"):
        return "NumPy archive", _npz
    if head.startswith(b"MATLAB") and suffix not in TEXT_SUFFIXES and not is_text(head):
        return "MATLAB", _matlab
    if octave.SIGNATURE.search(head):
        return "Octave", octave.read_octave
    if raw and not (suffix in TEXT_SUFFIXES and is_text(head)):
        return RAW, lambda path: _raw(path, raw)
    if is_text(head) or suffix in TEXT_SUFFIXES:
        return "text", read_table
    if suffix == ".mat" and 0 in head[:4]:  # v4, which some oscilloscopes write, has no signature
        return "MATLAB", _matlab
    raise InputError(
        f"{path} is damaged, or none of .npy, .npz, MATLAB, HDF5 and text. Pickles are "
        "never loaded. If it holds raw samples, give track their type, as in --dtype int16."
    )


def read_file(path: Path, raw: RawLayout | None = None) -> Contents:
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
        )
    check_size(path, path.stat().st_size)
    kind, reader = _reader(path, raw)
    try:
        contents = reader(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own for a broken file
        if "Python objects" in str(error):
            raise InputError(f"{path} holds pickled objects, which are never loaded.") from error
        raise InputError(f"{path} is a truncated or damaged {kind} file ({error}).") from error
    if not contents.arrays:
        raise InputError(" ".join([f"{path} holds no array of numbers.", *contents.dropped]))
    if raw and kind != RAW:
        contents.dropped.append(f"--dtype is not used: this is a {kind} file.")
    contents.notes = [f"{path.name}: {note}" for note in contents.notes]
    contents.dropped = [f"{path.name}: {note}" for note in contents.dropped]
    return contents


def read_files(paths: Sequence[Path], raw: RawLayout | None = None) -> Contents:
    """As one file, in which each name begins with that of its own."""
    if len(paths) == 1:
        return read_file(paths[0], raw)
    if len(set(paths)) < len(paths):
        raise InputError(f"A file is named twice: {', '.join(map(str, paths))}.")
    merged, are_distinct = Contents(), len({path.stem for path in paths}) == len(paths)
    for path in paths:
        own, label = read_file(path, raw), path.stem if are_distinct else path.as_posix()
        for name, array in own.arrays.items():
            is_alone = len(own.arrays) == 1 and name in ("1", path.stem)
            merged.arrays[label if is_alone else f"{label}.{name}"] = array
        merged.settings |= {f"{label}.{name}": each for name, each in own.settings.items()}
        merged.units |= {f"{label}.{name}": each for name, each in own.units.items()}
        merged.notes += own.notes
        merged.dropped += own.dropped
    return merged
