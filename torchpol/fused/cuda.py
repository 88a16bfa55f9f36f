"""The CUDA driver: a row of trajectories is one warp, and each thread runs the whole time loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from numba import cuda
from torch import Tensor

from torchpol.fused.backend import Backend, Launch, Program, convert, source_digest
from torchpol.fused.lanes import lanes_from
from torchpol.fused.lowering.lane_types import register_layouts

WARP = 32
SIDE_STREAMS = 8


@cache
def _prepare_compiler() -> None:
    from numba.cuda.extending import core_models, register_model

    register_layouts(register_model, core_models.PrimitiveModel)
    cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = False  # kernels share the device through streams


def entry_point(program: Program) -> Callable[[Any, int, int], None]:
    """One warp to a block, which spreads a few thousand trajectories over the most processors."""

    def kernel(job: Any, start: int, stop: int) -> None:
        program(lanes_from(cuda.threadIdx.x, 1), cuda.blockIdx.x, job, start, stop)

    kernel.__qualname__ = f"{program.__name__}_{source_digest()}"
    return kernel


@cache
def _kernel(program: Program) -> Any:
    try:
        return cuda.jit(entry_point(program), cache=True)
    except RuntimeError:  # no writable cache folder
        return cuda.jit(entry_point(program))


class CudaBackend(Backend):
    """Kernels work in place on torch's tensors, on torch's current stream."""

    rows_run_together = True
    width = WARP

    def __init__(self, device: torch.device) -> None:
        _prepare_compiler()
        self.device = device
        self._side_streams = [torch.cuda.Stream(device) for _ in range(SIDE_STREAMS)]

    def _view(self, tensor: Tensor) -> Any:
        with cuda.gpus[self.device.index]:
            return cuda.as_cuda_array(tensor, sync=False)

    @contextmanager
    def _current_stream(self) -> Iterator[Any]:
        with cuda.gpus[self.device.index]:
            yield cuda.external_stream(torch.cuda.current_stream(self.device).cuda_stream)

    def bind(self, program: Program, job: Any, rows: int) -> Launch:
        kernel, arguments = _kernel(program), convert(job, self._view)

        def launch(start: int, stop: int) -> None:
            with self._current_stream() as stream:
                kernel[rows, self.width, stream](arguments, start, stop)

        return launch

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
