"""Runs the CUDA driver against the CPU engine, in the simulator: set NUMBA_ENABLE_CUDASIM=1."""

from contextlib import nullcontext

import numpy as np
import torch
from torchpol.fused.backend import Backend
from torchpol.fused.cuda import CudaBackend

from torchpol.engines import verification
from torchpol.engines.choice import Engine, choose_engine
from torchpol.trackers.catalog import CATALOG, tracker_class


class Simulated(CudaBackend):
    """Host memory, no streams, and a narrow warp."""

    device, width = torch.device("cpu"), 2
    side_by_side = Backend.side_by_side

    def __init__(self):
        pass

    def _view(self, tensor):
        return tensor.numpy()

    def _current_stream(self):
        return nullcontext(0)


def main():
    np.seterr(all="ignore")
    verification.REFERENCE = choose_engine("fused", Simulated.device)
    engine = Engine(Simulated.device, Simulated())
    case = verification.SMALL_CASE._replace(trajectories=3, symbols=80)
    verification.compare_link(engine, case)
    print("link")
    for name in CATALOG:
        verification.compare_tracker(engine, tracker_class(name)(), case)
        print(name, flush=True)


if __name__ == "__main__":
    main()
