"""The staggered walk against the exact one: `python benchmarks/walks.py [speed] [agreement]`."""

import sys
from contextlib import closing
from dataclasses import replace

import numpy as np

import torchpol
from common import LINK, SNR_DB, engine_on, fastest, machine
from torchpol.core.stokes import pdl_db, step_angles, stokes
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS
from torchpol.link.spec import WALKS, Channel, Link
from torchpol.montecarlo.pool import Pool
from torchpol.trackers.catalog import CATALOG, tracker_class
from torchpol.trackers.steps import default_steps

CASES = [  # drift, PDL of a segment, segments
    (1e-6, 0.7, 20), (3.57e-5, 0.25, 20), (3.57e-5, 1.1, 20), (1e-4, 0.7, 20), (1e-3, 0.7, 20),
    (3.57e-5, 1.5, 4), (3.57e-5, 0.3, 100), (1e-2, 0.7, 20), (0.1, 0.7, 20),
]  # fmt: skip
TRAJECTORIES, SYMBOLS, WARMUP = 512, 20_320, 10_000
engines = engine_on("fused")


def speed() -> None:
    print("| segments | exact, ns a symbol | staggered | ratio |\n|---|---|---|---|")
    lanes = engines.first.width

    def work(segments: int, walk: str):
        link = replace(LINK, channel=replace(LINK.channel, segments=segments, walk=walk))
        source = engines.first.open_source(link, [], range(lanes), [], 1024)
        times = iter(range(1024, 10**9, 1024))
        return lambda: source.advance(next(times))

    for segments in (4, 20, 100):
        seconds = fastest(*(work(segments, walk) for walk in WALKS), rounds=200)
        exact, staggered = (1e9 * each / (1024 * lanes) for each in seconds)
        print(f"| {segments} | {exact:.1f} | {staggered:.1f} | {exact / staggered:.1f}× |")


def statistics(channel: Channel) -> np.ndarray:
    """For each trajectory: the mean of PDL, and the means and mean squares of the steps."""
    matrices = torchpol.simulate(channel, trajectories=TRAJECTORIES, symbols=2000).channel.numpy()
    steps = step_angles(stokes(matrices[..., 0].astype(complex)))
    pdl = pdl_db(matrices.astype(complex))
    changes = abs(np.diff(pdl))
    return np.stack([each.mean(1) for each in (pdl, changes, changes**2, steps, steps**2)])


def errors(channel: Channel, names: list[str]) -> np.ndarray:
    trackers = [tracker_class(name)() for name in names]
    receivers = [Receiver(each, (Variant(SNR_DB, default_steps(each)),)) for each in trackers]
    with closing(Pool(engines)) as pool:
        counts = pool.gather(Record(Link(channel), SYMBOLS, WARMUP), receivers, TRAJECTORIES)
    return np.stack([each[0, :, ERRORS] for each in counts])


def ratios(exact: np.ndarray, staggered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With their standard errors. The walks share their start, payload and noise."""
    ratio = staggered.mean(1) / exact.mean(1)
    spread = (staggered - ratio[:, None] * exact).std(1, ddof=1)
    return ratio, spread / exact.mean(1) / TRAJECTORIES**0.5


def agreement() -> None:
    names = [name for name, kind in ((name, tracker_class(name)) for name in CATALOG)
             if kind.samples_per_symbol == 1 and kind.sees != "link"]  # fmt: skip
    print(f"Staggered over exact, ± a standard error. The trackers are {', '.join(names)}.\n")
    print("| drift, PDL, segments | PDL | its step | squared | SOP's step | squared ", end="")
    print("| `sw_ls` | furthest off |\n|---|---|---|---|---|---|---|---|")
    for case in CASES:
        both = [Channel(*case, walk=walk) for walk in WALKS]
        cells = [f"{a:.3f} ± {b:.3f}" for a, b in zip(*ratios(*map(statistics, both)), strict=True)]
        ratio, error = ratios(*(errors(channel, names) for channel in both))
        worst = int(np.argmax(abs(ratio - 1) / error))
        cells += [f"{ratio[at]:.3f} ± {error[at]:.3f}" for at in (names.index("sw_ls"), worst)]
        print(f"| {', '.join(map(str, case))} | {' | '.join(cells)} `{names[worst]}` |", flush=True)


if __name__ == "__main__":
    print(f"{machine()}.\n")
    for part in sys.argv[1:] or ["speed", "agreement"]:
        {"speed": speed, "agreement": agreement}[part]()
