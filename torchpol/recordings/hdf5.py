"""Reads HDF5, and so MATLAB's v7.3 files, whose cells get the names that they have in v5."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchpol.recordings.contents import Contents, check_size

MATLAB_INTERNALS = ("#refs#", "#subsystem#")


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


class _Walk:
    def __init__(self, path: Path) -> None:
        self.contents, self._path, self._bytes = Contents(), path, 0
        self._entered: set[Any] = set()

    def visit(self, name: str, item: Any) -> None:
        if item.id in self._entered:
            return
        for key in item.attrs:
            if not key.startswith("MATLAB_"):
                self.contents.add_setting(f"{name}.{key}".lstrip("."), item.attrs[key])
        if isinstance(item, h5py.Group):
            self._entered.add(item.id)
            self._group(name, item)
        elif isinstance(item, h5py.Dataset) and item.size and "MATLAB_empty" not in item.attrs:
            self._dataset(name, item)

    def _group(self, name: str, group: Any) -> None:
        for key in group:
            member, link = f"{name}.{key}".lstrip("."), group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                self.contents.dropped.append(f"{member} is not read: it lies in another file.")
            elif isinstance(link, h5py.HardLink) and key not in MATLAB_INTERNALS:
                self.visit(member, group[key])

    def _dataset(self, name: str, dataset: Any) -> None:
        kind = _matlab_class(dataset)
        if dataset.external or dataset.is_virtual:
            self.contents.dropped.append(f"{name} is not read: it lies in another file.")
            return
        if "MATLAB_object_decode" in dataset.attrs:
            self.contents.dropped.append(f"{name} is not read: it is a MATLAB {kind} object.")
            return
        self._bytes += dataset.nbytes
        check_size(self._path, self._bytes)
        if h5py.check_ref_dtype(dataset.dtype):
            self._entered.add(dataset.id)
            self._references(name, dataset)
        elif kind == "char":
            self.contents.add_setting(name, "".join(map(chr, dataset[()].ravel()[:200])))
        elif h5py.check_string_dtype(dataset.dtype):
            self.contents.add(name, np.asarray(dataset[()], dtype=bytes))
        else:  # MATLAB stores its arrays with the axes reversed
            self.contents.add(name, dataset[()].T if kind else dataset[()])

    def _references(self, name: str, dataset: Any) -> None:
        references = np.squeeze(np.asarray(dataset[()]).T)
        is_field = not _matlab_class(dataset) and _matlab_class(dataset.parent) == "struct"
        parent, _, field = name.rpartition(".")
        for place, reference in np.ndenumerate(references):
            index = "".join(f".{each + 1}" for each in place)
            if reference:
                member = f"{parent}{index}.{field}" if is_field else name + index
                self.visit(member, dataset.file[reference])


def read_hdf5(path: Path) -> Contents:
    walk = _Walk(path)
    with h5py.File(path, "r") as file:
        walk.visit("", file)
    return walk.contents
