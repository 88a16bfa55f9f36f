"""Compares an engine with the torch engine on the CPU, on small cases."""

import math
import threading
from dataclasses import replace
from typing import NamedTuple

import torch

from torchpol.compiler.backend import as_complex, from_lanes
from torchpol.compiler.cache import keep, recall
from torchpol.core.constellation import Constellation
from torchpol.engines.base import Engine
from torchpol.engines.batch import Receiver, Variant, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.eager.engine import TorchEngine
from torchpol.engines.eager.records import open_stream
from torchpol.engines.fields import FIELDS, LOCK, LOST_ERRORS
from torchpol.engines.fused.engine import Fused
from torchpol.engines.fused.records import bind_whole
from torchpol.engines.fused.tracing import Traced
from torchpol.engines.samples import sample_task
from torchpol.engines.signals import simulate_link, task_on
from torchpol.link.spec import Burst, Channel, Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.catalog import is_built_in
from torchpol.trackers.steps import default_steps

REFERENCE: Engine = TorchEngine(torch.device("cpu"))
SNR_DB = 17.0
TOLERANCE = 1e-3
AGREEMENT = 0.999
COUNT_TOLERANCE = 0.02
PATH_TRAJECTORIES, PATH_SYMBOLS, LONG_STRIDE = 8, 12, 100
LEAST_SHARE_ALIKE = 0.75  # rounding may change a decision, and all that follows in its trajectory
_trusted: set[str] = set()
_checking: dict[str, threading.Lock] = {}  # or two threads would check one kernel


class Case(NamedTuple):
    """It reaches every branch of the link, more than one row, and a short last frame."""

    trajectories: int = 40
    symbols: int = 300
    link: Link = Link(
        Channel(1e-5, 0.5, 3, phase_noise=1e-6, bursts=(Burst(20, 22, 3e-4, 1e-3),)),
        frame=64,
        pilots=8,
    )


SMALL_CASE = Case()
_PULSED = replace(SMALL_CASE.link.channel, mean_dgd=0.3, dispersion=1, carrier_offset=0.01)
WAVEFORM_CASE = Case(link=replace(SMALL_CASE.link, channel=_PULSED, training=100))


class Mismatch(Exception):
    """The engines disagree."""


