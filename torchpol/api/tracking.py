"""`torchpol.track`: one tracker on records that the caller holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchpol.core.errors import InputError, check_choice, check_count
from torchpol.core.format import MODULATIONS, Format
from torchpol.core.frames import Frames
from torchpol.core.matrices import identity_like, inverse, is_invertible
from torchpol.engines.base import Demand
from torchpol.engines.choice import Engines, choose_engine
from torchpol.engines.task import Task
from torchpol.link.spec import MAX_FRAME, MAX_MODES, MAX_TRAINING
from torchpol.trackers.base import Tracker
from torchpol.trackers.catalog import make_tracker, tracker_class
from torchpol.trackers.instances import check_samples
from torchpol.trackers.steps import given_steps


@dataclass(frozen=True)
class TrackResult:
    """Tensors on the input's device, with its leading axes.

    Attributes:
        decisions: `(..., 2, K)`, constellation points; pilots stand in their own places.
        equalized: `(..., 2, K)`.
        channel: `(..., 2, 2)`, the estimate that equalized the last symbol.
        history: `(..., ⌈K / history⌉, 2, 2)`, the estimates at symbols 0, `history`, and so on.
        singular_windows: `(...)`, how often a singular or NaN fit kept the previous estimate.
    """

    decisions: Tensor
    equalized: Tensor
    channel: Tensor
    history: Tensor | None
    singular_windows: Tensor


def _tensor(name: str, values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().resolve_conj()
    array = np.asarray(values)
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, got {array.dtype}.")
    native = array.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(array, native, ["C", "W"]))


def _records(received: Any) -> Tensor:
    records = _tensor("received", received)
    if records.ndim < 2 or not 2 <= records.shape[-2] <= MAX_MODES or 0 in records.shape:
        is_transposed = records.ndim >= 2 and records.shape[-1] == 2
        raise InputError(
            f"received must be (..., 2, K) with at least one symbol, got {tuple(records.shape)}."
            + (" Transpose its last two axes." if is_transposed else "")
        )
    if records.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"received must be complex, got {records.dtype}. Combine it as I + 1j*Q.")
    return records


def _batched(name: str, values: Any, like: Tensor, shape: tuple[int, ...]) -> Tensor:
    tensor, full = _tensor(name, values).to(like), (*like.shape[:-2], *shape)
    try:
        if tensor.ndim >= 2 and tensor.shape[-2:] == shape[-2:]:
            return tensor.broadcast_to(full).reshape(-1, *shape)
    except RuntimeError:
        pass
    raise InputError(f"{name} must broadcast to {full}, got {tuple(tensor.shape)}.")


def _training(training: Any, like: Tensor) -> Tensor | None:
    if training is None:
        return None
    symbols, modes = _tensor("training", training).to(like), like.shape[-2]
    if symbols.ndim != 2 or len(symbols) != modes or not 0 < symbols.shape[1] <= MAX_TRAINING:
        raise InputError(
            f"training must be the first symbols that were sent, ({modes}, 1 to {MAX_TRAINING:,}); "
            f"got {tuple(symbols.shape)}."
        )
    if not symbols.isfinite().all():
        raise InputError("training must be finite.")
    return symbols


def _frames(
    name: str, tracker: Tracker, pilots: Any, training: Any, frame: int, like: Tensor
) -> Frames | None:
    modes = like.shape[-2]
    if training is not None and not tracker.pilot_aided:
        raise InputError(f"{name} is blind and takes no training.")
    if pilots is None:
        if training is not None:
            raise InputError("training needs pilots too: give pilots= and frame.")
        if tracker.pilot_aided and not tracker.pilots_optional:
            raise InputError(f"{name} needs pilots: give pilots=({modes}, Kp) and frame.")
        return None
    if not tracker.pilot_aided:
        raise InputError(f"{name} is blind and takes no pilots.")
    table = _tensor("pilots", pilots).to("cpu", like.dtype)
    if table.ndim not in (2, 3) or table.shape[-2] != modes or 0 in table.shape:
        raise InputError(
            f"pilots must be ({modes}, Kp), or (frames, {modes}, Kp) if they change from frame "
            f"to frame; got {tuple(table.shape)}."
        )
    check_count("frame", frame, table.shape[-1] + 1, MAX_FRAME, " It includes its pilots.")
    table = table.reshape(-1, *table.shape[-2:])
    grams = table @ table.mH
    # Too few pilots to span the modes in one frame must do so over their cycle.
    if not is_invertible(grams.sum(0) if table.shape[-1] < modes else grams).all():
        raise InputError("The pilots' rows must be finite and linearly independent.")
    return Frames(frame, table.to(like.device), _training(training, like))


def _initial(initial: Any, like: Tensor) -> Tensor:
    modes = like.shape[-2]
    if initial is None:
        return identity_like(like.new_empty(like.shape[:-2].numel(), modes, modes))
    channel = _batched("initial", initial, like, (modes, modes))
    if not is_invertible(channel).all():
        raise InputError("initial must be finite and invertible.")
    return channel


def _truth(name: str, tracker: Tracker, channel: Any, sent: Any, like: Tensor) -> Tensor | None:
    for argument, value, kind in (("channel", channel, "channel"), ("sent", sent, "payload")):
        if value is None and tracker.sees == kind:
            raise InputError(f"{name} needs the true {kind}: give {argument}=.")
        if value is not None and tracker.sees != kind:
            raise InputError(f"{name} may not see the true {kind}: leave out {argument}=.")
    modes, length = like.shape[-2:]
    if channel is not None:
        matrices = _tensor("channel", channel)
        if 2 <= matrices.ndim <= like.ndim:
            matrices = matrices.unsqueeze(-3)
        return _batched("channel", matrices, like, (length, modes, modes)).movedim(1, -1)
    return None if sent is None else _batched("sent", sent, like, (modes, length))


def _check_samples(name: str, tracker: Tracker, samples: int, length: int) -> None:
    check_count("samples_per_symbol", samples, 1, 2)
    check_samples(tracker, name)
    if tracker.samples_per_symbol > samples:
        raise InputError(f"{name} needs two samples a symbol: give samples_per_symbol=2.")
    if length % samples:
        raise InputError(f"At two samples a symbol, received needs an even length, not {length}.")


def track(
    received: Tensor | ArrayLike,
    tracker: str | Tracker,
    *,
    pilots: Tensor | ArrayLike | None = None,
    training: Tensor | ArrayLike | None = None,
    frame: int = 1016,
    modulation: str = "16qam",
    step_size: float | Sequence[float] | None = None,
    phase_step_size: float | None = None,
    initial: Tensor | ArrayLike | None = None,
    channel: Tensor | ArrayLike | None = None,
    sent: Tensor | ArrayLike | None = None,
    history: int | None = None,
    samples_per_symbol: int = 1,
    engine: str = "auto",
    **options: Any,
) -> TrackResult:
    """Track the polarization of `received`, `(..., 2, K)`, at the scale given.

    Args:
        tracker: a built-in name, whose `options` (such as `window` and `stride`) follow, or an
            instance of `Tracker`.
        pilots: `(2, Kp)`, the first symbols of every frame of `frame` symbols; or
            `(frames, 2, Kp)`, which repeats, if they change from frame to frame.
        training: `(2, count)`, the record's first symbols, if they are known.
        step_size: one number for one stage, or `(first, second)` to change after 5000 symbols.
        initial: the channel estimate to start from, `(..., 2, 2)`; the identity by default.
        channel: the true `(..., K, 2, 2)` or constant `(..., 2, 2)` channel, for `known_*` only.
        sent: the true symbols, for `data_aided` only.
        history: keep the channel estimate of every so many symbols.
        samples_per_symbol: with 2, `received` is `(..., 2, 2K)`, and symbol k lies at sample 2k.
        engine: "fused" computes in float32, "torch" in the input's precision.

    >>> import torch, torchpol
    >>> turn = torch.tensor([[0.995, -0.1], [0.1, 0.995]], dtype=torch.complex64)
    >>> sent = torchpol.simulate(symbols=100, blind=True).sent
    >>> result = torchpol.track(turn @ sent, "sw_kabsch")
    >>> torch.allclose(result.decisions, sent), torch.allclose(result.channel, turn, atol=1e-3)
    (True, True)
    """
    if isinstance(tracker, Tracker):
        name = type(tracker).__name__
        if options:
            raise InputError(f"Give {', '.join(options)} to {name}(...) itself, not to track.")
    else:
        name, tracker = tracker, make_tracker(tracker_class(tracker), tracker, options)
    if tracker.sees == "link":
        raise InputError(
            f"{name} needs every segment of the true link, which no record holds. Its output is "
            "torchpol.simulate(..., equalized=True).received."
        )
    records = _records(received)
    *batch, modes, length = records.shape
    if tracker.two_modes_only and modes != 2:
        raise InputError(f"{name} handles 2 modes, but received has {modes}.")
    if history is not None:
        check_count("history", history, 1, 2**62)
    check_choice("modulation", modulation, MODULATIONS)
    _check_samples(name, tracker, samples_per_symbol, length)
    frames = _frames(name, tracker, pilots, training, frame, records)
    form = Format(modulation, modes, samples=samples_per_symbol)
    if frames:
        form = form._replace(frame=frame, pilots=frames.pilot_count, training=frames.training_count)
    task = Task(
        tracker,
        records.reshape(-1, modes, length).contiguous(),
        _initial(initial, records),
        form,
        frames,
        given_steps(tracker, step_size, phase_step_size),
        _truth(name, tracker, channel, sent, records[..., ::samples_per_symbol]),
        history,
    )
    return run_task(task, choose_engine(engine, records.device, modes), batch)


def run_task(task: Task, engines: Engines, batch: Sequence[int]) -> TrackResult:
    """`batch` is the shape that its one batch axis stands for."""
    like, modes = task.received, task.format.modes
    equalized, decisions, weights, singular = engines.prepare(task.tracker, Demand.of(task)).track(
        task
    )
    channels = inverse(weights).to(like).reshape(*batch, -1, modes, modes)
    return TrackResult(
        decisions.to(like).reshape(*batch, modes, -1),
        equalized.to(like).reshape(*batch, modes, -1),
        channels[..., -1, :, :],
        channels[..., :-1, :, :] if task.history else None,
        singular.to(like.device).reshape(tuple(batch)),
    )
