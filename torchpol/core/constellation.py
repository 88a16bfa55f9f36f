"""QAM of unit mean power: square with a Gray label on each axis, or the cross of 32 points."""

import itertools
import math

import torch
from torch import Tensor

from torchpol.core.errors import check_choice
from torchpol.core.format import CROSS, LEVELS, MODULATIONS


def _gray(indices: Tensor) -> Tensor:
    return indices ^ (indices >> 1)


class Constellation:
    """Indices and labels are integer tensors whose last axis is (in-phase, quadrature).

    The cross is a grid of six levels without its corners. Its labels name a place on that grid,
    and only `words` gives its bits.
    """

    def __init__(self, modulation: str) -> None:
        check_choice("modulation", modulation, MODULATIONS)
        self.name, self.is_cross = modulation, modulation == CROSS
        self.levels = 6 if self.is_cross else LEVELS[modulation]
        self.size = self.levels**2 - 4 * self.is_cross
        self.bits, self.axis_bits = self.size.bit_length() - 1, (self.levels - 1).bit_length()
        self.spacing = math.sqrt(0.2 if self.is_cross else 6 / (self.levels**2 - 1))
        self.middle = (self.levels - 1) / 2
        self.amplitudes = [(level - self.middle) * self.spacing for level in range(self.levels)]

    def _places(self) -> list[tuple[int, ...]]:
        ends = {0, self.levels - 1} if self.is_cross else set()
        grid = itertools.product(range(self.levels), repeat=2)
        return [place for place in grid if not ends.issuperset(place)]

    def axis_moment(self, power: int) -> float:
        return sum(self.amplitudes[level] ** power for level, _ in self._places()) / self.size

    def _squares(self) -> list[float]:
        return [sum(self.amplitudes[level] ** 2 for level in place) for place in self._places()]

    def squared_radii(self) -> list[float]:
        return sorted({round(square, 12) for square in self._squares()})

    def fourth_moment(self) -> float:
        """E|a|⁴."""
        return sum(square**2 for square in self._squares()) / self.size

    def _nearest(self, symbols: Tensor) -> Tensor:
        parts = torch.view_as_real(symbols.resolve_conj())
        scaled = (parts / self.spacing + self.middle).nan_to_num_(0.0)
        if not self.is_cross:
            return scaled.clamp_(0, self.levels - 1).round_()
        # The axis that is nearer the middle cannot take an outermost level.
        is_wide = parts[..., 0].abs() > parts[..., 1].abs()
        inset = torch.stack([~is_wide, is_wide], -1).to(scaled.dtype)
        return scaled.clamp_(inset, self.levels - 1 - inset).round_()

    def decide(self, symbols: Tensor) -> Tensor:
        """The nearest points. NaN gives an outermost one."""
        return torch.view_as_complex(self._nearest(symbols).sub_(self.middle).mul_(self.spacing))

    def points(self, labels: Tensor, dtype: torch.dtype) -> Tensor:
        indices = _gray(labels)
        indices = indices ^ (indices >> 2)
        amplitudes = (indices.to(dtype.to_real()) - self.middle) * self.spacing
        return torch.view_as_complex(amplitudes.contiguous())

    def labels(self, symbols: Tensor) -> Tensor:
        return _gray(self._nearest(symbols).to(torch.int16))

    def words(self, symbols: Tensor) -> Tensor:
        """The `bits` bits of each nearest point, as one integer."""
        across, up = self._nearest(symbols).to(torch.int16).unbind(-1)
        if not self.is_cross:
            return (_gray(across) << self.axis_bits) | _gray(up)
        # A Gray-coded rectangle of 8 × 4, whose outer columns became the top and bottom rows.
        is_moved, inner = (up == 0) | (up == 5), (across == 2) | (across == 3)
        column = torch.where(is_moved, 7 * (across > 2), across + 1)
        row = torch.where(is_moved, torch.where(up == 5, 3 - inner.short(), inner.short()), up - 1)
        return ((_gray(column) << 2) | _gray(row)).to(torch.int16)

    def all_points(self, like: Tensor) -> Tensor:
        """In the order of their labels."""
        labels = sorted(tuple(level ^ (level >> 1) for level in place) for place in self._places())
        return self.points(torch.tensor(labels, device=like.device), like.dtype)
