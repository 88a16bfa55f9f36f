"""Small unitary turns as four real numbers: three for the polarization, then the common phase."""

from functools import cache

import torch
from torch import Tensor

from torchpol.core.matrices import identity_like


@cache
def _generators(device: torch.device, dtype: torch.dtype) -> Tensor:
    """j times the Pauli matrices and the identity, each as a row."""
    rows = [[1j, 0, 0, -1j], [0, 1, -1, 0], [0, 1j, 1j, 0], [1j, 0, 0, 1j]]
    return torch.tensor(rows, dtype=dtype).to(device)


def angles_of(matrix: Tensor, count: int = 4) -> Tensor:
    """`(batch, 1, count)`, of the anti-Hermitian part of `(batch, 2, 2)`."""
    basis = _generators(matrix.device, matrix.dtype)[:count]
    return (matrix.reshape(-1, 1, 4) @ basis.mH).real / 2


def generator_of(angles: Tensor) -> Tensor:
    """The anti-Hermitian matrix with these three or four angles."""
    basis = _generators(angles.device, angles.dtype.to_complex())[: angles.shape[-1]]
    return (angles.to(basis.dtype) @ basis).reshape(-1, 2, 2)


def small_turn(angles: Tensor) -> Tensor:
    """Near the exponential of their generator, and as near unitary as a gradient loop needs."""
    generator = generator_of(angles)
    return generator + (1 - angles.square().sum(-1, keepdim=True) / 2) * identity_like(generator)


def exact_turn(angles: Tensor) -> Tensor:
    """Unitary, however large the three angles are."""
    generator = generator_of(angles)
    length = (1 + angles.square().sum(-1, keepdim=True)).rsqrt()
    return (generator + identity_like(generator)) * length
