"""What is stored of a point beside its counts: PDL over time, and its trackers' speed."""

import numpy as np

from torchpol.core.stokes import pdl_db, step_angles, stokes
from torchpol.engines.base import CHUNK
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engines
from torchpol.engines.timing import tracker_speed
from torchpol.runs.ledger import Ledger
from torchpol.runs.operations import store_operations
from torchpol.trackers.instances import instantiate

TRACE_SYMBOLS = 100_000
TRACE_SAMPLES = 500
TRACE_TRAJECTORIES = 3


def pdl_trace(record: Record, engine: Engines) -> dict[str, list]:
    """The first trajectories' PDL at evenly spaced symbols, and the mean step of their SOP."""
    end = min(record.symbols, TRACE_SYMBOLS)
    every = -(-end // TRACE_SAMPLES)
    form, trajectories = record.link.format(), range(TRACE_TRAJECTORIES)
    source = engine.first.open_source(record.link, [0.0], trajectories, [form], CHUNK)
    samples, steps = [], []
    for start in range(0, end, CHUNK):
        source.advance(min(start + CHUNK, end))
        channel = source.read(form).channel.cpu().numpy()
        samples.append(pdl_db(channel[:, -start % every :: every].astype(complex)).round(4))
        if start == 0 and end > 1 and record.link.channel.modes == 2:
            steps = step_angles(stokes(channel[..., 0].astype(complex))).mean(1).tolist()
    trace = np.concatenate(samples, axis=1).tolist()
    return {"symbols": list(range(0, end, every)), "pdl_db": trace, "sop_step": steps}


def probe(ledger: Ledger, record: Record, engine: Engines) -> None:
    point, store = ledger.point, ledger.store
    for series in point.series:
        store_operations(store, point, series.tracker)
    if store.note("pdl", point.settings) is None:
        store.add_note("pdl", point.settings, pdl_trace(record, engine))
    if point.reporting["measure_speed"]:
        for spec in (series.tracker for series in point.series):
            if store.note("speed", spec.definition) is None:
                speed = tracker_speed(instantiate(spec), record.link, engine)
                store.add_note("speed", spec.definition, speed)
