"""The pilot-aided hybrids: least squares on each frame's pilots, then a blind tracker."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.core.frames import Frames
from torchpol.core.matrices import choose, inverse, least_squares, nearest_rotation
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.dd_czegledi import DdCzegledi
from torchpol.trackers.ddlms import Ddlms
from torchpol.trackers.sliding import SlidingTracker
from torchpol.trackers.stream import concatenate


class Hybrid(Tracker):
    """The state is the last sound estimate from pilots."""

    pilot_aided = True

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        return frames.length, frames.length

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
            outputs.append(self._follow(weights, rest))
        return channel, concatenate(outputs)

    def _follow(self, first: Tensor, payload: Window) -> Output:
        def step(carry: tuple[Tensor, Tensor], received: Tensor) -> tuple[Any, Any]:
            weights, singular = carry
            moved, output = self.move(weights, first, replace(payload, received=received))
            singular = singular if output.singular is None else singular + output.singular
            held = weights[..., None].expand(-1, -1, -1, received.shape[-1])
            return (moved, singular), (output.equalized, output.decisions, held)

        none = torch.zeros_like(first[:, 0, 0], dtype=torch.int64)
        (_, singular), (equalized, decisions, weights) = scan(
            step, (first, none), payload.received, window=self.window, stride=self.stride
        )
        return Output(equalized, decisions, weights.movedim(-1, 1), singular)

    @abstractmethod
    def move(self, weights: Tensor, first: Tensor, window: Window) -> tuple[Tensor, Output]:
        """One update of the blind tracker, in a frame that began with the weights `first`."""


class LsDdlms(Hybrid):
    step_range, default_step = Ddlms.step_range, 0.04

    def move(self, weights: Tensor, first: Tensor, window: Window) -> tuple[Tensor, Output]:
        return Ddlms().update(weights, window)


class LsDdCzegledi(Hybrid):
    """Starting W at the pilots' inverse equals multiplying by it and starting at the identity."""

    step_range, default_step = DdCzegledi.step_range, 0.02
    phase_step_range, phase_follows_step = DdCzegledi.phase_step_range, True
    two_modes_only = True

    def move(self, weights: Tensor, first: Tensor, window: Window) -> tuple[Tensor, Output]:
        return DdCzegledi().update(weights, window)


class LsSwKabsch(Hybrid, SlidingTracker):
    """SW-Kabsch fits the rotation that remains after the pilots' inverse."""

    def move(self, weights: Tensor, first: Tensor, window: Window) -> tuple[Tensor, Output]:
        equalized = weights @ window.received
        decisions = window.decide(equalized)
        rotation, is_sound = nearest_rotation(first @ (window.received @ decisions.mH))
        moved = choose(is_sound, rotation.mH @ first, weights)
        return moved, Output(equalized, decisions, weights, ~is_sound)
