"""CMA and RDE. Neither sees phase, so a phase-locked loop turns each row of W."""

import itertools
from functools import cache

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.matrices import power
from torchpol.trackers.base import Window
from torchpol.trackers.gradient import GradientTracker

FOURTH_POWER_GAIN = -1 / 8


def godard_modulus(constellation: Constellation) -> float:
    """E|a|⁴ / E|a|²."""
    return 2 * constellation.axis_moment(4) + 0.5


def ring_edges(constellation: Constellation) -> list[float]:
    """Squared, halfway between the radii."""
    radii = [square**0.5 for square in constellation.squared_radii()]
    return [((inner + outer) / 2) ** 2 for inner, outer in itertools.pairwise(radii)]


class Cma(GradientTracker):
    """W += μ·y·(R - |y|²)·x†.

    The loop is decision-directed. In the first stage it follows y⁴, which has no false locks.
    """

    step_range = (2**-15, 2**-3)
    default_step = 0.002
    phase_step_range = (2**-8, 2**-1)

    def wanted_power(self, found: Tensor, window: Window) -> Tensor | float:
        return godard_modulus(window.constellation)

    def descend(self, weights: Tensor, y: Tensor, d: Tensor, window: Window) -> Tensor:
        error = y * (self.wanted_power(power(y), window) - power(y))
        lead = (
            FOURTH_POWER_GAIN * y.square().square().imag
            if window.first_stage
            else (y * d.conj()).imag
        )
        turn = torch.exp(-1j * (window.phase_step * lead).clamp(-1, 1))
        return turn * (weights + window.step * error * window.received.mH)


@cache
def _rings(modulation: str, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    constellation = Constellation(modulation)
    edges, squares = ring_edges(constellation), constellation.squared_radii()
    return torch.tensor(edges, dtype=dtype).to(device), torch.tensor(squares, dtype=dtype).to(
        device
    )


class Rde(Cma):
    """The same, with the nearest ring for R. Its first stage is CMA, to find lock."""

    default_step = 0.008

    def wanted_power(self, found: Tensor, window: Window) -> Tensor | float:
        if window.first_stage:
            return super().wanted_power(found, window)
        edges, squares = _rings(window.constellation.name, found.device, found.dtype)
        return squares[(found[..., None] > edges).sum(-1)]
