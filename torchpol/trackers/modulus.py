"""CMA and RDE. Neither sees phase, so a phase-locked loop turns each row of W."""

from functools import cache

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.matrices import power
from torchpol.trackers.base import Window
from torchpol.trackers.gradient import GradientTracker, stepped

FOURTH_POWER_GAIN = -1 / 8


def godard_modulus(constellation: Constellation) -> float:
    """E|a|⁴ / E|a|²."""
    return constellation.fourth_moment()


def phase_lead(y: Tensor, d: Tensor, is_blind: bool) -> Tensor:
    """From the decisions, or from y⁴, which has no false locks."""
    return FOURTH_POWER_GAIN * y.square().square().imag if is_blind else (y * d.conj()).imag


class Cma(GradientTracker):
    """W += μ·y·(R - |y|²)·x†.

    The loop is decision-directed. In the first stage it follows y⁴.
    """

    step_range = (2**-15, 2**-3)
    default_step = 0.002
    phase_step_range = (2**-8, 2**-1)

    def wanted_power(self, found: Tensor, window: Window) -> Tensor | float:
        return godard_modulus(window.constellation)

    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor:
        error = y * (self.wanted_power(power(y), window) - power(y))
        lead = phase_lead(y, d, window.first_stage)
        moved, lead = stepped(weights, error, window), lead.sum(-1, keepdim=True)
        return moved.addcmul(moved, torch.expm1(-1j * (window.phase_step * lead).clamp(-1, 1)))


@cache
def _rings(modulation: str, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The squared radii halfway between the rings, from 0, and what each adds to the ring's."""
    squares = torch.tensor([0.0, *Constellation(modulation).squared_radii()], dtype=torch.float64)
    edges = ((squares[1:].sqrt() + squares[:-1].sqrt()) / 2).square()
    edges[0] = -1
    return edges.to(device, dtype), squares.diff().to(device, dtype)


class Rde(Cma):
    """The same, with the nearest ring for R. Its first stage is CMA, to find lock."""

    default_step = 0.008

    def wanted_power(self, found: Tensor, window: Window) -> Tensor | float:
        if window.first_stage:
            return super().wanted_power(found, window)
        edges, rises = _rings(window.constellation.name, found.device, found.dtype)
        return torch.where(found[..., None] > edges, rises, 0).sum(-1)
