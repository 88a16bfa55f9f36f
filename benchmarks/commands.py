"""Wall time and peak memory of whole commands, as a user runs them.

With the argument `sweep`, it runs the whole main sweep too.
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

POINT = ["channel.drift=1e-5", "channel.segment_pdl_db=0.7"]
# In a process of its own: a child's peak memory would include this one's.
RECORDING = """
import sys, numpy, torch, torchpol
signal = torchpol.simulate(torchpol.Channel(1e-6), snr_db=18, symbols=int(sys.argv[1]), blind=True)
numpy.savetxt("a.csv", torch.view_as_real(signal.received[0].T).flatten(1), "%.5f", ",")
"""
OWN_LMS = """
import torch, torchpol

class Lms(torchpol.Tracker):
    pilot_aided, step_range = True, (2**-12, 0.5)

    def start(self, channel):
        return torch.linalg.inv(channel)

    def update(self, weights, window):
        y = weights @ window.received
        d = window.decide(y)
        return weights + window.step * (d - y) @ window.received.mH, torchpol.Output(y, d, weights)
"""
SMOKE = ["+experiment=pdl_sweep", "scale=smoke"]


def fastest(*works: Callable[[], object]) -> list[float]:
    """They take turns. `common` has the like, but its import would add to a child's peak memory."""
    rounds = [[timeit.timeit(work, number=1) for work in works] for _ in range(7)]
    return [min(times) for times in zip(*rounds, strict=True)]


def measure(title: str, *arguments: str, folder: str) -> None:
    command, started = [sys.executable, "-m", "torchpol", *arguments], time.perf_counter()
    environment = os.environ | {"TORCHPOL_CACHE_DIR": os.path.join(folder, "kernels")}
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if os.waitstatus_to_exitcode(status) != (2 if "error" in title else 0):
            log.seek(0)
            raise SystemExit(log.read())
    seconds = time.perf_counter() - started
    if title:
        print(f"| {title} | {seconds:.1f} | {usage.ru_maxrss / 2**20:.2f} |", flush=True)


if __name__ == "__main__":
    print("| command | seconds | peak GiB |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        measure("`--help`", "--help", folder=folder)
        measure("a config error", "snr=3", folder=folder)
        measure("`pdl_sweep scale=smoke`, compiling", *SMOKE, folder=folder)
        measure("`pdl_sweep scale=smoke`", *SMOKE, folder=folder)
        if "sweep" in sys.argv:
            measure("`pdl_sweep`", SMOKE[0], folder=folder)
        tiny = [*POINT, "trajectories=16", "symbols=1016"]
        importing, running = fastest(
            lambda: subprocess.run([sys.executable, "-c", "import torch"], check=True),
            lambda: measure("", *tiny, folder=folder),
        )
        print(f"| `python -c 'import torch'`, at best | {importing:.2f} | |")
        print(f"| one point, `{' '.join(tiny[2:])}`, at best | {running:.2f} | |")
        for trajectories, symbols in ((1024, 10**5), (128, 10**6)):
            sizes = [f"trajectories={trajectories}", f"symbols={symbols}"]
            measure(f"one point, `{' '.join(sizes)}`", *POINT, *sizes, folder=folder)
        Path(folder, "own.py").write_text(OWN_LMS)
        for name, note in (("ls_ddlms", ""), ("own.Lms", ", compiling"), ("own.Lms", "")):
            sizes = ["trajectories=512", f"trackers=[{name}]"]
            measure(f"one point, `{' '.join(sizes)}`{note}", *POINT, *sizes, folder=folder)
        for symbols, note in ((10**5, ", compiling"), (10**5, ""), (10**6, "")):
            subprocess.run([sys.executable, "-c", RECORDING, str(symbols)], cwd=folder, check=True)
            measure(f"`track`, CSV of {symbols:,} symbols{note}", "track", "a.csv", folder=folder)
