"""Decisions under a channel matrix for each symbol."""

import torch
from torch import Tensor

from torchpol.compiler.control import cheapest, rarely_where
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import apply_each, determinant, inverse, power
from torchpol.trackers.base import Output, Window


def most_likely(channel: Tensor, equalized: Tensor, constellation: Constellation) -> Tensor:
    """argmin ‖H·(y - c)‖ for two modes, from `(batch, time, 2, 2)` and the zero-forcing y.

    Every first symbol is tried, and the second is sliced.
    """
    entries, gain = channel.movedim(1, -1), power(determinant(channel))[:, None]
    columns, (first, second) = power(entries).sum(1), equalized.split(1, dim=1)
    shrink = 1 / columns[:, 1:]
    leak = (entries[:, :, 1:].conj() * entries[:, :, :1]).sum(1) * shrink
    weight = gain * shrink * shrink

    def cost(tried: Tensor) -> Tensor:
        other = second.addcmul(leak, first - tried)
        return weight * power(first - tried) + power(other - constellation.decide(other))

    best = cheapest(constellation.all_points(equalized), cost, first)
    searched = torch.cat([best, constellation.decide(second.addcmul(leak, first - best))], dim=1)
    # Changing cᵢ costs at least |yᵢ - cᵢ|² over the power of row i of H⁻¹. Mostly that proves the
    # plain decision the best, and a kernel saves the search.
    plain = constellation.decide(equalized)
    miss = equalized - plain
    margin = constellation.spacing - miss.real.abs().clamp(min=miss.imag.abs())
    plain_cost = power(apply_each(channel, miss)).sum(1, keepdim=True)
    is_sure = (margin.square() * gain > plain_cost * columns.flip(1)).all(1, keepdim=True)
    return rarely_where(~is_sure, searched, plain)


def detect(channel: Tensor, window: Window, maximum_likelihood: bool) -> Output:
    """The equalized symbols are zero-forcing either way."""
    weights = inverse(channel)
    equalized = apply_each(weights, window.received)
    if not maximum_likelihood:
        return Output(equalized, window.decide(equalized), weights)
    decisions = most_likely(channel, equalized, window.constellation)
    return Output(equalized, window.with_pilots(decisions), weights)
