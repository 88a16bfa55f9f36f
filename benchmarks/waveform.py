"""The fused waveform link's time a symbol on one core, against the memoryless one's, and memory.

`python benchmarks/waveform.py memory` runs whole commands at two lengths of record.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace

from common import LINK, SNR_DB, engine_on, fastest, machine
from torchpol.engines.base import CHUNK
from torchpol.link.spec import Link

CHUNKS = 8
KEPT = 4 * CHUNK  # what a source keeps in a run
MEMORY_CASES = [("fused", 16, (50_000, 5_000_000)), ("torch", 128, (4000, 40_000))]
CASES = {
    "mean DGD 0": {"mean_dgd": 0},
    "mean DGD 0.3": {"mean_dgd": 0.3},
    "mean DGD 1": {"mean_dgd": 1},
    "mean DGD 6": {"mean_dgd": 6},
    "mean DGD 1.7, dispersion 3, offset 0.03": {
        "mean_dgd": 1.7,
        "dispersion": 3,
        "carrier_offset": 0.03,
    },
}


def streaming(link: Link, formats):
    engine = engine_on("fused").first
    source = engine.open_source(link, [SNR_DB], range(engine.width), formats, KEPT)
    stops = iter(range(CHUNK, 10**9, CHUNK))

    def work() -> None:
        with engine.queued([source]):
            for _ in range(CHUNKS):
                source.advance(next(stops))

    return work


def speed() -> None:
    works = {
        "memoryless, the fibre alone": streaming(LINK, []),
        "memoryless": streaming(LINK, [LINK.format()]),
    }
    links = {name: Link(replace(LINK.channel, **fields)) for name, fields in CASES.items()}
    works |= {name: streaming(link, [link.format()]) for name, link in links.items()}
    link = links["mean DGD 1"]
    equalized = link.format().equalized
    works["mean DGD 1, behind the MMSE filter"] = streaming(link, [equalized])
    seconds = fastest(*works.values(), rounds=20)
    symbols = CHUNKS * CHUNK * engine_on("fused").first.width
    print(
        f"{machine()}\n\n| link | ns a symbol | over the fibre | over the link |\n|---|---|---|---|"
    )
    for name, own in zip(works, seconds, strict=True):
        ratios = " | ".join(f"{own / baseline:.1f}" for baseline in seconds[:2])
        print(f"| {name} | {1e9 * own / symbols:.1f} | {ratios} |")


def memory() -> None:
    print("| engine | trajectories | symbols | peak MiB |\n|---|---|---|---|")
    for engine, count, lengths in MEMORY_CASES:
        for symbols in lengths:
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, "-m", "torchpol", "channel.mean_dgd_ps=36"]
                command += ["trackers=[known_mmse]", f"trajectories={count}", f"symbols={symbols}"]
                command += [f"engine={engine}", f"out={folder}"]
                run = subprocess.Popen(command, stdout=subprocess.DEVNULL)
                _, status, usage = os.wait4(run.pid, 0)
            assert not status
            print(
                f"| {engine} | {count} | {symbols:,} | {usage.ru_maxrss / 1024:.0f} |", flush=True
            )


if __name__ == "__main__":
    memory() if sys.argv[1:] == ["memory"] else speed()
