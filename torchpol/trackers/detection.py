"""Decisions under a channel matrix for each symbol."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.control import cheapest, with_shortcuts
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import determinant, inverse, miss_each, power, solve_each
from torchpol.trackers.base import Output, Window


class Detected(NamedTuple):
    equalized: Tensor  # by zero forcing
    decisions: Tensor
    error: Tensor  # x - H·d


def most_likely(channel: Tensor, received: Tensor, constellation: Constellation) -> Detected:
    """argmin ‖x - H·d‖ for two modes, with H as `(batch, time, 2, 2)`.

    Every first symbol is tried, and the second is sliced.
    """
    equalized = solve_each(channel, received)
    entries, gain = channel.movedim(1, -1), power(determinant(channel))[:, None]
    columns, (first, second) = power(entries).sum(1), equalized.split(1, dim=1)
    shrink = 1 / columns[:, 1:]
    leak = (entries[:, :, 1:].conj() * entries[:, :, :1]).sum(1) * shrink
    weight, spacing = gain * shrink * shrink, constellation.spacing

    def cost(tried: Tensor) -> Tensor:
        other = second.addcmul(leak, first - tried)
        return weight * power(first - tried) + power(other - constellation.decide(other))

    def with_error(decisions: Tensor) -> Tensor:
        return torch.cat([decisions, miss_each(received, channel, decisions)], dim=1)

    def completed(best: Tensor) -> Tensor:
        other = constellation.decide(second.addcmul(leak, first - best))
        return with_error(torch.cat([best, other], dim=1))

    def plain_decision() -> tuple[Tensor, Tensor]:
        """Changing dᵢ costs at least |yᵢ - dᵢ|² over the power of row i of H⁻¹."""
        plain = with_error(constellation.decide(equalized))
        miss, own = equalized - plain[:, :2], power(plain[:, 2:]).sum(1, keepdim=True)
        margin = spacing - miss.real.abs().clamp(min=miss.imag.abs())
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
    # In the cross, one of the four may be a missing corner.
    shortcuts = (plain_decision,) if constellation.is_cross else (plain_decision, nearest_four)
    return Detected(equalized, *with_shortcuts(searched, *shortcuts).chunk(2, dim=1))


def detect(channel: Tensor, window: Window, maximum_likelihood: bool) -> Output:
    """The equalized symbols are zero-forcing either way."""
    if not maximum_likelihood:
        equalized = solve_each(channel, window.received)
        return Output(equalized, window.decide(equalized), inverse(channel))
    equalized, decisions, _ = most_likely(channel, window.received, window.constellation)
    return Output(equalized, window.with_pilots(decisions), inverse(channel))
