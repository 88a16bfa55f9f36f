"""Keeps what was compiled and checked on disk. A damaged entry counts as missing."""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from torchpol.core.files import write_atomically

CHECKSUM_BYTES = 32


@cache
def compiler_digest() -> str:
    """Of the code that turns a kernel's statements into instructions."""
    names = ("lowering.py", "instructions.py", "cpu.py", "cuda.py")
    content = b"".join(Path(__file__).with_name(name).read_bytes() for name in names)
    return hashlib.sha256(content).hexdigest()[:12]


def _path(key: str) -> Path:
    chosen = os.environ.get("TORCHPOL_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    root = chosen or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "torchpol", hashlib.sha256((key + compiler_digest()).encode()).hexdigest())


def recall(key: str) -> bytes | None:
    try:
        stored = _path(key).read_bytes()
    except OSError:
        return None
    checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
    return content if hashlib.sha256(content).digest() == checksum else None


def keep(key: str, content: bytes) -> None:
    with suppress(OSError):  # without a writable folder, every process compiles for itself
        write_atomically(_path(key), hashlib.sha256(content).digest() + content)
