"""What the CPU and CUDA drivers have in common."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchpol.fused.lowering  # noqa: F401

Program = Callable[..., None]  # (lane, row, job, start, stop)
Launch = Callable[[int, int], None]


@cache
def source_digest() -> str:
    """Numba's cache watches one file only, so a kernel's name carries all that it is built from."""
    package = Path(__file__).parents[1]
    folders = (package / "fused", package / "link", package / "trackers")
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    text = b"".join(path.read_bytes() for path in [*files, package / "engines" / "blocks.py"])
    return hashlib.sha256(text).hexdigest()[:12]


def ring_length(symbols: int) -> int:
    return 1 << max(symbols - 1, 0).bit_length()


def convert(job: Any, view: Callable[[Tensor], Any]) -> Any:
    """A job as a kernel takes it: views of its tensors, and float32 for its floats."""
    if isinstance(job, Tensor):
        assert job.is_contiguous()
        return view(job)
    if isinstance(job, tuple):
        return type(job)(*(convert(field, view) for field in job))
    return np.float32(job) if isinstance(job, float) else int(job)


def from_lanes(buffer: Tensor) -> Tensor:
    """`(rows, time, components, lanes)` to `(trajectories, time, components)`."""
    return buffer.permute(0, 3, 1, 2).flatten(0, 1)


def as_complex(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.unflatten(-1, (-1, 2)).contiguous())


class Backend(ABC):
    """Runs a program on every row of a job. A row holds `width` trajectories."""

    device: torch.device
    width: int
    rows_run_together: bool

    @abstractmethod
    def bind(self, program: Program, job: Any, rows: int) -> Launch:
        """The job's tensors are used in place, and live as long as the result."""

    @contextmanager
    def side_by_side(self) -> Iterator[Callable[[Callable[[], None]], None]]:
        """Gives a function that starts work which does not depend on the other work given to it."""
        yield lambda work: work()

    def buffer(self, rows: int, length: int, components: int, words: bool = False) -> Tensor:
        dtype = torch.int32 if words else torch.float32
        return torch.empty(rows, length, components, self.width, dtype=dtype, device=self.device)

    def table(self, values: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.as_tensor(values, dtype=dtype).to(self.device).contiguous()

    def pilot_table(self, pilots: Tensor) -> Tensor:
        """`(cycle, modes, count)` complex to `(cycle, count, 4)`."""
        return self.table(torch.view_as_real(pilots.resolve_conj().mT).flatten(-2))

    def identity(self) -> Tensor:
        """One row of identity matrices."""
        return self.to_lanes(self.table([[[1, 0, 0, 0, 0, 0, 1, 0]]]))

    def rows_for(self, trajectories: int) -> int:
        return -(-trajectories // self.width)

    def to_lanes(self, values: Tensor) -> Tensor:
        """The reverse of `from_lanes`; spare lanes repeat the last trajectory."""
        spare = -len(values) % self.width
        padded = torch.cat([values, values[-1:].expand(spare, -1, -1)])
        return padded.unflatten(0, (-1, self.width)).permute(0, 2, 3, 1).contiguous()
