"""A tracker and its scoring on one batch, on torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.frames import frames_of
from torchpol.core.matrices import identity_like
from torchpol.engines.blocks import Record
from torchpol.engines.eager.scoring import BlockScorer
from torchpol.engines.tally import Tally
from torchpol.link.source import Chunk, Source
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps
from torchpol.trackers.stream import Stream


class TorchCounter:
    def __init__(
        self,
        tracker: Tracker,
        source: Source,
        record: Record,
        variants: Sequence[tuple[int, Steps]],
        like: Tensor,
    ) -> None:
        """`like` has an entry per trajectory, and the signal's type and device."""
        self._tracker, self._source, self._snrs = tracker, source, [snr for snr, _ in variants]
        self._format = form = record.link.format_for(tracker)
        self._blocks = record.blocks(tracker)
        rows, modes = len(variants) * len(like), form.modes
        steps = torch.tensor([steps for _, steps in variants], dtype=torch.float64)
        initial = identity_like(like.new_empty(rows, modes, modes)).clone()
        frames = frames_of(form, like.device, like.dtype)
        self._stream = Stream(tracker, initial, form, frames, steps.repeat_interleave(len(like), 0))
        self._score = BlockScorer(Constellation(form.modulation), self._blocks)
        self._tally = Tally(self._blocks, rows, record.timeline, like.device)
        self._singular = like.new_zeros(rows, dtype=torch.int64)
        self._next_block = 0
        # Equalized, decisions, sent and labels since the start of the next block.
        self._waiting = [initial[..., :0]] * 3
        self._waiting.append(like.new_empty(rows, modes, 0, 2, dtype=torch.int16))

    def _repeat(self, values: Tensor) -> Tensor:
        return values.expand(len(self._snrs), *values.shape).flatten(0, 1)

    def _append(self, position: int, *parts: Tensor) -> None:
        for index, part in enumerate(parts, position):
            self._waiting[index] = torch.cat([self._waiting[index], part], dim=2)

    def _truth(self, chunk: Chunk) -> Tensor | None:
        if self._tracker.sees == "channel":
            fibres = chunk.channel.movedim(1, -1).split(len(chunk.sent))
            return torch.cat([fibres[self._source.fibres[snr]] for snr in self._snrs])
        return self._repeat(chunk.sent) if self._tracker.sees == "payload" else None

    def advance(self, stop: int) -> None:
        chunk, blocks = self._source.read(self._format).in_double(), self._blocks
        received = torch.cat([chunk.received[snr] for snr in self._snrs])
        self._append(2, self._repeat(chunk.sent), self._repeat(chunk.labels))
        output = self._stream.push(received, self._truth(chunk), stop == blocks.end)
        if output is None:
            return
        self._append(0, output.equalized, output.decisions)
        if output.singular is not None:
            self._singular += output.singular
        ready = blocks.complete(blocks.span(self._next_block)[0] + self._waiting[0].shape[2])
        for block in range(self._next_block, ready):
            start, stop = blocks.span(block)
            if (first := blocks.first_scored(block)) < stop:
                scored = (x[:, :, first - start : stop - start] for x in self._waiting)
                self._tally.add(block, self._score(first, *scored)[:, None])
            self._waiting = [values[:, :, stop - start :] for values in self._waiting]
        self._next_block = ready

    def counts(self) -> Tensor:
        return self._tally.counts(self._singular).unflatten(0, (len(self._snrs), -1))
