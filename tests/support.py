"""What several test files use."""

import csv
import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpol
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.choice import choose_engine
from torchpol.engines.fields import ERRORS
from torchpol.link.spec import Link, needs_waveform
from torchpol.montecarlo.pool import Pool
from torchpol.trackers.catalog import CATALOG, tracker_class
from torchpol.trackers.steps import default_steps

CPU = torch.device("cpu")
DATA = Path(__file__).parent / "data"
ENGINES = ["fused", "torch"]
MEMORYLESS = [name for name in CATALOG if not needs_waveform(tracker_class(name)())]
TRACKING_RECORDS = [name for name in CATALOG if tracker_class(name).sees != "link"]
BEAMS = ["beam", "blind_beam"]  # each of their kernels takes seconds to compile
SMALL = ["symbols=2032", "trajectories=16", "tuning.trajectories=8", "tuning.symbols=1016"]


def slow_if_beam(names):
    return [pytest.param(n, marks=pytest.mark.slow) if n in BEAMS else n for n in names]


def receiver(name, snr_db, *steps, **options):
    tracker = tracker_class(name)(**options)
    return Receiver(tracker, tuple(Variant(snr_db, s) for s in steps or [default_steps(tracker)]))


def counts_of(record, receivers, trajectories, engine="fused", threads=1, **pool_options):
    chosen = choose_engine(engine, CPU, record.link.channel.modes, threads)
    with closing(Pool(chosen, **pool_options)) as pool:
        return pool.gather(record, receivers, trajectories)


def sers_of(channel, receivers, trajectories, symbols=10160, engine="fused", **link):
    """For each receiver, `(variants, trajectories)`."""
    record = Record(Link(channel, **link), symbols)
    counts = counts_of(record, receivers, trajectories, engine)
    return [
        values[..., ERRORS] / record.blocks(each.tracker).counted
        for values, each in zip(counts, receivers, strict=True)
    ]


def track_signal(signal, name, **options):
    """Gives the tracker whatever it is entitled to."""
    sees = tracker_class(name).sees
    truth = {"channel": {"channel": signal.channel}, "payload": {"sent": signal.sent}}.get(sees, {})
    known = {"pilots": signal.pilots, "training": signal.training}
    samples = signal.received.shape[-1] // signal.sent.shape[-1]
    return torchpol.track(
        signal.received, name, samples_per_symbol=samples, **known | truth | options
    )


def signal_for(name, channel, **options):
    if name not in MEMORYLESS and not channel.is_waveform:
        channel, options = replace(channel, mean_dgd=0.1), {"training": 0} | options
    return torchpol.simulate(channel, blind=not tracker_class(name).pilot_aided, **options)


def agreement(first, second):
    return float((np.abs(np.asarray(first) - np.asarray(second)) < 1e-3).mean())


def tail(x):
    return math.erfc(x / math.sqrt(2)) / 2


def theoretical_ser(levels, snr_db, modes=2):
    axis = 2 * (1 - 1 / levels) * tail(math.sqrt(3 * 10 ** (snr_db / 10) / (levels**2 - 1)))
    return 1 - (1 - axis) ** (2 * modes)


def read_rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))
