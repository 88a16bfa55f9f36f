"""Writes that leave a whole file or none, on local and on shared file systems."""

import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path

# By default, an NFS client remembers a listing, or that a file is missing, for up to 60 s.
STALE_SECONDS = 90.0


def eventually(is_seen: Callable[[], bool], pause: float = 0.2) -> bool:
    """Whether something that another machine wrote shows here before any cache has expired."""
    deadline = time.monotonic() + STALE_SECONDS
    while True:
        is_last_look = time.monotonic() >= deadline
        if is_seen():
            return True
        if is_last_look:
            return False
        time.sleep(pause)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        # A file is in the way, or another machine has just made the folder.
        found = error.filename
        if not (eventually(lambda: os.path.lexists(found)) and os.path.isdir(found)):
            raise
        _make_folder(folder)


def _link_or_keep(draft: Path, path: Path) -> bool:
    """Whether `path` is now there to be read."""
    try:
        os.link(draft, path)
    except FileExistsError:
        return eventually(lambda: os.path.lexists(path)) and path.exists()
    except OSError:  # the file system has no hard links
        return path.exists()
    return True


def write_atomically(path: Path, content: bytes | str, keep_existing: bool = False) -> None:
    """With `keep_existing`, the first of several writers wins. No lock is needed either way."""
    _make_folder(path.parent)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if not (keep_existing and _link_or_keep(draft, path)):
            draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
