"""Decisions under a channel matrix for each symbol."""

import torch
from torch import Tensor

from torchpol.compiler.control import cheapest, with_shortcuts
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
    weight, spacing = gain * shrink * shrink, constellation.spacing

    def cost(tried: Tensor) -> Tensor:
        other = second.addcmul(leak, first - tried)
        return weight * power(first - tried) + power(other - constellation.decide(other))

    def completed(best: Tensor) -> Tensor:
        return torch.cat([best, constellation.decide(second.addcmul(leak, first - best))], dim=1)

    def plain_decision() -> tuple[Tensor, Tensor]:
        """Changing cᵢ costs at least |yᵢ - cᵢ|² over the power of row i of H⁻¹."""
        plain = constellation.decide(equalized)
        miss = equalized - plain
        margin = spacing - miss.real.abs().clamp(min=miss.imag.abs())
        own = power(apply_each(channel, miss)).sum(1, keepdim=True)
        return plain, (margin.square() * gain > own * columns.flip(1)).all(1, keepdim=True)

    def nearest_four() -> tuple[Tensor, Tensor]:
        """Any other first symbol is a whole spacing further on some axis."""
        best = near = constellation.decide(first)
        miss, least = first - near, cost(near)
        toward = torch.where(torch.view_as_real(miss) < 0, -spacing, spacing).to(miss.real.dtype)
        far = constellation.decide(near + torch.view_as_complex(toward))
        for tried in (far.real + 1j * near.imag, near.real + 1j * far.imag, far):
            own = cost(tried)
            best, least = torch.where(own < least, tried, best), own.where(own < least, least)
        further = spacing * (spacing + 2 * miss.real.abs().clamp(max=miss.imag.abs()))
        return completed(best), weight * (power(miss) + further) > least

    searched = completed(cheapest(constellation.all_points(equalized), cost, first))
    if constellation.is_cross:  # one of the four may be a missing corner
        return with_shortcuts(searched, plain_decision)
    return with_shortcuts(searched, plain_decision, nearest_four)


def detect(channel: Tensor, window: Window, maximum_likelihood: bool) -> Output:
    """The equalized symbols are zero-forcing either way."""
    weights = inverse(channel)
    equalized = apply_each(weights, window.received)
    if not maximum_likelihood:
        return Output(equalized, window.decide(equalized), weights)
    decisions = most_likely(channel, equalized, window.constellation)
    return Output(equalized, window.with_pilots(decisions), weights)
