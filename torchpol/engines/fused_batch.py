"""The receivers of a batch on the fused engine."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.frames import Frames
from torchpol.engines.batch import Receiver
from torchpol.engines.blocks import Blocks, Record
from torchpol.engines.tally import Tally
from torchpol.fused.backend import Backend, from_lanes
from torchpol.fused.source import FusedSource
from torchpol.fused.tracker import SCORE_RING, FusedTracker, look_ahead, memory_needed
from torchpol.link.source import frames_of
from torchpol.trackers.base import Tracker


def _framing(record: Record, tracker: Tracker) -> tuple[Frames | None, Blocks]:
    frames = frames_of(record.link, torch.device("cpu"), torch.complex64)
    return frames if tracker.pilot_aided else None, record.blocks(tracker.pilot_aided)


def open_fused_source(
    backend: Backend,
    record: Record,
    receivers: Sequence[Receiver],
    snrs_db: list[float],
    trajectories: range,
    chunk: int,
) -> FusedSource:
    trackers = [receiver.tracker for receiver in receivers]
    memory = chunk + max(memory_needed(tracker, *_framing(record, tracker)) for tracker in trackers)
    kinds = {tracker.pilot_aided for tracker in trackers}
    return FusedSource(backend, record.link, snrs_db, trajectories, kinds, memory)


class FusedReceiver:
    def __init__(
        self,
        backend: Backend,
        record: Record,
        receiver: Receiver,
        snrs_db: list[float],
        source: FusedSource,
    ) -> None:
        tracker, self._variants = receiver.tracker, len(receiver.variants)
        frames, self._blocks = _framing(record, tracker)
        self._ahead = look_ahead(tracker, frames, self._blocks)
        self.kernel = FusedTracker(
            backend,
            tracker,
            Constellation(record.link.modulation),
            frames,
            self._blocks,
            source.rings[tracker.pilot_aided],
            backend.identity(),
            [(snrs_db.index(snr_db), steps) for snr_db, steps in receiver.variants],
            source.groups,
        )
        rows = self._variants * source.groups * backend.width
        self._tally = Tally(self._blocks, rows, record.timeline, backend.device)
        self._done = 0

    def advance(self, available: int) -> None:
        blocks = self._blocks
        ready = blocks.complete(available if available == blocks.end else available - self._ahead)
        while self._done < ready:
            first = self._done - self._done % SCORE_RING
            last = min(ready, first + SCORE_RING)
            self.kernel.run(self._done, last)
            self._done = last
            if last in (first + SCORE_RING, blocks.total):
                self._tally.add(first, from_lanes(self.kernel.job.scores[:, : last - first]))

    def counts(self) -> Tensor:
        singular = from_lanes(self.kernel.job.track.singular)[:, 0, 0]
        return self._tally.counts(singular).unflatten(0, (self._variants, -1))
