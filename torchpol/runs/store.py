"""A run's stored results: files that are written once, whole, and checked when read.

docs/long-runs.md gives the layout. Nothing is locked or appended to, so any number of processes on
any number of machines can share a store.
"""

import hashlib
import io
import json
import logging
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.core.files import write_atomically
from torchpol.engines import fields
from torchpol.engines.blocks import Record
from torchpol.link.spec import MeasuredDrift
from torchpol.runs.plan import Point, Request, digest, merge

FORMAT = 2


class Block(NamedTuple):
    """Per series, rows of a trajectory's index and then its counts."""

    engine: str
    written: float
    series: dict[str, np.ndarray]


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def measured_key(measured: MeasuredDrift) -> str:
    return _checksum(
        measured.times.astype("<f8").tobytes() + measured.jones.astype("<c16").tobytes()
    )


def _from_format_1(rows: np.ndarray) -> np.ndarray:
    """It lacks the counts within lost blocks, which are zero where no block was lost."""
    added = np.where(rows[:, [1 + fields.LOST] * 2], fields.NOT_COUNTED, 0)
    at = 1 + fields.LOST_ERRORS
    return np.hstack([rows[:, :at], added, rows[:, at:]])


class Store:
    """Only a `writable` store sets damaged files aside; any store reports and skips them."""

    def __init__(self, folder: Path, writable: bool = False) -> None:
        self.folder, self._root, self._writable = folder, folder / "store", writable
        self._reported: set[Path] = set()

    @staticmethod
    def existing(folder: Path) -> "Store":
        store = Store(folder)
        if not store.requests():
            raise InputError(f"{folder} holds no torchpol run: there is no store/requests in it.")
        return store

    @property
    def exists(self) -> bool:
        return self._root.is_dir()

    def _damaged(self, path: Path) -> None:
        if path not in self._reported:
            self._reported.add(path)
            remedy = "is computed again" if self._writable else "is left out until the next run"
            logging.getLogger("torchpol").warning(f"{path} is damaged. What it held {remedy}.")
        if self._writable and path.exists():
            path.replace(path.with_suffix(".damaged"))

    def _check_format(self, version: int) -> None:
        if version > FORMAT:
            raise InputError(
                f"{self.folder} is stored in format {version}, and this torchpol reads up to "
                f"{FORMAT}. Upgrade torchpol."
            )

    def _write_json(self, path: Path, content: Any) -> None:
        wrapped = {"format": FORMAT, "checksum": digest(content), "content": content}
        write_atomically(path, json.dumps(wrapped), keep_existing=True)

    def _read_json(self, path: Path) -> Any:
        try:
            wrapped = json.loads(path.read_bytes())
            version = int(wrapped["format"])
            is_whole = version > FORMAT or wrapped["checksum"] == digest(wrapped["content"])
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            is_whole = False
        if not is_whole:
            self._damaged(path)
            return None
        self._check_format(version)
        return wrapped["content"]

    def add_request(self, request: Request) -> str:
        """Returns its name. Names count up, so that their order does not rest on any clock."""
        numbers = [path.name[:6] for path in self._root.glob("requests/[0-9]*")]
        name = f"{int(max(numbers, default=0)) + 1:06d}-{uuid.uuid4().hex[:8]}"
        self._write_json(self._root / "requests" / f"{name}.json", request.to_json())
        return name

    def requests(self) -> dict[str, Request]:
        """Oldest first."""
        paths = sorted(self._root.glob("requests/[0-9]*.json"))
        contents = {path.stem: self._read_json(path) for path in paths}
        return {name: Request.from_json(content) for name, content in contents.items() if content}

    def points(self) -> list[Point]:
        return merge(point for request in self.requests().values() for point in request.points)

    def note(self, kind: str, subject: Any) -> Any:
        """What was worked out once about `subject`, such as a tuned step; None if nothing yet."""
        return self._read_json(self._root / kind / f"{digest(subject)}.json")

    def add_note(self, kind: str, subject: Any, content: Any) -> None:
        self._write_json(self._root / kind / f"{digest(subject)}.json", content)

    def add_measured(self, measured: MeasuredDrift) -> None:
        key = measured_key(measured)
        if self._measured(key) is None:
            content = io.BytesIO()
            np.savez(content, format=FORMAT, times=measured.times, jones=measured.jones)
            name = f"{_checksum(content.getvalue())}.npz"
            write_atomically(self._root / "measured" / key / name, content.getvalue())

    def _archives(self, folder: Path, seen: set[str]) -> Iterator[dict[str, np.ndarray]]:
        """An archive's name is its checksum."""
        for path in sorted(folder.glob("[0-9a-f]*.npz")):
            if path.name in seen:
                continue
            try:
                content = path.read_bytes()
            except FileNotFoundError:  # another process has set it aside
                continue
            if _checksum(content) != path.stem:
                self._damaged(path)
                continue
            seen.add(path.name)
            arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
            self._check_format(int(arrays["format"]))
            yield arrays

    def _measured(self, key: str) -> MeasuredDrift | None:
        arrays = next(self._archives(self._root / "measured" / key, set()), None)
        return None if arrays is None else MeasuredDrift(arrays["times"], arrays["jones"])

    def record(self, point: Point) -> Record:
        key = point.settings["measured"]
        measured = self._measured(key) if key else None
        if key and measured is None:
            raise InputError(f"{self.folder} has lost its measured drift. Run its command again.")
        return point.record(measured)

    def _block_folder(self, point: Point) -> Path:
        return self._root / "blocks" / digest(point.settings)

    def add_block(self, point: Point, engine: str, series: dict[str, np.ndarray]) -> None:
        content = io.BytesIO()
        arrays: dict[str, Any] = {"format": FORMAT, "engine": engine, "written": time.time()}
        arrays.update(series)
        np.savez_compressed(content, **arrays)
        name = f"{_checksum(content.getvalue())}.npz"
        write_atomically(self._block_folder(point) / name, content.getvalue())

    def blocks(self, point: Point, seen: set[str]) -> Iterator[Block]:
        """Those whose names are not in `seen`, to which they are added."""
        for arrays in self._archives(self._block_folder(point), seen):
            engine, written = str(arrays.pop("engine")), float(arrays.pop("written"))
            if arrays.pop("format") == 1:
                arrays = {key: _from_format_1(rows) for key, rows in arrays.items()}
            yield Block(engine, written, arrays)
