"""The CUDA driver: a row of trajectories is one warp, and each thread runs the whole time loop."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from types import FunctionType
from typing import Any

import torch
from numba import cuda, types

from torchpol.compiler.backend import Backend, Launch
from torchpol.compiler.cache import compiler_digest
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.lowering import lower
from torchpol.compiler.shelf import SHELVES

WARP = 32
SEARCH_REGISTERS = 224
SIDE_STREAMS = 8
SIGNATURE = types.void(*[types.int64] * 4)
body: Any = None  # each kernel has its own


def _entry(job: int, start: int, stop: int, flags: int) -> None:
    """One warp to a block, which spreads a few thousand trajectories over the most processors."""
    body(job, cuda.blockIdx.x, cuda.threadIdx.x, start, stop, flags)


def entry_point(kernel: Kernel, body: Any) -> Callable[..., None]:
    """Numba's cache goes by a function's name and closure, so `body` is one of its globals."""
    entry = FunctionType(_entry.__code__, globals() | {"body": body})
    entry.__qualname__ = f"kernel_{kernel.digest}_{compiler_digest()}"
    return entry


def device_code(kernel: Kernel) -> Any:
    from numba.cuda.extending import intrinsic  # the simulator has none

    def emit(context: Any, builder: Any, signature: Any, numbers: Any) -> Any:
        lower(kernel, builder, 1, numbers[0], list(numbers[1:]))
        return context.get_dummy_value()

    @intrinsic
    def code(context: Any, job: Any, row: Any, lane: Any, start: Any, stop: Any, flags: Any) -> Any:
        return types.void(*[types.int64] * 6), emit

    return code


def register_limit(kernel: Kernel) -> int | None:
    """Left alone, the assembler gives a search all 255, and fewer warps then fit a processor."""
    return SEARCH_REGISTERS if SHELVES in kernel.scratch else None


def cached_jit(entry: Callable[..., None], registers: int | None = None) -> Any:
    jit = partial(cuda.jit, SIGNATURE, max_registers=registers)
    try:
        cache = cuda.jit(entry, cache=True)._cache
    except RuntimeError:  # no writable cache folder
        return jit()(entry)
    try:
        return jit(cache=True)(entry)
    except (EOFError, pickle.UnpicklingError):  # a damaged cache file
        cache.flush()
        return jit(cache=True)(entry)


class CudaBackend(Backend):
    """Kernels work in place on torch's tensors, on torch's current stream."""

    rows_run_together = True
    width = WARP

    def __init__(self, device: torch.device) -> None:
        cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = False  # kernels share the device through streams
        self.device = device
        versions = (metadata.version("numba-cuda"), cuda.runtime.get_version())
        self.target = f"{torch.cuda.get_device_name(device)} {versions}"
        self._side_streams = [torch.cuda.Stream(device) for _ in range(SIDE_STREAMS)]
        self._kernels: dict[str, Any] = {}

    @contextmanager
    def _current_stream(self) -> Iterator[Any]:
        with cuda.gpus[self.device.index]:
            yield cuda.external_stream(torch.cuda.current_stream(self.device).cuda_stream)

    def compiled(self, kernel: Kernel) -> Any:
        if kernel.digest not in self._kernels:
            with cuda.gpus[self.device.index]:
                entry = entry_point(kernel, device_code(kernel))
                self._kernels[kernel.digest] = cached_jit(entry, register_limit(kernel))
        return self._kernels[kernel.digest]

    def run(self, launches: Sequence[Launch], rows: int) -> None:
        with self._current_stream() as stream:
            for bound, start, stop, flags in launches:
                bound.code[rows, self.width, stream](bound.job, start, stop, flags)

    @contextmanager
    def side_by_side(self) -> Iterator[Callable[[Callable[[], None]], None]]:
        main = torch.cuda.current_stream(self.device)
        used: list[torch.cuda.Stream] = []

        def start(work: Callable[[], None]) -> None:
            used.append(self._side_streams[len(used) % SIDE_STREAMS])
            used[-1].wait_stream(main)
            with torch.cuda.stream(used[-1]):
                work()

        try:
            yield start
        finally:
            for stream in used:
                main.wait_stream(stream)
