"""A beam search over the symbols of a window, in which each survivor has its own estimate of H.

Survivors lie on the last axis, the likeliest first. They share the two variances of `kalman`.
Costs are minus log likelihoods.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.compiler.search import for_each, smallest
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import determinant, power
from torchpol.trackers.base import Window
from torchpol.trackers.kalman import (
    MISSING,
    SURPRISE,
    TINY,
    UNKNOWN,
    Visit,
    known_symbols,
    mirror,
)

CHILDREN = 3  # of each survivor
NEAR = 0.1  # in variances: a survivor so near a likelier one is dropped
DROPPED = 1e9  # its cost
CORNERS = (-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j)  # of a cell, by their two bits
MOST_SURVIVORS = 64


class Beam(NamedTuple):
    channels: Tensor  # (batch, 2, 2, survivors), before the next symbol is seen
    costs: Tensor  # (batch, survivors), above the best one's
    variance: Tensor  # (batch, parts)
    total: Tensor  # (batch, 1), the best one's cost
    is_surprised: Tensor  # (batch, 1), by a known symbol

    @staticmethod
    def of(channels: Tensor, costs: Tensor, variance: Tensor, survivors: int) -> "Beam":
        """The places that these hypotheses leave are empty."""
        spare, none = survivors - costs.shape[1], torch.zeros_like(costs[:, :1])
        channels = torch.cat([channels, *[channels[..., :1]] * spare], dim=-1)
        costs = torch.cat([costs, *[none + DROPPED] * spare], dim=1)
        return Beam(channels[..., :survivors], costs[:, :survivors], variance, none, none > 0)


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


def _cell(channels: Tensor, x: Tensor, constellation: Constellation) -> Tensor:
    """The middle of the 16 symbols that surround H⁻¹x."""
    (a, b), (c, d) = (row.unbind(1) for row in channels.unbind(1))
    y = torch.stack([d * x[:, 0] - b * x[:, 1], a * x[:, 1] - c * x[:, 0]], dim=1)
    y = y * (a * d - b * c).reciprocal()[:, None]
    half = constellation.spacing / 2
    upper = torch.view_as_real(constellation.decide(y + half * (1 + 1j)))
    return torch.view_as_complex(upper.clamp(min=constellation.amplitudes[1]) - half)


def _corner_costs(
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


def _corner(number: Tensor, like: Tensor) -> Tensor:
    signs = [torch.where(number & bit > 0, 1, -1).to(like.real.dtype) for bit in (1, 2, 4, 8)]
    return torch.complex(torch.stack(signs[::2], dim=1), torch.stack(signs[1::2], dim=1))


def _corrected(channels: Tensor, x: Tensor, d: Tensor, variance: Tensor) -> Tensor:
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


def _picked(values: Tensor, places: Tensor) -> Tensor:
    """Along the last axis; `places` is `(batch, count)`."""
    places = places.reshape(-1, *[1] * (values.ndim - 2), places.shape[1])
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def _divided(number: Tensor, base: int) -> tuple[Tensor, Tensor]:
    """Quotient and rest of a whole number held as a real: SIMD has no division of integers."""
    quotient = ((number - (base - 1) / 2) / base).round()
    return quotient, number - base * quotient


def _link(d: Tensor, parent: Tensor, constellation: Constellation) -> Tensor:
    """A symbol and the survivor before it in one real, which holds 24 bits."""
    levels = (torch.view_as_real(d) / constellation.spacing + constellation.middle).round()
    link = torch.zeros_like(parent)
    for level in levels.clamp(0, constellation.levels - 1).movedim(-1, 2).flatten(1, 2).unbind(1):
        link = link * constellation.levels + level
    return link * MOST_SURVIVORS + parent


def _unlinked(link: Tensor, constellation: Constellation) -> tuple[Tensor, Tensor]:
    (link, parent), axes = _divided(link, MOST_SURVIVORS), []
    for _ in range(4):
        link, level = _divided(link, constellation.levels)
        axes.append((level - constellation.middle) * constellation.spacing)
    d = torch.complex(torch.stack(axes[3::-2], dim=1), torch.stack(axes[2::-2], dim=1))
    return d, parent.long()


def _thinned(channels: Tensor, costs: Tensor, reach: Tensor) -> Tensor:
    """The costs, without the survivors whose top rows lie within reach of a likelier one's."""
    rows, places = channels[:, 0], torch.arange(costs.shape[1], device=costs.device)
    is_near = power(rows[..., None] - rows[:, :, None]).sum(1) < reach[..., None]
    return torch.where((is_near & (places[:, None] < places)).any(1), DROPPED, costs)


