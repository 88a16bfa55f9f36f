"""`torchpol.check_tracker`: finds the faults that would make a tracker's results wrong."""

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.engines.eager.records import open_stream, track_torch
from torchpol.engines.samples import sample_task
from torchpol.engines.task import Task, Tracked
from torchpol.link.spec import Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.instances import check_attributes

FRAME, SYMBOLS, TRAJECTORIES = 116, 307, 5
TOLERANCE = 1e-6


def _small_task(tracker: Tracker) -> Task:
    form = (
        Link(frame=FRAME)
        .suited_to(tracker)
        .format_for(tracker)
        ._replace(samples=tracker.samples_per_symbol)
    )
    return sample_task(tracker, form, TRAJECTORIES, SYMBOLS + 2 * tracker.window)


def _first_difference(found: Tracked, wanted: Tracked, rows: slice, own_rows: slice) -> int | None:
    def differs(a: Tensor, b: Tensor) -> Tensor:
        return ~torch.isclose(a[own_rows], b[rows], rtol=0, atol=TOLERANCE)

    wrong = differs(found.equalized, wanted.equalized) | differs(found.decisions, wanted.decisions)
    symbols = wrong.any(0).any(0).nonzero()
    return int(symbols[0]) if len(symbols) else None


def check_tracker(tracker: Tracker) -> None:
    """Raises `InputError`, naming the fault, unless `tracker` is fit for experiments.

    It runs a small record whole, again, in chunks, one trajectory alone, and beside a NaN one.
    """
    if not isinstance(tracker, Tracker):
        raise InputError(f"check_tracker takes an instance of a torchpol.Tracker, got {tracker!r}.")
    name, every = type(tracker).__name__, slice(None)
    check_attributes(tracker, name)
    task = _small_task(tracker)
    length, samples = task.symbols, task.format.samples
    wanted = track_torch(task, length)
    if not wanted.equalized.isfinite().all():
        raise InputError(f"{name} gives NaN on a clean signal, from the true channel.")
    decisions = wanted.decisions[..., 16:FRAME]
    if (Constellation(task.format.modulation).decide(decisions) - decisions).abs().max() > 1e-3:
        raise InputError(f"{name}'s decisions are not constellation points. Use window.decide.")

    def compare(
        found: Tracked, fault: str, advice: str, rows: slice = every, own: slice = every
    ) -> None:
        if (symbol := _first_difference(found, wanted, rows, own)) is not None:
            raise InputError(f"{name} {fault}, from symbol {symbol} on. {advice}")

    keep_state = "Keep all that changes in the state, not on self, and draw no random numbers."
    compare(track_torch(task, length), "gives another output when run again", keep_state)
    advice = "Do not write into window.received, or read beyond it."
    compare(track_torch(task, 37), "depends on how the record is cut into chunks", advice)
    leak, advice = "leaks between trajectories", "Never sum, average or branch over the batch axis."
    alone = track_torch(task.picked(slice(2, 3)), length)
    compare(alone, f"{leak}: one differs when run alone", advice, slice(2, 3))
    spoiled = task.received.clone()
    spoiled[0, :, 20:] = torch.nan
    try:
        beside_nan = track_torch(task._replace(received=spoiled), length)
    except RuntimeError as error:
        raise InputError(
            f"{name} {leak}: a diverged one stops them all ({str(error).splitlines()[0]}). Use "
            "solve_ex and inv_ex, and keep NaN out of svd with torch.where."
        ) from error
    compare(
        beside_nan, f"{leak}: a NaN one changes the others", advice, slice(1, None), slice(1, None)
    )
    streams = [open_stream(task) for _ in range(2)]
    for start, stop in ((0, length // 2), (length // 2, length)):
        truth = None if task.truth is None else task.truth[..., start:stop]
        received = task.received[..., start * samples : stop * samples]
        outputs = [s.push(received, truth, stop == length) for s in streams]
    if outputs[0] and outputs[1] and not torch.allclose(outputs[0].equalized, outputs[1].equalized):
        raise InputError(f"{name} mixes up two records that it runs in turns. {keep_state}")
