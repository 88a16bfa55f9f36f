"""One hypothesis of a beam: the symbols that may come next, their costs, and its update.

Hypotheses lie side by side on the last axis. Costs are minus log likelihoods.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.matrices import determinant, power
from torchpol.trackers.kalman import TINY, mirror

CORNERS = (-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j)  # of a cell, by their two bits
DROPPED = 1e9  # the cost of what cannot be


class Metric(NamedTuple):
    """An error e costs `whole`·‖e‖² + `radial`·Re(x†e)², as drift hardly changes a length."""

    whole: Tensor
    radial: Tensor

    @staticmethod
    def of(x: Tensor, channel: Tensor, variance: Tensor, noise: Tensor) -> "Metric":
        """`x` is `(batch, 2, 1)` and `channel` is `(batch, 2, 2)`."""
        size = power(x).sum(1) + TINY
        energy = 2 * size / (power(channel).sum((1, 2))[:, None] + TINY)
        whole = 1 / (noise * (1 + variance.sum(1, keepdim=True) * energy))
        return Metric(whole, (1 / (noise * (1 + 2 * variance[:, 1:] * energy)) - whole) / size)

    def cost(self, x: Tensor, error: Tensor) -> Tensor:
        return self.whole * power(error).sum(1) + self.radial * _inner(x, error).real.square()


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum(1)


def _times(channels: Tensor, symbols: Tensor) -> Tensor:
    return (channels * symbols[:, None]).sum(2)


def cell(channels: Tensor, x: Tensor, constellation: Constellation) -> Tensor:
    """The middle of the 16 symbols that surround H⁻¹x."""
    (a, b), (c, d) = (row.unbind(1) for row in channels.unbind(1))
    y = torch.stack([d * x[:, 0] - b * x[:, 1], a * x[:, 1] - c * x[:, 0]], dim=1)
    y = y * (a * d - b * c).reciprocal()[:, None]
    half = constellation.spacing / 2
    upper = torch.view_as_real(constellation.decide(y + half * (1 + 1j)))
    return torch.view_as_complex(upper.clamp(min=constellation.amplitudes[1]) - half)


def corner_costs(
    channels: Tensor, x: Tensor, middle: Tensor, half: Tensor, metric: Metric
) -> Tensor:
    """`(batch, 16, survivors)`: `metric.cost`, expanded about the middle of the cell."""

    def along(values: Tensor) -> Tensor:
        """Re(corner*·values) for each corner, on a new axis 1."""
        return torch.stack([c.real * values.real + c.imag * values.imag for c in CORNERS], dim=1)

    error, (left, right) = x - _times(channels, middle), channels.unbind(2)
    scale = 2 * half * metric.whole
    pull, overlap = _inner(channels, error[:, :, None]) * scale[:, None], _inner(right, left)
    steady = metric.whole * power(error).sum(1) + scale * half * power(channels).sum((1, 2))
    pulls = torch.stack([pull[:, 1] - c * (overlap * (scale * half)) for c in CORNERS], dim=1)
    whole = (steady[:, None] - along(pull[:, 0]))[:, None] - along(pulls)
    lean = _inner(channels, (x * half[:, None])[:, :, None])
    radial = (_inner(x, error).real[:, None] - along(lean[:, 0]))[:, None]
    radial = radial - along(lean[:, 1])[:, :, None]
    return (whole + metric.radial[:, None, None] * radial.square()).flatten(1, 2)


def missing_corners(middle: Tensor, half: Tensor, constellation: Constellation) -> Tensor:
    """`(batch, 16, survivors)`: `DROPPED` for those that the cross of 32 points lacks."""
    points = torch.stack([middle + half[:, None] * c for c in CORNERS], dim=1)
    inner = torch.minimum(points.real.abs(), points.imag.abs())
    is_missing = inner > constellation.amplitudes[-1] - constellation.spacing / 4
    return (is_missing[:, None, :, 0] | is_missing[:, :, None, 1]).flatten(1, 2) * DROPPED


def corner(number: Tensor, like: Tensor) -> Tensor:
    signs = [torch.where(number & bit > 0, 1, -1).to(like.real.dtype) for bit in (1, 2, 4, 8)]
    return torch.complex(torch.stack(signs[::2], dim=1), torch.stack(signs[1::2], dim=1))


def corrected(channels: Tensor, x: Tensor, d: Tensor, variance: Tensor) -> Tensor:
    """As `kalman.absorb`, but an error in length counts as slow."""
    expected, energy, (fast, slow) = _times(channels, d), power(d).sum(1), variance.split(1, dim=1)
    error, shrink = x - expected, 1 / (1 + (fast + slow) * energy)
    stretch = _inner(expected, error).real / (power(expected).sum(1) + TINY)
    radial = expected * (stretch * (slow / (1 + 2 * slow * energy) - fast * shrink))[:, None]
    direct = radial + error * ((fast + slow) * shrink)[:, None]
    turned = radial + error * ((fast - slow) * shrink)[:, None]
    shifted = determinant(channels.movedim(-1, 1))[:, None] + TINY
    turned = mirror(turned, shifted * power(shifted).rsqrt())
    moved = channels.addcmul(direct[:, :, None], d[:, None].conj())
    return moved.addcmul(turned[:, :, None], torch.stack([-d[:, 1], d[:, 0]], dim=1)[:, None])
