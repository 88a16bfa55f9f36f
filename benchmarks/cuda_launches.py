"""What `pdl_sweep` would launch on a GPU for one family, after tuning. It needs the cuda extra.

Nothing runs: the launches are counted, and each kernel is assembled for an A100.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

import torch
import yaml

from common import LINK, SNR_DB
from torchpol.cli.locations import CONF
from torchpol.engines.batch import Receiver, Variant, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.fused.engine import FusedEngine
from torchpol.link.spec import Stress
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.steps import default_steps

sys.path.append(str(Path(__file__).parents[1] / "tests" / "cuda"))
from compile_kernels import Collector, facts_of

TRAJECTORIES, SYMBOLS, PDLS = 4096, 100_000, (0.25, 0.7, 1.1)
DRIFTS = (1e-6, 3e-6, 1e-5, 2e-5)


class Counting(Collector):
    device = torch.device("meta")

    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.threads: dict[str, int] = defaultdict(int)

    def compiled(self, kernel):
        super().compiled(kernel)
        return kernel.name

    def run(self, launches, rows):
        for name in (launch.bound.code for launch in launches):
            self.launches[name] += 1
            self.threads[name] = max(self.threads[name], rows * self.width)


def trackers():
    for entry in yaml.safe_load((CONF / "experiment" / "pdl_sweep.yaml").read_text())["trackers"]:
        options = dict(entry) if isinstance(entry, dict) else {"name": entry}
        options.pop("phase_step_size", None)
        yield tracker_class(options.pop("name"))(**options)


if __name__ == "__main__":
    engine, record = FusedEngine(backend := Counting()), Record(LINK, SYMBOLS)
    stresses = [Stress(drift, (pdl,) * LINK.channel.segments) for drift in DRIFTS for pdl in PDLS]
    receivers = [
        Receiver(each, tuple(Variant(SNR_DB, default_steps(each), stress) for stress in stresses))
        for each in trackers()
    ]
    prepared = [engine.prepare(each.tracker, each.demand(record)) for each in receivers]
    run_batch(record, receivers, range(TRAJECTORIES), prepared)
    facts = [fact for _, kernel in backend.kernels.values() for fact in facts_of(kernel, ["sm_80"])]
    print("| kernel | threads | registers | spilled bytes | launches |\n|---|---|---|---|---|")
    for name, launches in backend.launches.items():
        own = [fact for fact in facts if fact["kernel"] == name]
        most = " | ".join(str(max(f[key] for f in own)) for key in ("registers", "spilled_bytes"))
        print(f"| {name} | {backend.threads[name]:,} | {most} | {launches:,} |")
