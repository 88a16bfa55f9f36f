"""What is stored of a point beside its counts: PDL over time, and its trackers' speed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchpol.core.stokes import pdl_db, step_angles, stokes
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engines
from torchpol.engines.timing import tracker_speed
from torchpol.link.spec import WAVEFORM, Link, Stress
from torchpol.runs.ledger import Ledger
from torchpol.runs.operations import store_operations
from torchpol.runs.plan import Point
from torchpol.runs.store import Store
from torchpol.trackers.instances import instantiate

TRACE_SYMBOLS = 100_000
TRACE_SAMPLES = 500
TRACE_TRAJECTORIES = 3
TRACE_CHUNK = 2048
STEP_SYMBOLS = 1024


def pdl_traces(record: Record, stresses: Sequence[Stress], engine: Engines) -> list[dict]:
    """The first trajectories' PDL at evenly spaced symbols, and the mean step of their SOP."""
    end = min(record.symbols, TRACE_SYMBOLS)
    every = -(-end // TRACE_SAMPLES)
    memoryless: dict[str, Any] = dict.fromkeys(WAVEFORM)
    link = replace(record.link, channel=replace(record.link.channel, **memoryless))
    trajectories, noiseless = range(TRACE_TRAJECTORIES), [math.inf] * len(stresses)
    source = engine.first.open_source(link, noiseless, trajectories, [], TRACE_CHUNK, stresses)

    def channels(picked: slice) -> np.ndarray:
        matrices = source.channel(picked).unflatten(0, (-1, TRACE_TRAJECTORIES))
        return matrices.cpu().numpy()[source.fibres].astype(complex)

    samples, steps = [], [list[float]() for _ in stresses]
    for start in range(0, end, TRACE_CHUNK):
        source.advance(min(start + TRACE_CHUNK, end))
        samples.append(channels(slice(-start % every, None, every)))
        if start == 0 and end > 1 and link.channel.modes == 2:
            steps = step_angles(stokes(channels(slice(STEP_SYMBOLS))[..., 0])).mean(-1).tolist()
    traces = pdl_db(np.concatenate(samples, axis=2)).round(4).tolist()
    return [
        {"symbols": list(range(0, end, every)), "pdl_db": trace, "sop_step": step}
        for trace, step in zip(traces, steps, strict=True)
    ]


def probe(family: Sequence[Ledger], record: Record, engine: Engines) -> None:
    store, points = family[0].store, [ledger.point for ledger in family]
    if lacking := [point for point in points if store.note("pdl", point.settings) is None]:
        traces = pdl_traces(record, [point.stress for point in lacking], engine)
        for point, trace in zip(lacking, traces, strict=True):
            store.add_note("pdl", point.settings, trace)
    for point in points:
        _probe_trackers(store, point, record.link.under(point.stress), engine)


def _probe_trackers(store: Store, point: Point, link: Link, engine: Engines) -> None:
    for series in point.series:
        store_operations(store, point, series.tracker)
    if point.reporting["measure_speed"]:
        for spec in (series.tracker for series in point.series):
            if store.note("speed", spec.definition) is None:
                speed = tracker_speed(instantiate(spec), link, engine)
                store.add_note("speed", spec.definition, speed)
