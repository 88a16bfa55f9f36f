"""This checkout against another, taking turns: `python benchmarks/against_release.py FOLDER`.

FOLDER holds a checkout of a release, and this environment needs what that one depends on. Names
of `PARTS` may follow it.
"""

import csv
import math
import os
import subprocess
import sys
import tempfile
import time
from operator import itemgetter
from pathlib import Path

TRACKERS = (
    "[sw_ls,ls_sw_kabsch,ls_ddlms,ls_dd_czegledi,smoother,{name:smoother,look_ahead:24},sw_kabsch,"
    "dd_kabsch,dd_czegledi,mcma,ddlms,cma,rde,rls,known_ml,known_zf,known_diff,data_aided]"
)
SPEEDS = [f"trackers={TRACKERS}", "measure_speed=true", "step_size=0.02", "threads=1"]
SPEEDS += ["channel.drift=1e-5", "channel.segment_pdl_db=0.7", "scale=smoke", "trajectories=1"]
SWEEP = [
    "-m",
    "snr_db=auto",
    "trackers=[sw_ls,ls_sw_kabsch,ls_dd_czegledi,ls_ddlms,known_ml,smoother,"
    "{name:smoother,look_ahead:24},data_aided]",
    "channel.segment_pdl_db=0.25,0.7,1.1",
    "channel.drift=1e-8,3e-8,1e-7,3e-7,1e-6,3e-6,1e-5,2e-5,3.57e-5,6e-5,1e-4,3e-4,1e-3",
]
FOUR_MODES = ["channel.modes=4", "channel.segments=4", "channel.segment_pdl_db=0.25", "snr_db=20"]
FOUR_MODES += ["channel.drift=1e-6", "trajectories=128", "symbols=50800"]
LONG = ["channel.drift=3.57e-5", "channel.segment_pdl_db=0.7", "snr_db=18.7"]
LONG += ["trackers=[sw_ls,known_ml,smoother]", "trajectories=10000"]
CHECKOUTS = (Path(sys.argv[1]).resolve(), Path(__file__).parents[1].resolve())


def run(
    checkout: Path, arguments: list[str], is_cold: bool = False
) -> tuple[float, list[dict[str, str]]]:
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(["TORCHPOL_CACHE_DIR", "NUMBA_CACHE_DIR"] * is_cold, folder)
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "torchpol", *arguments, "out=run"],
            cwd=folder, env=os.environ | caches | {"PYTHONPATH": str(checkout)}, check=True,
            capture_output=True,
        )  # fmt: skip
        seconds = time.perf_counter() - started
        with open(Path(folder, "run/results.csv"), encoding="utf-8") as file:
            return seconds, list(csv.DictReader(file))


def line(work: str, old: float, new: float, note: str = "") -> None:
    print(f"| {work} | {old:.3g} | {new:.3g} | {new / old:.2f} | {note} |", flush=True)


def trackers() -> None:
    best: dict[str, list[float]] = {}
    for side in (0, 1) * 3:
        for row in run(CHECKOUTS[side], SPEEDS)[1]:
            times = best.setdefault(row["tracker"], [math.inf] * 2)
            times[side] = min(times[side], 1e9 / float(row["symbols_per_second"]))
    for name, times in best.items():
        line(f"`{name}`, ns a symbol", *times)


def command(work: str, arguments: list[str], warming: list[str]) -> None:
    for checkout in CHECKOUTS:
        run(checkout, [*arguments, *warming])
    turns = [[run(checkout, arguments) for checkout in CHECKOUTS] for _ in range(2)]
    (old, before), (new, after) = (
        min(each, key=itemgetter(0)) for each in zip(*turns, strict=True)
    )
    pairs = [(a, b) for a, b in zip(before, after, strict=True) if a["step_size"] == b["step_size"]]
    change = max(abs(int(b["errors"]) / max(int(a["errors"]), 1) - 1) for a, b in pairs)
    rows = f"the {len(pairs)} of {len(before)} rows with equal steps"
    line(work, old, new, f"errors within {change:.2%} in {rows}")


def modes() -> None:
    for name in ("sw_ls", "sw_kabsch"):
        command(f"4-mode `{name}`, s", [*FOUR_MODES, f"trackers=[{name}]"], ["trajectories=1"])


def sweep() -> None:
    small = ["trajectories=1", "tuning.trajectories=1", "channel.drift=1e-6"]
    command("the release's `pdl_sweep`, s", SWEEP, small)


def shipped() -> None:
    times = (run(each, ["+experiment=pdl_sweep"], is_cold=True)[0] for each in CHECKOUTS)
    line("each one's own `pdl_sweep`, compiling, s", *times)


def long() -> None:
    """A tenth of the point, so that a slow spell of the machine hits both sides."""
    sides = list(zip(CHECKOUTS, (LONG, [*LONG, "channel.walk=staggered"]), strict=True))
    rounds = [[run(*side)[0] for side in sides] for _ in range(2)]
    line("10⁹ symbols, now staggered, s", *map(min, zip(*rounds, strict=True)))


PARTS = {part.__name__: part for part in (trackers, modes, sweep, shipped, long)}

if __name__ == "__main__":
    print("| work | release | now | ratio | |\n|---|---|---|---|---|")
    for name in sys.argv[2:] or PARTS:
        PARTS[name]()