def _compare_path(prepared: Fused, traced: Traced, start: int) -> None:
    """A few windows from `start`. The later outputs show what the earlier ones did to the state."""
    kernels, backend, form = prepared.kernels, prepared.engine.backend, prepared.demand.format
    stride, is_whole = kernels.geometry.stride, traced is kernels.whole
    if is_whole:
        kernels = kernels._replace(end=2**61, short={})
    # A built-in tracker's windows of a whole frame are slow on torch, and its tests run several.
    fewest = 1 if stride > LONG_STRIDE and is_built_in(prepared.tracker) else 2
    windows = max(PATH_SYMBOLS // stride, fewest) if is_whole else 1
    symbols = traced.length + (windows - 1) * stride + kernels.geometry.beyond * is_whole
    task = sample_task(prepared.tracker, form, PATH_TRAJECTORIES, symbols, start)
    if not prepared.demand.two_stages:
        task = task._replace(steps=task.steps._replace(first_step_size=0.0))
    elif not task.steps.first_step_size:
        task = task._replace(steps=task.steps._replace(first_step_size=task.steps.step_size))
    stream = open_stream(task)
    stream.start = start
    with torch.inference_mode(is_built_in(prepared.tracker)):  # a third faster
        wanted = stream.push(task.received, task.truth, not is_whole)
    assert wanted is not None
    tracker, count = bind_whole(backend, kernels, task, start), wanted.equalized.shape[-1]
    backend.run(tracker.launches(start, start + count, start), tracker.rows)
    ring = tracker.job["equalized"]
    times = torch.arange(start, start + count, device=ring.device) % ring.shape[1]
    equalized = as_complex(from_lanes(ring[:, times]))[:PATH_TRAJECTORIES].mT.cpu()
    words = from_lanes(tracker.job["decisions"][:, times])[:PATH_TRAJECTORIES].cpu()
    levels = (words[..., None] >> torch.arange(0, 16, 4) & 15).flatten(2)[..., : 2 * form.modes]
    decisions = as_complex(torch.tensor(Constellation(form.modulation).amplitudes)[levels]).mT
    if task.frames:
        task.frames.insert_pilots(decisions, start)
    for name, found in (("equalized symbols", equalized), ("decisions", decisions)):
        truth = getattr(wanted, name.split()[0]).to(found.dtype)
        is_alike = torch.isclose(found, truth, TOLERANCE, TOLERANCE / 10, equal_nan=True)
        if is_alike.flatten(1).all(1).double().mean() < LEAST_SHARE_ALIKE:
            raise Mismatch(f"its kernel's {name} differ from torch's after symbol {start}")


def check_kernels(prepared: Fused) -> None:
    """Each path of each kernel, once. The verdict on a built-in tracker's is kept on disk."""
    is_lasting = is_built_in(prepared.tracker)
    kernels = prepared.kernels.all
    if is_lasting and prepared.kernels.geometry.stride > LONG_STRIDE:
        # Long windows are slow on torch, and a record's short last one may run the same kernel.
        kernels.sort(key=lambda each: each.length if each.length > LONG_STRIDE else math.inf)
    for traced in kernels:
        key = f"checked {traced.kernel.digest} {prepared.engine.backend.target}"
        if key in _trusted:
            continue
        with _checking.setdefault(key, threading.Lock()):
            if key not in _trusted and not (is_lasting and recall(key)):
                for path, _ in traced.paths:
                    _compare_path(prepared, traced, path.example)
                if is_lasting:
                    keep(key, b"agrees")
            _trusted.add(key)


def compare_link(engine: Engine, case: Case = SMALL_CASE) -> None:
    formats = [case.link.format(True), case.link.format(False)]
    if case.link.channel.is_waveform:
        formats.append(formats[0].equalized)
    for form in formats:
        found, wanted = (
            simulate_link(case.link, SNR_DB, range(case.trajectories), case.symbols, form, each)
            for each in (engine, REFERENCE)
        )
        error = float((found.received.cpu() - wanted.received).abs().max())
        if not error < TOLERANCE:
            raise Mismatch(f"the received signal is off by {error:.2g}")


def compare_tracker(engine: Engine, tracker: Tracker, case: Case = SMALL_CASE) -> None:
    """In decisions, from the true first channel so that it is in lock; then in all counts."""
    case = case._replace(link=case.link.suited_to(tracker))
    form, trajectories = case.link.format_for(tracker), range(case.trajectories)
    steps, record = default_steps(tracker), Record(case.link, case.symbols, 0)
    receiver = Receiver(tracker, (Variant(SNR_DB, steps), Variant(SNR_DB - 3, steps)))
    both = [each.prepare(tracker, receiver.demand(record)) for each in (engine, REFERENCE)]
    signal = simulate_link(case.link, SNR_DB, trajectories, case.symbols, form, REFERENCE)
    task = task_on(signal, tracker, form)
    task = task._replace(steps=steps._replace(first_step_size=steps.first_step_size and steps[0]))
    found, wanted = (each.track(task).decisions.cpu() for each in both)
    agreement = float(((found - wanted).abs() < TOLERANCE).double().mean())
    if agreement < AGREEMENT:
        raise Mismatch(f"only {agreement:.1%} of the decisions agree")
    found, wanted = (run_batch(record, [receiver], trajectories, [e], 100)[0].cpu() for e in both)
    for column, name in enumerate(FIELDS[:LOST_ERRORS]):  # the rest follow from these
        a, b = found[..., column].sum(1), wanted[..., column].sum(1)
        slack = case.symbols if column == LOCK else 2
        if ((a - b).abs() > COUNT_TOLERANCE * b.abs() + slack).any():
            raise Mismatch(f"{name} came to {a.tolist()} in place of {b.tolist()}")
