"""What is stored of a point beside its counts: PDL over time, and its trackers' speed."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchpol.core.stokes import pdl_db, step_angles, stokes
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engines
from torchpol.engines.timing import tracker_speed
from torchpol.link.spec import WAVEFORM
from torchpol.runs.ledger import Ledger
from torchpol.runs.operations import store_operations
from torchpol.trackers.instances import instantiate

TRACE_SYMBOLS = 100_000
TRACE_SAMPLES = 500
TRACE_TRAJECTORIES = 3
TRACE_CHUNK = 4096
STEP_SYMBOLS = 1024


def pdl_trace(record: Record, engine: Engines) -> dict[str, list]:
    """The first trajectories' PDL at evenly spaced symbols, and the mean step of their SOP."""
    end = min(record.symbols, TRACE_SYMBOLS)
    every = -(-end // TRACE_SAMPLES)
    memoryless: dict[str, Any] = dict.fromkeys(WAVEFORM)
    link = replace(record.link, channel=replace(record.link.channel, **memoryless))
    source = engine.first.open_source(link, [], range(TRACE_TRAJECTORIES), [], TRACE_CHUNK)
    samples, steps = [], []
    for start in range(0, end, TRACE_CHUNK):
        source.advance(min(start + TRACE_CHUNK, end))
        channel = source.channel().cpu().numpy()
        samples.append(pdl_db(channel[:, -start % every :: every].astype(complex)).round(4))
        if start == 0 and end > 1 and record.link.channel.modes == 2:
            sop = stokes(channel[:, :STEP_SYMBOLS, :, 0].astype(complex))
            steps = step_angles(sop).mean(1).tolist()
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
