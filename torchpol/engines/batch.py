"""One batch of trajectories through the link and some receivers, streamed in time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.api.simulation import CHUNK, open_source
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import identity_like
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engine
from torchpol.engines.scoring import BlockScorer
from torchpol.engines.tally import Tally
from torchpol.link.source import Chunk, frames_of
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import Steps
from torchpol.trackers.stream import Stream


class Variant(NamedTuple):
    snr_db: float
    steps: Steps = Steps()


class Receiver(NamedTuple):
    """A tracker and its variants, which run side by side as one larger batch."""

    tracker: Tracker
    variants: tuple[Variant, ...]


class TorchReceiver:
    def __init__(
        self, record: Record, receiver: Receiver, snrs_db: list[float], like: Tensor
    ) -> None:
        """`like` has an entry per trajectory, and the signal's type and device."""
        self._tracker, variants, link = receiver.tracker, receiver.variants, record.link
        self._sources = [snrs_db.index(variant.snr_db) for variant in variants]
        self._blocks = record.blocks(self._tracker.pilot_aided)
        rows, modes = len(variants) * len(like), link.channel.modes
        constellation = Constellation(link.modulation)
        frames = frames_of(link, like.device, like.dtype) if self._tracker.pilot_aided else None
        steps = torch.tensor([variant.steps for variant in variants], dtype=torch.float64)
        initial = identity_like(like.new_empty(rows, modes, modes)).clone()
        steps = steps.repeat_interleave(len(like), 0)
        self._stream = Stream(self._tracker, initial, constellation, frames, steps)
        self._score = BlockScorer(constellation, self._blocks)
        self._tally = Tally(self._blocks, rows, record.timeline, like.device)
        self._singular = like.new_zeros(rows, dtype=torch.int64)
        self._next_block = 0
        # Equalized, decisions, sent and labels since the start of the next block.
        self._waiting = [initial[..., :0]] * 3
        self._waiting.append(like.new_empty(rows, modes, 0, 2, dtype=torch.int16))

    def _repeat(self, values: Tensor) -> Tensor:
        return values.expand(len(self._sources), *values.shape).flatten(0, 1)

    def _append(self, position: int, *parts: Tensor) -> None:
        for index, part in enumerate(parts, position):
            self._waiting[index] = torch.cat([self._waiting[index], part], dim=2)

    def push(self, chunk: Chunk, final: bool) -> None:
        truth = {"channel": chunk.channel.movedim(1, -1), "payload": chunk.sent}
        seen = self._repeat(truth[self._tracker.sees]) if self._tracker.sees else None
        received = torch.cat([chunk.received[source] for source in self._sources])
        self._append(2, self._repeat(chunk.sent), self._repeat(chunk.labels))
        output = self._stream.push(received, seen, final)
        if output is None:
            return
        self._append(0, output.equalized, output.decisions)
        if output.singular is not None:
            self._singular += output.singular
        blocks = self._blocks
        ready = blocks.complete(blocks.span(self._next_block)[0] + self._waiting[0].shape[2])
        for block in range(self._next_block, ready):
            start, stop = blocks.span(block)
            if stop - start > blocks.skip:
                scores = self._score(*(x[:, :, blocks.skip : stop - start] for x in self._waiting))
                self._tally.add(block, scores[:, None])
            self._waiting = [values[:, :, stop - start :] for values in self._waiting]
        self._next_block = ready

    def counts(self) -> Tensor:
        return self._tally.counts(self._singular).unflatten(0, (len(self._sources), -1))


def run_batch(
    record: Record,
    receivers: Sequence[Receiver],
    trajectories: range,
    engine: Engine,
    chunk: int = CHUNK,
    on_chunk: Callable[[int], None] = lambda symbols: None,
) -> list[Tensor]:
    """Each receiver's counts, `(variants, trajectories, fields)`, on the engine's device.

    Unless every tracker has a kernel, all of them run on torch, on the engine's link.
    """
    snrs_db = sorted({variant.snr_db for receiver in receivers for variant in receiver.variants})
    kinds = {receiver.tracker.pilot_aided for receiver in receivers}
    chunk = min(chunk, record.symbols)
    spans = ((k, min(k + chunk, record.symbols)) for k in range(0, record.symbols, chunk))
    if engine.backend is not None and all(engine.has_kernel_for(r.tracker) for r in receivers):
        from torchpol.engines.fused_batch import FusedReceiver, open_fused_source

        rings = open_fused_source(engine.backend, record, receivers, snrs_db, trajectories, chunk)
        kernels = [FusedReceiver(engine.backend, record, r, snrs_db, rings) for r in receivers]
        for start, stop in spans:
            rings.advance(stop)
            with engine.backend.side_by_side() as launch:
                for kernel in kernels:
                    launch(partial(kernel.advance, stop))
            on_chunk(stop - start)
        return [kernel.counts()[:, : len(trajectories)] for kernel in kernels]
    source = open_source(engine, record.link, snrs_db, trajectories, kinds, chunk)
    like = torch.empty(len(trajectories), dtype=torch.complex128, device=engine.device)
    streams = [TorchReceiver(record, receiver, snrs_db, like) for receiver in receivers]
    for start, stop in spans:
        source.advance(stop)
        chunks = {kind: source.read(kind).in_double() for kind in kinds}
        for receiver, stream in zip(receivers, streams, strict=True):
            stream.push(chunks[receiver.tracker.pilot_aided], stop == record.symbols)
        on_chunk(stop - start)
    return [stream.counts() for stream in streams]
