"""Compiles the CUDA kernels to PTX with no GPU, assembles them, and prints what each one uses."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numba
import nvidia
import torch
from numba import cuda
from torchpol.fused import cuda as driver
from torchpol.fused.backend import Backend, convert

from torchpol.api.simulation import simulate_link
from torchpol.engines.choice import Engine
from torchpol.engines.verification import SMALL_CASE, _decisions
from torchpol.trackers.catalog import builtin_classes


class Collector(Backend):
    """Keeps the programs and the types of their jobs, and runs nothing."""

    device, width, rows_run_together = torch.device("cpu"), driver.WARP, True

    def __init__(self):
        self.programs = {}

    def bind(self, program, job, rows):
        self.programs[program] = numba.typeof(convert(job, torch.Tensor.numpy))
        return lambda start, stop: None


def all_programs():
    engine, case = (
        Engine(Collector.device, Collector()),
        SMALL_CASE._replace(trajectories=1, symbols=30),
    )
    simulate_link(case.link, 20, range(1), 30, True, engine)
    for kind in builtin_classes():
        _decisions(engine, kind(), case)
    return engine.backend.programs


def assemble(ptx, target):
    packaged = (path for folder in nvidia.__path__ for path in Path(folder).rglob("ptxas"))
    ptxas = next(packaged, None) or shutil.which("ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={target}", "kernel.ptx", "-o", "kernel.cubin"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spilled_bytes": sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        "stack_bytes": sum(map(int, re.findall(r"(\d+) bytes stack frame", log))),
    }


def main(targets):
    oldest = divmod(min(int(target.removeprefix("sm_")) for target in targets), 10)
    # The one thing that numba-cuda asks of a driver.
    cuda.dispatcher.get_current_device = lambda: SimpleNamespace(compute_capability=oldest)
    driver._prepare_compiler()
    for program, job in all_programs().items():
        signature = (job, numba.int64, numba.int64)
        ptx = cuda.compile_ptx(driver.entry_point(program), signature, cc=oldest, abi="numba")[0]
        for target in targets:
            facts = {"kernel": program.__name__, "target": target, "float64": ptx.count(".f64")}
            print(json.dumps(facts | assemble(ptx, target)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["sm_80", "sm_90"])
