"""DD-Czegledi: gradient descent on ‖y - d‖² over the unitary matrices."""

import math

import torch
from torch import Tensor

from torchpol.core.matrices import identity_like, power
from torchpol.trackers.base import Window
from torchpol.trackers.gradient import GradientTracker
from torchpol.trackers.pipeline import correlate


class DdCzegledi(GradientTracker):
    """W ← exp(j·Σ αᵢσᵢ)·W, with αᵢ = -2μ·Re(j·(y - d)†·σᵢ·y) for I and the Pauli matrices."""

    step_range = (2**-13, 2**-2)
    default_step = 0.015
    phase_step_range = (2**-16, 2**-2)
    phase_follows_step = True
    two_modes_only = True

    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor:
        outer = correlate(2 * window.step * y, y - d)
        exponent = outer - outer.mH  # j·Σ αᵢσᵢ
        eye = identity_like(weights)
        common = (exponent[:, :1, :1] + exponent[:, 1:, 1:]) / 2
        turn = exponent - common * eye
        if not window.first_stage:
            common = common * torch.where(window.phase_step > 0, window.phase_step / window.step, 1)
        angle = power(turn[:, :1]).sum(-1, keepdim=True).sqrt()
        # Each factor less one: adding a small change keeps float32's rounding unbiased.
        change = torch.expm1(1j * angle).real * eye + torch.sinc(angle / math.pi) * turn
        turned = weights + change @ weights
        return turned + turned * common.expm1()
