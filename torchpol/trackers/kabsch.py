"""SW-Kabsch (the paper's Algorithm 1) and DD-Kabsch."""

import torch
from torch import Tensor

from torchpol.core.matrices import choose, inverse, nearest_rotation
from torchpol.trackers.base import Output, Window
from torchpol.trackers.sliding import SlidingTracker

State = tuple[Tensor, ...]  # W, Ĥ₀, its inverse, and if pipelined the running sum of X·Ŝ†


class SwKabsch(SlidingTracker):
    """Ĥ ← U·V†·Ĥ, where U·Σ·V† = X·Ŝ†·Ĥ†.

    Ĥ stays a rotation of Ĥ₀, so each window is fitted against Ĥ₀ and no rounding accumulates.
    """

    def begin(self, channel: Tensor) -> State:
        weights = inverse(channel)
        return weights, channel, weights, *[torch.zeros_like(channel)] * self.is_pipelined

    def adapt(self, state: State, weights: Tensor, window: Window) -> tuple[State, Output]:
        newest, first_channel, first_weights, *sums = state
        equalized = weights @ window.received
        decisions = window.decide(equalized)
        cross = window.received @ self.wanted(equalized, decisions, window).mH
        if sums:
            cross = cross + self.kept(window) * sums[0]
        rotation, is_sound = nearest_rotation(cross @ first_channel.mH)
        newest = choose(is_sound, first_weights @ rotation.mH, newest)
        sums = [choose(is_sound, cross, torch.zeros_like(each)) for each in sums]
        output = Output(equalized, decisions, weights, ~is_sound)
        return (newest, first_channel, first_weights, *sums), output


class DdKabsch(SwKabsch):
    """The block form of Louchet et al.: windows that do not overlap."""

    usual = (16, 16)
