"""Writes that leave a whole file or none, on local and on shared file systems."""

import os
import uuid
from contextlib import suppress
from pathlib import Path


def write_atomically(path: Path, content: bytes | str, keep_existing: bool = False) -> None:
    """With `keep_existing`, the first of several writers wins. No lock is needed either way."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if keep_existing:
            with suppress(OSError):  # it exists, or the file system has no hard links
                os.link(draft, path)
        if not (keep_existing and path.exists()):
            draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
