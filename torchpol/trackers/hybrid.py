"""The pilot-aided hybrids: least squares on each frame's pilots, then a blind tracker."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchpol.core.frames import Frames
from torchpol.core.matrices import choose, identity_like, inverse, least_squares
from torchpol.trackers.base import Output, Tracker, Window
from torchpol.trackers.dd_czegledi import DdCzegledi
from torchpol.trackers.ddlms import Ddlms
from torchpol.trackers.kabsch import SwKabsch
from torchpol.trackers.sliding import SlidingTracker
from torchpol.trackers.stream import concatenate, slide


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
            outputs.append(self.follow(weights, rest))
        return channel, concatenate(outputs)

    @abstractmethod
    def follow(self, weights: Tensor, payload: Window) -> Output: ...


class LsDdlms(Hybrid):
    step_range, default_step = Ddlms.step_range, 0.04

    def follow(self, weights: Tensor, payload: Window) -> Output:
        return concatenate(slide(Ddlms(), weights, payload)[1])


class LsDdCzegledi(Hybrid):
    """Starting W at the pilots' inverse equals multiplying by it and starting at the identity."""

    step_range, default_step = DdCzegledi.step_range, 0.02
    phase_step_range, phase_follows_step = DdCzegledi.phase_step_range, True
    two_modes_only = True

    def follow(self, weights: Tensor, payload: Window) -> Output:
        return concatenate(slide(DdCzegledi(), weights, payload)[1])


class LsSwKabsch(Hybrid, SlidingTracker):
    def follow(self, weights: Tensor, payload: Window) -> Output:
        inner = SwKabsch(self.window, self.stride)
        compensated = replace(payload, received=weights @ payload.received)
        output = concatenate(slide(inner, inner.start(identity_like(weights)), compensated)[1])
        assert output.weights is not None
        return output._replace(weights=output.weights @ weights[:, None])
