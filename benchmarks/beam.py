"""The figures on the beams in docs/beyond.md. Name the parts to run, or none for all.

The trackers' constants were chosen on seed 900, and all of this runs on another.
"""

import itertools
import sys
import tempfile
from contextlib import closing

import numpy as np

from common import SNR_DB, engine_on, fastest, machine
from torchpol.cli.main import main
from torchpol.engines.base import Demand
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS, LOST
from torchpol.engines.signals import simulate_link, task_on
from torchpol.link.spec import Channel, Link
from torchpol.montecarlo.pool import Pool
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.steps import Steps

ENGINE = engine_on("fused")
SEED, SYMBOLS = 2, 100_000
SWEEP = (1e-8, 3e-8, 1e-7, 3e-7, 1e-6, 3e-6, 1e-5, 2e-5, 3.57e-5, 6e-5, 1e-4, 3e-4, 1e-3)
AIDED_STEPS = [Steps(0.5 * 2 ** (-k / 2)) for k in range(16)]
GRID_DRIFTS, GRID_PDLS = (0, 1e-6, 1e-5, 3.57e-5, 1e-4), (0, 0.25, 0.7, 1.1)
GRID_SNRS_DB = {"16qam": range(14, 25, 2), "64qam": range(20, 31, 2)}
ENOUGH_ERRORS = 400


def receiver(name: str, snrs_db=(SNR_DB,), steps=None) -> Receiver:
    variants = itertools.product(snrs_db, steps or [Steps()])
    return Receiver(tracker_class(name)(), tuple(itertools.starmap(Variant, variants)))


def counts(record: Record, receivers: list[Receiver], trajectories: int) -> list[np.ndarray]:
    """For each receiver, `(variants, trajectories, fields)`."""
    with closing(Pool(ENGINE)) as pool:
        return pool.gather(record, receivers, trajectories)


def reference() -> None:
    """SER × 10³ at 3 dB of PDL. `data_aided` gets the best of 16 steps on these very records."""
    print("| drift | smoother | beam | data_aided | beam / data_aided |")
    receivers = [receiver("smoother"), receiver("beam"), receiver("data_aided", steps=AIDED_STEPS)]
    for drift in (1e-8, 1e-6, 1e-5, 3.57e-5, 1e-4, 1.5e-4, 2e-4, 3e-4, 5e-4, 1e-3):
        record = Record(Link(Channel(drift, 0.7), seed=SEED), SYMBOLS)
        counted = record.blocks(receivers[0].tracker).counted
        sers = [c[..., ERRORS].mean(1).min() / counted for c in counts(record, receivers, 64)]
        print(f"| {drift:g} |", *(f"{1e3 * s:.3g} |" for s in sers), f"{sers[1] / sers[2]:.2f} |")


def grid() -> None:
    """Errors against the smoother's. 64-QAM's drifts are a quarter, as its squared spacing is."""
    for modulation, snrs_db in GRID_SNRS_DB.items():
        receivers, points = [receiver(name, snrs_db) for name in ("beam", "smoother")], []
        for drift, pdl in itertools.product(GRID_DRIFTS, GRID_PDLS):
            channel = Channel(drift / 4 if modulation == "64qam" else drift, pdl)
            record = Record(Link(channel, modulation=modulation, seed=SEED), 30_480)
            found = counts(record, receivers, 48)
            errors = zip(*(each[..., ERRORS].sum(1).tolist() for each in found), strict=True)
            points += [(*e, channel.drift, pdl, s) for e, s in zip(errors, snrs_db, strict=True)]
        many = sorted((p for p in points if p[1] >= ENOUGH_ERRORS), key=lambda p: -p[0] / p[1])
        few = sorted((p for p in points if p[1] < ENOUGH_ERRORS), key=lambda p: p[1] - p[0])
        print(f"{modulation}: {len(many)} points with {ENOUGH_ERRORS} errors or more; the worst:")
        for ours, theirs, *where in many[:3]:
            print(f"  {ours / theirs:.3f} = {ours} / {theirs} at drift, PDL, SNR {where}")
        total = " / ".join(str(sum(point[column] for point in few)) for column in (0, 1))
        over = sum(ours > 1.05 * theirs for ours, theirs, *_ in few)
        print(f"  The other {len(few)}: {total} in all, {over} over 1.05; most excess {few[:3]}")


def tolerance() -> None:
    """Near the crossings, with the best blind rivals. `pdl_sweep` and `drift_sweep` have all."""
    blind = "blind_beam,sw_kabsch,{name:dd_czegledi,phase_step_size:tune}"
    for drifts, *rest in (
        ("1.9e-4,2.3e-4,2.8e-4", "trackers=[beam]", "channel.segment_pdl_db=0.7", "snr_db=18.7"),
        ("5e-5,7e-5,1e-4,2e-4,2.5e-4", f"trackers=[{blind}]", "snr_db=18"),
    ):
        with tempfile.TemporaryDirectory() as folder:
            sizes = ("trajectories=32", "tuning.trajectories=16", "threads=1", f"seed={SEED}")
            main(["-m", f"channel.drift={drifts}", *rest, *sizes, f"out={folder}/run"])


def locks(starts: int = 30_000) -> None:
    """Blind at 21 dB and drift 1e-8, on records of 2000 symbols with no warm-up."""
    record = Record(Link(Channel(1e-8), seed=SEED), 2000, warmup=0)
    (found,) = counts(record, [receiver("blind_beam", [21])], starts)
    lost, errors = found[0, :, LOST] > 0, found[0, :, ERRORS]
    print(f"{lost.sum()} of {starts} starts have a lost block. Most errors in one: {errors.max()}")


def speed() -> None:
    """Nanoseconds a symbol on one core, without the link and the scoring."""
    print(f"{machine()}\n| drift | smoother | beam | ratio |")
    trackers, total = [tracker_class(name)() for name in ("smoother", "beam")], 0.0
    for drift in SWEEP:
        link = Link(Channel(drift, 0.7), seed=SEED)
        signal = simulate_link(link, SNR_DB, range(16), SYMBOLS, link.format(), ENGINE.first)
        tasks = [task_on(signal, tracker, link.format()) for tracker in trackers]
        works, done = zip(
            *(ENGINE.prepare(t.tracker, Demand.of(t)).trial(t) for t in tasks), strict=True
        )
        smoother, beam = (1e9 * seconds / done[0] for seconds in fastest(*works, rounds=3))
        print(f"| {drift:g} | {smoother:.0f} | {beam:.0f} | {beam / smoother:.1f} |")
        total += beam
    print(f"Over pdl_sweep's drifts, beam's mean is {total / len(SWEEP):.0f}.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reference, grid, tolerance, locks, speed)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        parts[name]()
