"""The one time loop that drives every tracker on the torch engine."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.core.format import Format
from torchpol.core.frames import Frames
from torchpol.trackers.base import Geometry, Output, Tracker, Window
from torchpol.trackers.steps import FIRST_STAGE


def check_output(tracker: Tracker, result: Any, window: Window, length: int, symbols: int) -> None:
    name = f"{type(tracker).__name__}.update"
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Output)):
        raise InputError(f"{name} must return (state, torchpol.Output(equalized, decisions)).")
    batch, modes = window.received.shape[:2]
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


def trimmed(output: Output, symbols: int, keep_weights: bool) -> Output:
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


class Stream:
    """Feeds a tracker a record in chunks of any length; it keeps what a window still needs."""

    def __init__(
        self, tracker: Tracker, initial: Tensor, form: Format, frames: Frames | None, steps: Tensor
    ) -> None:
        """`steps` is `(batch, 3)`, on the CPU, in the order of `Steps`."""
        self._tracker, self._geometry = tracker, Geometry.of(tracker, frames)
        self._constellation, self._frames = Constellation(form.modulation), frames
        self._skip = form.samples // self._geometry.samples
        self.state = tracker.start(initial)
        self._first_stage = FIRST_STAGE if steps[:, 1].any() else 0
        self._steps = steps.to(initial.device, initial.dtype.to_real()).T[..., None, None].unbind()
        self._received = initial.new_zeros(*initial.shape[:2], self._geometry.before)
        self._truth: Tensor | None = None
        self.start = 0  # the next window's

    def push(
        self, received: Tensor, truth: Tensor | None, final: bool, keep_weights: bool = False
    ) -> Output | None:
        """The output for the symbols that this chunk completes. `truth` has time last."""
        geometry = self._geometry
        if truth is not None and self._truth is not None:
            truth = torch.cat([self._truth, truth], dim=-1)
        received = torch.cat([self._received, received[..., :: self._skip]], dim=-1)
        length = (received.shape[-1] - geometry.before) // geometry.samples
        if final and geometry.beyond:
            received = pad(received, (0, geometry.beyond * geometry.samples))
        last = length if final else length - geometry.beyond - geometry.window + 1
        starts = range(0, last, geometry.stride)
        with torch.no_grad():
            outputs = [self._update(received, truth, k, length - k, keep_weights) for k in starts]
        done = min(len(starts) * geometry.stride, length)
        self._received, self.start = received[..., done * geometry.samples :], self.start + done
        self._truth = None if truth is None else truth[..., done:]
        return concatenate(outputs) if outputs else None

    def _update(
        self, received: Tensor, truth: Tensor | None, k: int, left: int, keep_weights: bool
    ) -> Output:
        geometry, (step, first_step, phase_step) = self._geometry, self._steps
        length, symbols = min(geometry.window, left), min(geometry.stride, left)
        is_first = self.start + k < self._first_stage
        window = Window(
            received.narrow(-1, k * geometry.samples, geometry.span(length)),
            self.start + k,
            self._constellation,
            self._frames,
            first_step if is_first else step,
            phase_step,
            is_first,
            None if truth is None else truth[..., k : k + length],
        )
        result = self._tracker.update(self.state, window)
        if k == 0 or length < geometry.window:
            check_output(self._tracker, result, window, length, symbols)
        self.state = result[0]
        return trimmed(result[1], symbols, keep_weights)
