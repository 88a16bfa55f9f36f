"""Compiles the CUDA kernels to PTX with no GPU, assembles them, and prints what each one uses."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import nvidia
import torch
from delayed_kernels import DELAYED
from numba import cuda

from torchpol.compiler import cuda as driver
from torchpol.compiler.backend import Backend
from torchpol.engines.batch import Receiver, Variant, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.fused.engine import FusedEngine, geometry_of
from torchpol.engines.samples import sample_task
from torchpol.engines.verification import SMALL_CASE, WAVEFORM_CASE
from torchpol.link.spec import Channel, Link
from torchpol.trackers.catalog import CATALOG, tracker_class
from torchpol.trackers.steps import default_steps


class Collector(Backend):
    """Keeps the kernels, and runs nothing."""

    device, width, rows_run_together = torch.device("cpu"), driver.WARP, True

    def __init__(self):
        self.kernels, self.subject = {}, ""

    def compiled(self, kernel):
        self.kernels.setdefault(kernel.digest, (self.subject, kernel))

    def run(self, launches, rows):
        pass


def all_kernels():
    """Every tracker's, for a record of whole windows and a short one; and some with four modes."""
    engine, four_modes = FusedEngine(Collector()), Link(Channel(modes=4))
    cases = [(name, SMALL_CASE.link) for name in CATALOG]
    cases += [("sw_ls", Link(Channel(walk="staggered"))), ("sw_kabsch", four_modes)]
    longest_delays = Link(Channel(mean_dgd=10, rolloff=0.5), training=0)
    cases += [("known_mmse", WAVEFORM_CASE.link), ("known_mmse", longest_delays)]
    for name, link in [*cases, *((name, SMALL_CASE.link) for name in DELAYED)]:
        tracker = DELAYED.get(name) or tracker_class(name)()
        link = link.suited_to(tracker)
        window = geometry_of(tracker, link.format_for(tracker))[0]
        record = Record(link, 400 + window * (window > 400), 0)
        receiver = Receiver(tracker, (Variant(20, default_steps(tracker)),))
        prepared = engine.prepare(tracker, receiver.demand(record))
        engine.backend.subject = name if link.channel.modes == 2 else "four modes"
        run_batch(record, [receiver], range(1), [prepared])
        prepared.track(sample_task(tracker, prepared.demand.format, 1, record.symbols))
    return engine.backend.kernels.values()


def assemble(ptx, target, registers):
    packaged = (path for folder in nvidia.__path__ for path in Path(folder).rglob("ptxas"))
    ptxas = next(packaged, None) or shutil.which("ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas, "-v", f"-arch={target}", "kernel.ptx", "-o", "kernel.cubin"]
        command += [f"--maxrregcount={registers}"] if registers else []
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spilled_bytes": sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        "stack_bytes": sum(map(int, re.findall(r"(\d+) bytes stack frame", log))),
    }


def facts_of(kernel, targets):
    oldest = divmod(min(int(target.removeprefix("sm_")) for target in targets), 10)
    # The one thing that numba-cuda asks of a driver.
    cuda.dispatcher.get_current_device = lambda: SimpleNamespace(compute_capability=oldest)
    entry = driver.entry_point(kernel, driver.device_code(kernel))
    ptx = cuda.compile_ptx(entry, driver.SIGNATURE, cc=oldest, abi="numba")[0]
    for target in targets:
        facts = {"kernel": kernel.name, "target": target}
        facts |= {"float64": ptx.count(".f64"), "stores": ptx.count("st.global")}
        yield facts | assemble(ptx, target, driver.register_limit(kernel))


def main(targets):
    for subject, kernel in all_kernels():
        for facts in facts_of(kernel, targets):
            print(json.dumps({"subject": subject} | facts), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["sm_80", "sm_90"])
