"""Quadrant-differential coding, per mode.

A label's two sign bits carry the Gray-coded change of quadrant. Its other bits name the point
within the quadrant, and turn with it. Labels are `(..., time, 2)`.
"""

import torch
from torch import Tensor


def _quadrant(labels: Tensor, axis_bits: int) -> Tensor:
    in_phase, quadrature = (labels >> (axis_bits - 1)).unbind(-1)
    return 2 * (1 - quadrature) + (in_phase ^ quadrature)


def _relabel(labels: Tensor, quadrant: Tensor, turned_by: Tensor, axis_bits: int) -> Tensor:
    inner = labels & ((1 << (axis_bits - 1)) - 1)
    inner = torch.where(turned_by[..., None] % 2 == 1, inner.flip(-1), inner)
    quadrature = 1 - (quadrant >> 1)
    signs = torch.stack([(quadrant & 1) ^ quadrature, quadrature], dim=-1)
    return (inner | (signs << (axis_bits - 1))).to(labels.dtype)


def encode(labels: Tensor, previous: Tensor | int, axis_bits: int) -> tuple[Tensor, Tensor]:
    """The labels to send, and the last quadrant, which is the next call's `previous`."""
    quadrant = (previous + _quadrant(labels, axis_bits).cumsum(-1)) % 4
    return _relabel(labels, quadrant, quadrant, axis_bits), quadrant[..., -1:]


def decode(labels: Tensor, previous: Tensor | int, axis_bits: int) -> tuple[Tensor, Tensor]:
    """The payload's labels, and the last quadrant, which is the next call's `previous`."""
    quadrant = _quadrant(labels, axis_bits)
    before = quadrant.roll(1, -1)
    before[..., :1] = previous
    return _relabel(labels, (quadrant - before) % 4, quadrant, axis_bits), quadrant[..., -1:]
