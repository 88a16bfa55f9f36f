"""The one time loop that drives every tracker on the torch engine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.core.frames import Frames
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.steps import FIRST_STAGE


def _check_output(tracker: Tracker, result: Any, window: Window, symbols: int) -> None:
    name = f"{type(tracker).__name__}.update"
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Output)):
        raise InputError(f"{name} must return (state, torchpol.Output(equalized, decisions)).")
    batch, modes, length = window.received.shape
    square = (batch, modes, modes)
    for field, value in zip(Output._fields[:3], result[1], strict=False):
        if field == "weights":
            allowed = [square, (batch, symbols, modes, modes), (batch, length, modes, modes)]
        else:
            allowed = [(batch, modes, symbols), (batch, modes, length)]
        if value is None and field == "weights":
            continue
        if not isinstance(value, Tensor) or not value.is_complex() or value.shape not in allowed:
            got = (
                f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            )
            raise InputError(
                f"{name} gave {field} as {got} at symbol {window.start}; expected a complex "
                f"tensor {' or '.join(map(str, dict.fromkeys(allowed)))}."
            )


def _trim(output: Output, symbols: int, keep_weights: bool) -> Output:
    weights = output.weights if keep_weights else None
    if weights is not None:
        weights = weights[:, None].expand(-1, symbols, -1, -1) if weights.ndim == 3 else weights
        weights = weights[:, :symbols]
    equalized, decisions = output.equalized[..., :symbols], output.decisions[..., :symbols]
    return Output(equalized, decisions, weights, output.singular)


def concatenate(outputs: Sequence[Output]) -> Output:
    """Outputs with one matrix of weights per symbol, joined in time."""
    weights = [output.weights for output in outputs if output.weights is not None]
    singular = [output.singular for output in outputs if output.singular is not None]
    return Output(
        torch.cat([output.equalized for output in outputs], dim=-1),
        torch.cat([output.decisions for output in outputs], dim=-1),
        torch.cat(weights, dim=1) if weights else None,
        torch.stack(singular).sum(0) if singular else None,
    )


def slide(
    tracker: Tracker,
    state: Any,
    record: Window,
    final: bool = True,
    keep_weights: bool = True,
    first_step: Tensor | None = None,
) -> tuple[Any, list[Output]]:
    """Run over `record` as far as whole windows reach, or to its end if it is the `final` part."""
    window, stride = tracker.extent(record.frames)
    length = record.received.shape[-1]
    outputs = []
    for k in range(0, length if final else length - window + 1, stride):
        first_stage = first_step is not None and record.start + k < FIRST_STAGE
        view = Window(
            record.received[..., k : k + window],
            record.start + k,
            record.constellation,
            record.frames,
            first_step if first_stage and first_step is not None else record.step,
            record.phase_step,
            first_stage,
            None if record.truth is None else record.truth[..., k : k + window],
        )
        result, symbols = tracker.update(state, view), min(stride, length - k)
        if k == 0 or k + window > length:
            _check_output(tracker, result, view, symbols)
        state = result[0]
        outputs.append(_trim(result[1], symbols, keep_weights))
    return state, outputs


class Stream:
    """Feeds a tracker a record in chunks of any length; it keeps what a window still needs."""

    def __init__(
        self,
        tracker: Tracker,
        initial: Tensor,
        constellation: Constellation,
        frames: Frames | None,
        steps: Tensor,
    ) -> None:
        """`steps` is `(batch, 3)`, on the CPU, in the order of `Steps`."""
        self._tracker = tracker
        self._state = tracker.start(initial)
        has_two_stages = bool(steps[:, 1].any())
        step, first, phase = steps.to(initial.device, initial.dtype.to_real()).T[..., None, None]
        self._first_step = first if has_two_stages else None
        nothing = initial[..., :0]
        self._pending = Window(nothing, 0, constellation, frames, step, phase, False, None)

    def push(
        self, received: Tensor, truth: Tensor | None, final: bool, keep_weights: bool = False
    ) -> Output | None:
        """The output for the symbols that this chunk completes. `truth` has time last."""
        pending = self._pending
        if truth is not None and pending.truth is not None:
            truth = torch.cat([pending.truth, truth], dim=-1)
        received = torch.cat([pending.received, received], dim=-1)
        record = replace(pending, received=received, truth=truth)
        with torch.no_grad():
            self._state, outputs = slide(
                self._tracker, self._state, record, final, keep_weights, self._first_step
            )
        done = sum(output.decisions.shape[-1] for output in outputs)
        self._pending = replace(
            record,
            received=received[..., done:],
            start=record.start + done,
            truth=None if truth is None else truth[..., done:],
        )
        return concatenate(outputs) if outputs else None
