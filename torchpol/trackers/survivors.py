"""A beam search over the symbols of a window, in which each survivor has its own estimate of H.

Survivors lie on the last axis, the likeliest first. They share the two variances of `kalman`.
Costs are minus log likelihoods.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import scan
from torchpol.compiler.search import smallest
from torchpol.compiler.shelf import picked, shelved
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import power
from torchpol.trackers.base import Window
from torchpol.trackers.hypothesis import (
    DROPPED,
    Metric,
    cell,
    corner,
    corner_costs,
    corrected,
    missing_corners,
)
from torchpol.trackers.kalman import (
    MISSING,
    SURPRISE,
    UNKNOWN,
    Visit,
    known_symbols,
)

CHILDREN = 3  # of each survivor
NEAR = 0.1  # in variances: a survivor so near a likelier one is dropped
MOST_SURVIVORS = 64


class Hypotheses(NamedTuple):
    """What a search starts from. It fills its other places by branching."""

    channels: Tensor  # (batch, 2, 2, count), before the first symbol is seen
    costs: Tensor  # (batch, count)
    variance: Tensor  # (batch, parts)


class Beam(NamedTuple):
    costs: Tensor  # (batch, survivors), above the best one's
    variance: Tensor  # (batch, parts)
    total: Tensor  # (batch, 1), the best one's cost
    is_surprised: Tensor  # (batch, 1), by a known symbol


class Found(NamedTuple):
    symbols: Tensor  # of the survivor that ended best
    origin: Tensor  # (batch, 1), the hypothesis that it came from
    end: Hypotheses  # that survivor alone
    visits: Visit  # at each symbol, of the survivor that was then the best
    is_surprised: Tensor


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
    first: Hypotheses, survivors: int, window: Window, drift: Tensor, noise: Tensor,
    reverse: bool = False,
) -> Found:  # fmt: skip
    constellation, spare, none = window.constellation, survivors - first.costs.shape[1], 0 * noise
    channels = shelved(torch.cat([first.channels, *[first.channels[..., :1]] * spare], dim=-1))

    def step(beam: Beam, now: Any) -> tuple[Beam, Any]:
        x, is_known, known = now
        is_present = power(x).sum(1) < MISSING
        x, best = torch.where(is_present[:, None], x, 0), channels.first()[..., 0]
        metric = Metric(*(each * is_present for each in Metric.of(x, best, beam.variance, noise)))
        half = (~is_known[:, 0]).to(noise.dtype) * (constellation.spacing / 2)
        barred = is_known[:, 0].to(noise.dtype) * DROPPED  # a known symbol has one child

        def branch(own: Tensor) -> tuple[Any, Tensor]:
            middle = torch.where(is_known, known, cell(own, x, constellation))
            costs = corner_costs(own, x, middle, half, metric)
            if constellation.is_cross:
                costs = costs + missing_corners(middle, half, constellation)
            costs, corners = smallest(costs, CHILDREN)
            return (middle, corners), torch.cat([costs[:, :1], costs[:, 1:] + barred[:, None]], 1)

        children, own_costs = channels.map(branch)
        costs = (own_costs.whole() + beam.costs[:, None]).flatten(1)
        costs, places = smallest(torch.where(costs < DROPPED, costs, DROPPED), survivors)
        least = costs[:, :1]
        is_surprised = is_known[:, 0] & (least > SURPRISE)
        variance = beam.variance + is_surprised * least.clamp(max=UNKNOWN)

        def grow(place: Tensor) -> tuple[Tensor, Tensor]:
            child, parent = _divided(place.to(noise.dtype), survivors)
            middle, corners = children.at(parent.long())
            d = middle + half[:, None] * corner(corners.gather(1, child.long()[:, None])[:, 0], x)
            grown = corrected(channels.at(parent.long()), x, d, variance * is_present)
            return grown, _link(d, parent, constellation)

        grown, links = shelved(places).map(grow)
        channels.fill_from(grown)
        energy = power(children.first()[0]).sum(1) + 4 * half.square()
        gain = variance * energy * is_present / (1 + variance.sum(1, keepdim=True) * energy)
        variance, total = variance * (1 - gain) + drift, beam.total + least.clamp(max=UNKNOWN)
        costs = _thinned(grown.whole(), costs - least, NEAR * noise * variance[:, :1])
        left = Visit(*(each[..., None] for each in (best, beam.variance, total)))
        after = Beam(costs, variance, total, beam.is_surprised | is_surprised)
        return after, (links.whole()[..., None], left)

    costs = torch.cat([first.costs, *[none + DROPPED] * spare], dim=1)
    inputs = (window.received, *known_symbols(window, window.received))
    last, (links, visits) = scan(step, Beam(costs, first.variance, none, none > 0), inputs, reverse)
    origin, symbols = _trace_back(links, window, reverse)
    end = Hypotheses(channels.first(), none, last.variance)
    return Found(symbols, origin, end, visits, last.is_surprised)


def _trace_back(links: Tensor, window: Window, reverse: bool) -> tuple[Tensor, Tensor]:
    """The first place and the symbols of the best last survivor. `reverse` is the search's."""

    def step(place: Tensor, now: Any) -> tuple[Tensor, Tensor]:
        own, is_known, known = now
        d, parent = _unlinked(picked(own[..., 0], place), window.constellation)
        return parent, torch.where(is_known, known, d)

    best = torch.zeros_like(links[:, :1, 0], dtype=torch.int64)
    return scan(step, best, (links, *known_symbols(window, window.received)), not reverse)
