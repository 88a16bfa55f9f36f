"""Joins a tracker's kernel to the scoring: a block is scored while it is still in the cache."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from torchpol.engines.blocks import Blocks
from torchpol.fused.kernels.port import Port, TrackJob, open_port
from torchpol.fused.kernels.score import score
from torchpol.fused.lanes import Array, Lane, shared, strip

Algorithm = Callable[[Port, int, int], None]


class ReceiveJob(NamedTuple):
    track: TrackJob
    blocks: Blocks
    scores: Array  # a ring of blocks; no rows means no scoring
    previous_quadrants: Array


@cache
def receiver_program(algorithm: Algorithm) -> Callable[[Lane, int, ReceiveJob, int, int], None]:
    def receive(lane: Lane, row: int, job: ReceiveJob, first_block: int, last_block: int) -> None:
        port, blocks = open_port(lane, row, job.track), job.blocks
        for block in range(first_block, last_block):
            start = max(blocks.origin + block * blocks.period, 0)
            stop = min(blocks.origin + (block + 1) * blocks.period, blocks.end)
            algorithm(port, start, stop)
            if job.scores.shape[0]:
                previous = strip(lane, job.previous_quadrants, row)
                score(port, blocks, previous, strip(lane, job.scores, row), block, start, stop)

    receive.__name__ = receive.__qualname__ = f"receive_{algorithm.__name__}"
    return shared(receive)
