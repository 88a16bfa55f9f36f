"""Linear algebra that neither raises on a bad trajectory nor waits for the device."""

import torch
from torch import Tensor

# A Gram matrix whose determinant is below this share of its diagonal's product is singular.
SINGULAR_GRAM = 1e-5
# Likewise |det|² of a channel estimate, against its mean squared singular value per mode.
SINGULAR_CHANNEL = 1e-10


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
    size = power(matrix).sum((-2, -1)) / modes
    if modes == 2:
        return power(determinant(matrix)) > SINGULAR_CHANNEL * size.square()
    # Scaled first, as a high power of its size may overflow float32.
    return power(determinant(matrix * size.rsqrt()[..., None, None])) > SINGULAR_CHANNEL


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


def solve_each(matrices: Tensor, symbols: Tensor) -> Tensor:
    """As `apply_each`, with their inverses."""
    return solve(matrices, symbols.mT[..., None])[..., 0].mT


def miss_each(received: Tensor, matrices: Tensor, symbols: Tensor) -> Tensor:
    """`received` less `apply_each`."""
    for column, symbol in zip(matrices.unbind(-1), symbols.split(1, dim=1), strict=True):
        received = received.addcmul(column.mT, -symbol)
    return received


def as_hermitian(matrix: Tensor) -> Tensor:
    """From its upper triangle, so that a kernel need not compute the rest."""
    upper = matrix.triu(1)
    return upper + upper.mH + matrix.diagonal(dim1=-2, dim2=-1).real.diag_embed()


def nearest_rotation(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """U·V† of its SVD, and whether that can be used."""
    is_sound = is_invertible(matrix)
    # svd raises on NaN, which would stop the whole batch.
    u, _, vh = torch.linalg.svd(choose(is_sound, matrix, identity_like(matrix)))
    return u @ vh, is_sound
