"""The pilot-aided hybrids: least squares on each frame's pilots, then a blind tracker."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.core.frames import Frames
from torchpol.core.matrices import choose, identity_like, inverse, least_squares, nearest_rotation
from torchpol.trackers.base import Output, Window
from torchpol.trackers.dd_czegledi import DdCzegledi
from torchpol.trackers.ddlms import Ddlms
from torchpol.trackers.pipeline import Pipelined
from torchpol.trackers.sliding import SlidingTracker
from torchpol.trackers.stream import concatenate


class Hybrid(Pipelined):
    """The state is the last sound estimate from pilots.

    That estimate is fed forward, so it has no delay. `adapt` is the blind tracker, whose blocks and
    queue begin anew with each payload.
    """

    pilot_aided = True

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        return frames.length, frames.length

    def start(self, channel: Tensor) -> Tensor:
        return channel

    def update(self, channel: Tensor, window: Window) -> tuple[Tensor, Output]:
        assert window.frames is not None
        count = window.frames.pilot_count
        head, payload = window.received[..., :count], window.received[..., count:]
        pilots = window.decide(head)
        fitted, is_sound = least_squares(head @ pilots.mH, pilots @ pilots.mH)
        channel = choose(is_sound, fitted, channel)
        weights = inverse(channel)
        held = weights[:, None].expand(-1, head.shape[-1], -1, -1)
        outputs = [Output(weights @ head, pilots, held, (~is_sound).to(torch.int64))]
        if payload.shape[-1]:
            rest = replace(window, received=payload, start=window.start + count, frames=None)
            outputs.append(self._follow(self.resume(weights, count), rest))
        return channel, concatenate(outputs)

    def _follow(self, first: Any, payload: Window) -> Output:
        def step(carry: tuple[Any, Tensor], received: Tensor) -> tuple[Any, Any]:
            (state, singular), now = carry, replace(payload, received=received)
            moved, output = self.through_queue(self.adapt, state, now)
            singular = singular if output.singular is None else singular + output.singular
            assert output.weights is not None
            held = output.weights[..., None].expand(-1, -1, -1, received.shape[-1])
            return (moved, singular), (output.equalized, output.decisions, held)

        none = torch.zeros_like(payload.received[:, 0, 0], dtype=torch.int64)
        carry = (self.with_queue(first), none)
        (_, singular), (equalized, decisions, weights) = scan(
            step, carry, payload.received, window=self.window, stride=self.stride
        )
        return Output(equalized, decisions, weights.movedim(-1, 1), singular)

    def resume(self, weights: Tensor, pilots: int) -> Any:
        """The blind tracker's state after so many pilots."""
        return weights


class LsDdlms(Hybrid):
    step_range, default_step = Ddlms.step_range, 0.04

    def adapt(self, newest: Tensor, weights: Tensor, window: Window) -> tuple[Tensor, Output]:
        return Ddlms().adapt(newest, weights, window)


class LsDdCzegledi(Hybrid):
    """Starting W at the pilots' inverse equals multiplying by it and starting at the identity."""

    step_range, default_step = DdCzegledi.step_range, 0.02
    phase_step_range, phase_follows_step = DdCzegledi.phase_step_range, True
    two_modes_only = True

    def adapt(self, newest: Tensor, weights: Tensor, window: Window) -> tuple[Tensor, Output]:
        return DdCzegledi().adapt(newest, weights, window)


class LsSwKabsch(SlidingTracker, Hybrid):
    """SW-Kabsch fits the rotation that remains after the pilots' inverse."""

    def resume(self, weights: Tensor, pilots: int) -> tuple[Tensor, ...]:
        """The pipelined form's running sum begins as that over the pilots."""
        return weights, weights, *[pilots * identity_like(weights)] * self.is_pipelined

    def adapt(self, state: Any, weights: Tensor, window: Window) -> tuple[Any, Output]:
        newest, first, *sums = state
        equalized = weights @ window.received
        decisions = window.decide(equalized)
        cross = first @ (window.received @ decisions.mH)
        if sums:
            cross = cross + self.kept(window) * sums[0]
        rotation, is_sound = nearest_rotation(cross)
        moved = choose(is_sound, rotation.mH @ first, newest)
        sums = [choose(is_sound, cross, torch.zeros_like(each)) for each in sums]
        return (moved, first, *sums), Output(equalized, decisions, weights, ~is_sound)
