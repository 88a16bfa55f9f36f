"""Square QAM of unit mean power, with a Gray label on each axis."""

import math

import torch
from torch import Tensor

from torchpol.core.errors import check_choice
from torchpol.core.format import LEVELS


class Constellation:
    """Indices and labels are integer tensors whose last axis is (in-phase, quadrature)."""

    def __init__(self, modulation: str) -> None:
        check_choice("modulation", modulation, LEVELS)
        self.name, self.levels = modulation, LEVELS[modulation]
        self.axis_bits = self.levels.bit_length() - 1
        self.spacing = math.sqrt(6 / (self.levels**2 - 1))
        self.middle = (self.levels - 1) / 2
        self.amplitudes = [(level - self.middle) * self.spacing for level in range(self.levels)]

    def axis_moment(self, power: int) -> float:
        return sum(amplitude**power for amplitude in self.amplitudes) / self.levels

    def squared_radii(self) -> list[float]:
        squares = {round(a * a + b * b, 12) for a in self.amplitudes for b in self.amplitudes}
        return sorted(squares)

    def _nearest(self, symbols: Tensor) -> Tensor:
        scaled = torch.view_as_real(symbols.resolve_conj()) / self.spacing + self.middle
        return scaled.nan_to_num_(0.0).clamp_(0, self.levels - 1).round_()

    def decide(self, symbols: Tensor) -> Tensor:
        """The nearest points. NaN gives a corner."""
        return torch.view_as_complex(self._nearest(symbols).sub_(self.middle).mul_(self.spacing))

    def points(self, labels: Tensor, dtype: torch.dtype) -> Tensor:
        indices = labels ^ (labels >> 1)
        indices = indices ^ (indices >> 2)
        amplitudes = (indices.to(dtype.to_real()) - self.middle) * self.spacing
        return torch.view_as_complex(amplitudes.contiguous())

    def labels(self, symbols: Tensor) -> Tensor:
        indices = self._nearest(symbols).to(torch.int16)
        return indices ^ (indices >> 1)

    def all_points(self, like: Tensor) -> Tensor:
        axis = torch.arange(self.levels, device=like.device)
        return self.points(torch.cartesian_prod(axis, axis), like.dtype)
