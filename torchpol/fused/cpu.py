"""The CPU driver: a row of trajectories is one SIMD register."""

import logging
import threading
from functools import cache, partial
from typing import Any

import numba
import torch
from numba.core import event
from numba.core.registry import cpu_target

from torchpol.fused.backend import Backend, Launch, Program, convert, source_digest
from torchpol.fused.lanes import lanes_from

_building = threading.Lock()


class _Announcer(event.Listener):
    """Numba sends this event only when its disk cache has no kernel."""

    has_spoken = False

    def on_start(self, compilation: Any) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            logging.getLogger("torchpol").warning(
                "Compiling kernels for this CPU, a few seconds each. They are cached for next time."
            )

    def on_end(self, compilation: Any) -> None:
        pass


_announcer = _Announcer()


@cache
def simd_width() -> int:
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return 16 if "+avx512f" in features else 8


@cache
def _kernel(program: Program, width: int) -> Any:
    def kernel(job: Any, rows: int, start: int, stop: int) -> None:
        for row in range(rows):
            program(lanes_from(0, width), row, job, start, stop)

    kernel.__qualname__ = f"{program.__name__}_{width}_{source_digest()}"
    compile_kernel = partial(numba.njit, kernel, nogil=True, error_model="numpy", _nrt=False)
    try:
        return compile_kernel(cache=True)
    except RuntimeError:  # no writable cache folder
        return compile_kernel()


class CpuBackend(Backend):
    """Kernels release the GIL, so threads that each own their buffers fill all cores."""

    rows_run_together = False

    def __init__(self) -> None:
        self.device, self.width = torch.device("cpu"), simd_width()

    def bind(self, program: Program, job: Any, rows: int) -> Launch:
        arguments = convert(job, torch.Tensor.numpy)
        with _building:
            kernel = _kernel(program, self.width)
            if not kernel.signatures:
                with event.install_listener("numba:compile", _announcer):
                    kernel(arguments, 0, 0, 0)
        # A program's job always has the same types, so the dispatcher's search can be skipped.
        (compiled,) = kernel.overloads.values()
        return partial(compiled.entry_point, arguments, rows)
