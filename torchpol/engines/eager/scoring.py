"""Scores one block of a tracker's output, on torch tensors of any number of modes."""

import itertools
import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpol.core import differential
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import power
from torchpol.engines.blocks import (
    DIVERGED_POWER,
    GMI_EVERY,
    MIN_VARIANCE,
    SQUARED_ERROR_CAP,
    STRETCH,
    Blocks,
    gmi_place,
)
from torchpol.engines.fields import NEVER


@cache
def _permutations(modes: int, device: torch.device) -> Tensor:
    return torch.tensor(list(itertools.permutations(range(modes)))).to(device)


def _best_order(decoded: Tensor, labels: Tensor) -> Tensor:
    """The output that carries each mode, `(batch, modes)`. No output serves two."""
    modes = labels.shape[1]
    mismatches = (labels[:, :, None] != decoded[:, None]).any(-1).sum(-1)
    orders = _permutations(modes, labels.device)
    costs = mismatches[:, torch.arange(modes, device=labels.device), orders].sum(-1)
    return orders[costs.argmin(1)]


def nearest_quarter_turn(correlation: Tensor) -> Tensor:
    return torch.exp(1j * (math.pi / 2) * (correlation.angle() / (math.pi / 2)).round())


def information(
    equalized: Tensor, labels: Tensor, variance: Tensor, constellation: Constellation
) -> Tensor:
    """The GMI, in bits per symbol of all modes, with a Gaussian metric of each mode's variance."""
    levels = torch.arange(constellation.levels, device=labels.device)
    amplitudes = (levels.to(variance.dtype) - constellation.middle) * constellation.spacing
    distances = (torch.view_as_real(equalized)[..., None] - amplitudes).square()
    exponents = (distances.amin(-1, keepdim=True) - distances) / variance[..., None, None, None]
    likelihoods = exponents.clamp(min=-60 * math.log(2)).exp()
    differences = labels[..., None] ^ levels ^ (levels >> 1)
    total = torch.zeros_like(variance[:, 0])
    for bit in range(constellation.axis_bits):
        agreeing = (likelihoods * (1 - ((differences >> bit) & 1))).sum(-1)
        total += (1 + torch.log2(agreeing / likelihoods.sum(-1))).sum((1, 3)).mean(-1)
    return total.clamp(min=0)


def _lock_scores(wrong: Tensor, start: int, blocks: Blocks) -> tuple[Tensor, Tensor]:
    length = wrong.shape[-1]
    errors = pad(wrong, (0, -length % STRETCH)).unflatten(-1, (-1, STRETCH)).sum(-1)
    starts = torch.arange(0, length, STRETCH, device=wrong.device)
    is_locked = 2 * errors <= (length - starts).clamp(max=STRETCH)
    first_locked = torch.where(is_locked, starts, length).amin(-1)
    is_lost = (2 * errors > min(STRETCH, blocks.period - blocks.skip)).any(-1)
    place = start % blocks.period if blocks.skip else 0
    return is_lost, torch.where(first_locked == length, NEVER, first_locked + place)


class BlockScorer:
    """Call it on consecutive blocks, without their pilots: it carries the differential decoder."""

    def __init__(self, constellation: Constellation, blocks: Blocks) -> None:
        self._constellation, self._blocks = constellation, blocks
        self._quadrants: Tensor | int = 0

    def __call__(
        self, start: int, equalized: Tensor, decisions: Tensor, sent: Tensor, labels: Tensor
    ) -> Tensor:
        constellation, length = self._constellation, sent.shape[-1]
        is_finite = (power(equalized).sum(1) < DIVERGED_POWER) & decisions.isfinite().all(1)
        equalized = torch.where(is_finite[:, None], equalized, 0).to(sent.dtype)
        decoded = constellation.labels(decisions)
        if not self._blocks.skip:
            decoded, self._quadrants = differential.decode(
                decoded, self._quadrants, constellation.axis_bits
            )
            order = _best_order(decoded, labels)[..., None]
            decoded = decoded.take_along_dim(order[..., None], dim=1)
            equalized = equalized.take_along_dim(order, dim=1)
            equalized *= nearest_quarter_turn((sent * equalized.conj()).sum(-1, keepdim=True))
        flips = torch.where(is_finite[:, None, :, None], decoded ^ labels, constellation.levels - 1)
        wrong_modes = flips.any(-1)
        wrong = wrong_modes.any(1).to(torch.int64)
        bit_errors = [((flips >> bit) & 1).sum((1, 2, 3)) for bit in range(constellation.axis_bits)]
        squared_error = power(equalized - sent).clamp(max=SQUARED_ERROR_CAP).sum(-1)
        firsts = torch.arange(start, start + length, GMI_EVERY, device=sent.device)
        rated = gmi_place(firsts, (start + length - firsts).clamp(max=GMI_EVERY)) - start
        gmi = information(
            equalized[..., rated],
            constellation.labels(sent[..., rated]),
            (squared_error / length).clamp(min=MIN_VARIANCE),
            constellation,
        )
        columns = (
            wrong.sum(-1),
            wrong_modes.sum((1, 2)),
            torch.stack(bit_errors).sum(0),
            *_lock_scores(wrong, start, self._blocks),
            squared_error.sum(-1),
            gmi * length,
        )
        return torch.stack([column.to(torch.float64) for column in columns], dim=-1)
