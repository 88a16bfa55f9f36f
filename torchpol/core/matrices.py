"""Linear algebra that neither raises on a bad trajectory nor waits for the device."""

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation

# A Gram matrix whose determinant is below this share of its diagonal's product is singular.
SINGULAR_GRAM = 1e-5
# Likewise |det|² of a channel estimate, against its mean squared singular value per mode.
SINGULAR_CHANNEL = 1e-10
CANDIDATES_AT_ONCE = 2**17


def solve(matrix: Tensor, right_side: Tensor, left: bool = True) -> Tensor:
    """`torch.linalg.solve` without its check, which would synchronize with the host."""
    return torch.linalg.solve_ex(matrix, right_side, left=left).result


def inverse(matrix: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrix).inverse


def identity_like(matrix: Tensor) -> Tensor:
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return eye.expand_as(matrix)


def power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def determinant(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] != 2:
        return torch.linalg.det(matrix)
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]


def is_invertible(matrix: Tensor) -> Tensor:
    """False for NaN too."""
    modes = matrix.shape[-1]
    scale = (power(matrix).sum((-2, -1)) / modes) ** modes
    return power(determinant(matrix)) > SINGULAR_CHANNEL * scale


def least_squares(cross: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """H = X·S†·(S·S†)⁻¹ from those two products, and whether it can be used."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real.prod(-1)
    is_sound = (determinant(gram).real > SINGULAR_GRAM * diagonal) & is_invertible(cross)
    return solve(gram, cross, left=False), is_sound


def choose(mask: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """`torch.where` over whole matrices."""
    return torch.where(mask[..., None, None], if_true, if_false)


def apply_each(matrices: Tensor, symbols: Tensor) -> Tensor:
    """Matrices `(batch, time, modes, modes)` times symbols `(batch, modes, time)`."""
    return (matrices * symbols.mT[..., None, :]).sum(-1).mT


def most_likely(channel: Tensor, received: Tensor, constellation: Constellation) -> Tensor:
    """argmin ‖x - H·c‖ for two modes: every first symbol is tried, and the second is sliced."""
    first, second = channel[..., 0].mT, channel[..., 1].mT
    second_power = power(second).sum(-2)
    projection = (second.conj() * received).sum(-2) / second_power
    leak = (second.conj() * first).sum(-2) / second_power
    # What the second column cannot explain, of x and of the first column.
    rest, rest_gain = received - second * projection[:, None], first - second * leak[:, None]
    match, gain = (rest_gain.conj() * rest).sum(-2), power(rest_gain).sum(-2)
    points = constellation.all_points(received)
    best_cost, best = torch.full_like(gain, torch.inf), points[0].expand_as(match)
    for tried in points[:, None, None].split(max(CANDIDATES_AT_ONCE // match.numel(), 1)):
        estimate = projection - leak * tried
        costs = gain * power(tried) - 2 * (match * tried.conj()).real
        cost, which = (costs + second_power * power(estimate - constellation.decide(estimate))).min(
            0
        )
        best = torch.where(cost < best_cost, tried[which, 0, 0], best)
        best_cost = torch.fmin(cost, best_cost)
    return torch.stack([best, constellation.decide(projection - leak * best)], dim=-2)
