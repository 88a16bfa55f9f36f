"""Adds blocks' scores up into integer counts per trajectory."""

import torch
from torch import Tensor

from torchpol.engines import fields
from torchpol.engines.blocks import Blocks
from torchpol.engines.fields import FIELDS, FIXED_POINT, LOCK, NEVER, SINGULAR

NOT_YET = 2**62


class Tally:
    def __init__(self, blocks: Blocks, rows: int, timeline: bool, device: torch.device) -> None:
        self._blocks = blocks
        bins = len(blocks.time_bins()) if timeline else 0
        self._counts = torch.zeros(rows, len(FIELDS) + bins, dtype=torch.int64, device=device)
        self._lock = torch.full((rows,), NOT_YET, device=device)

    def add(self, first: int, scores: Tensor) -> None:
        """`scores` is `(rows, blocks, BLOCK_FIELDS)`, with lock times counted within a block."""
        blocks = self._blocks
        numbers = torch.arange(first, first + scores.shape[1], device=scores.device)
        scaled = scores.to(torch.float64, copy=True)
        scaled[..., fields.SQUARED_ERROR :] *= FIXED_POINT
        whole = scaled.round().to(torch.int64)
        edges = blocks.origin + numbers * blocks.period
        starts, stops = edges.clamp(min=0), (edges + blocks.period).clamp(max=blocks.end)
        warm = max(blocks.first_counted - first, 0)
        firsts = (starts + blocks.skip).clamp(min=blocks.training)
        counted, sizes = whole[:, warm:], (stops - firsts).clamp(min=0)[warm:]
        is_lost = counted[..., fields.LOST]
        self._counts[:, :SINGULAR] += counted.sum(1)
        self._counts[:, fields.LOST_ERRORS] += (is_lost * counted[..., fields.ERRORS]).sum(1)
        self._counts[:, fields.LOST_SYMBOLS] += (is_lost * sizes).sum(1)
        locks = torch.where(whole[..., LOCK] == NEVER, NOT_YET, starts + whole[..., LOCK])
        self._lock = torch.minimum(self._lock, locks.amin(1))
        if self._counts.shape[1] > len(FIELDS):
            bins = len(FIELDS) + numbers // blocks.blocks_per_bin
            self._counts.index_add_(1, bins, whole[..., fields.ERRORS])

    def counts(self, singular: Tensor) -> Tensor:
        self._counts[:, LOCK] = torch.where(self._lock == NOT_YET, NEVER, self._lock)
        self._counts[:, SINGULAR] = singular
        return self._counts
