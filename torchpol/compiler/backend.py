"""What the CPU and CUDA drivers have in common: buffers, and jobs that point at them."""

import struct
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.kernel import Kernel, Slot
from torchpol.compiler.values import INDEX, REAL

_working = threading.local()


class Bound(NamedTuple):
    """A compiled kernel with its job. The tensors are used in place, and live as long as this."""

    code: Any
    job: int  # its address
    tensors: list[Tensor]


class Launch(NamedTuple):
    bound: Bound
    start: int
    stop: int
    flags: int = 0


def ring_length(symbols: int) -> int:
    return 1 << max(symbols - 1, 0).bit_length()


def from_lanes(buffer: Tensor) -> Tensor:
    """`(rows, time, components, lanes)` to `(trajectories, time, components)`."""
    return buffer.permute(0, 3, 1, 2).flatten(0, 1)


def as_complex(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.unflatten(-1, (-1, 2)).contiguous())


def _number(slot: Slot, argument: Any) -> int:
    if slot.part == INDEX:
        return int(argument)
    if slot.part == REAL:
        return int.from_bytes(struct.pack("<f", argument), "little")
    assert argument.is_contiguous()
    return argument.data_ptr() if slot.part == "address" else argument.shape[slot.part]


class Backend(ABC):
    """Runs kernels on every row of a job. A row holds `width` trajectories."""

    device: torch.device
    width: int
    rows_run_together: bool
    target: str  # all that its machine code depends on

    @abstractmethod
    def compiled(self, kernel: Kernel) -> Any: ...

    @abstractmethod
    def run(self, launches: Sequence[Launch], rows: int) -> None:
        """Each row sees them in this order."""

    @contextmanager
    def queued(self) -> Iterator[None]:
        """Within it, runs may wait until `catch_up`, which must precede any use of their tensors.

        Python that runs between kernels finds its caches cold, and waits for the other threads.
        """
        yield

    def catch_up(self) -> None:  # noqa: B027
        """A GPU's stream keeps the order by itself."""

    @contextmanager
    def side_by_side(self) -> Iterator[Callable[[Callable[[], None]], None]]:
        """Gives a function that starts work which does not depend on the other work given to it."""
        yield lambda work: work()

    def bind(self, kernel: Kernel, arguments: Mapping[str, Any], rows: int) -> Bound:
        """The kernel gets its own tables and memory, unless `arguments` has them."""
        own = {
            name: self.table(value) if isinstance(value, np.ndarray) else value
            for name, value in kernel.given.items()
        }
        for name, (length, components) in kernel.scratch.items():
            own[name] = self.working_buffer(name, rows, ring_length(length), components)
        for name in kernel.memory.keys() - arguments.keys():
            own[name] = self.buffer(rows, 1, kernel.memory[name])
        own |= arguments
        numbers = [_number(slot, own[slot.name]) for slot in kernel.slots]
        job = self.table(np.array(numbers, dtype=np.int64), torch.int64)
        tensors = [job, *(value for value in own.values() if isinstance(value, Tensor))]
        return Bound(self.compiled(kernel), job.data_ptr(), tensors)

    def working_rows(self, rows: int) -> int:
        """For a buffer that keeps nothing between runs: rows that take turns share one."""
        return rows if self.rows_run_together else 1

    def working_buffer(
        self, name: str, rows: int, length: int, components: int, words: bool = False
    ) -> Tensor:
        """Keeps nothing between runs. On a CPU, a thread's kernels share it, and so its cache."""
        if self.rows_run_together:
            return self.buffer(rows, length, components, words)
        known, size = vars(_working).setdefault("buffers", {}), length * components * self.width
        if (name, words) not in known or len(known[name, words]) < size:
            known[name, words] = self.buffer(1, length, components, words).flatten()
        return known[name, words][:size].view(1, length, components, self.width)

    def buffer(self, rows: int, length: int, components: int, words: bool = False) -> Tensor:
        dtype = torch.int32 if words else torch.float32
        return torch.empty(rows, length, components, self.width, dtype=dtype, device=self.device)

    def table(self, values: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        """Complex numbers become pairs of reals."""
        tensor = torch.as_tensor(values)
        tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
        return tensor.to(self.device, dtype).contiguous()

    def rows_for(self, trajectories: int) -> int:
        return -(-trajectories // self.width)

    def to_lanes(self, values: Tensor) -> Tensor:
        """The reverse of `from_lanes`; spare lanes repeat the last trajectory."""
        spare = -len(values) % self.width
        padded = torch.cat([values, values[-1:].expand(spare, -1, -1)])
        return padded.unflatten(0, (-1, self.width)).permute(0, 2, 3, 1).contiguous()
