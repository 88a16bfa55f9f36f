"""Runs the CUDA driver against torch, in Numba's simulator: set NUMBA_ENABLE_CUDASIM=1.

Each simulated thread runs the one-lane code that a GPU gets, built for this processor.
"""

import ctypes
from contextlib import nullcontext
from dataclasses import replace

import torch
from delayed_kernels import DELAYED
from numba import cuda

from torchpol.compiler.backend import Backend
from torchpol.compiler.cpu import host
from torchpol.compiler.cuda import CudaBackend, entry_point
from torchpol.engines import verification
from torchpol.engines.fused.engine import FusedEngine
from torchpol.link.spec import Channel, Link
from torchpol.trackers.catalog import CATALOG, tracker_class

THREAD = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 6)


class Simulated(CudaBackend):
    """Host memory, no streams, and a narrow warp."""

    device, width, target = torch.device("cpu"), 4, "simulator"
    side_by_side = Backend.side_by_side

    def __init__(self):
        pass

    def compiled(self, kernel):
        return cuda.jit(entry_point(kernel, THREAD(host().kernel(kernel, 1))))

    def _current_stream(self):
        return nullcontext(0)


def main():
    torch.set_num_threads(1)
    engine = FusedEngine(Simulated())
    case = verification.SMALL_CASE._replace(trajectories=7, symbols=150)
    verification.compare_link(engine, case)
    staggered = replace(case.link, channel=replace(case.link.channel, walk="staggered"))
    verification.compare_link(engine, case._replace(link=staggered))
    verification.compare_link(engine, case._replace(link=verification.WAVEFORM_CASE.link))
    print("link")
    for name in [*CATALOG, *DELAYED]:
        verification.compare_tracker(engine, DELAYED.get(name) or tracker_class(name)(), case)
        print(name, flush=True)
    case = case._replace(link=Link(Channel(1e-6, 0.2, 2, modes=4), frame=64, pilots=8))
    verification.compare_link(engine, case)
    verification.compare_tracker(engine, tracker_class("sw_kabsch")(), case)
    print("four modes")


if __name__ == "__main__":
    main()