def search(
    first: Beam, window: Window, drift: Tensor, noise: Tensor, reverse: bool = False
) -> tuple[Beam, Tensor, Visit]:
    """The last beam, each survivor's link at each symbol, and the best survivor's visits."""
    constellation, survivors = window.constellation, first.costs.shape[1]

    def step(beam: Beam, now: Any) -> tuple[Beam, Any]:
        x, is_known, known = now
        is_present = power(x).sum(1) < MISSING
        x, best = torch.where(is_present[:, None], x, 0), beam.channels[..., 0]
        metric = Metric(*(each * is_present for each in Metric.of(x, best, beam.variance, noise)))
        half = (~is_known[:, 0]).to(noise.dtype) * (constellation.spacing / 2)
        barred = is_known[:, 0].to(noise.dtype) * DROPPED

        def branch(survivor: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
            channels, before = survivor
            middle = torch.where(is_known, known, _cell(channels, x, constellation))
            costs, corners = smallest(_corner_costs(channels, x, middle, half, metric), CHILDREN)
            costs = torch.cat([costs[:, :1], costs[:, 1:] + barred[:, None]], dim=1)
            costs = costs + before[:, None]
            return middle, corners, torch.where(costs < DROPPED, costs, DROPPED)

        middles, corners, costs = for_each(branch, (beam.channels, beam.costs))
        costs, places = smallest(costs.flatten(1), survivors)
        least = costs[:, :1]
        is_surprised = is_known[:, 0] & (least > SURPRISE)
        variance = beam.variance + is_surprised * least.clamp(max=UNKNOWN)

        def grow(place: Tensor) -> tuple[Tensor, Tensor]:
            child, parent = _divided(place.to(noise.dtype), survivors)
            middle, channels, own = (
                _picked(each, parent.long()) for each in (middles, beam.channels, corners)
            )
            d = middle + half[:, None] * _corner(own.gather(1, child.long()[:, None])[:, 0], x)
            grown = _corrected(channels, x, d, variance * is_present)
            return grown, _link(d, parent, constellation)

        channels, links = for_each(grow, places)
        energy = power(middles[..., 0]).sum(1, keepdim=True) + 4 * half.square()
        gain = variance * energy * is_present / (1 + variance.sum(1, keepdim=True) * energy)
        variance, total = variance * (1 - gain) + drift, beam.total + least.clamp(max=UNKNOWN)
        costs = _thinned(channels, costs - least, NEAR * noise * variance[:, :1])
        after = Beam(channels, costs, variance, total, beam.is_surprised | is_surprised)
        left = Visit(*(each[..., None] for each in (best, beam.variance, total)))
        return after, (links[..., None], left)

    inputs = (window.received, *known_symbols(window, window.received))
    last, (links, visits) = scan(step, first, inputs, reverse)
    return last, links, visits


def trace_back(links: Tensor, window: Window, reverse: bool = False) -> tuple[Tensor, Tensor]:
    """The first place and the symbols of the survivor that ended best. `reverse` is the search's."""

    def step(place: Tensor, now: Any) -> tuple[Tensor, Tensor]:
        own, is_known, known = now
        d, parent = _unlinked(_picked(own[..., 0], place), window.constellation)
        return parent, torch.where(is_known, known, d)

    best = torch.zeros_like(links[:, :1, 0], dtype=torch.int64)
    return scan(step, best, (links, *known_symbols(window, window.received)), not reverse)
