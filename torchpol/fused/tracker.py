"""A tracker's kernel with its buffers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.frames import Frames
from torchpol.engines.blocks import Blocks
from torchpol.engines.fields import BLOCK_FIELDS
from torchpol.fused.algorithms import KERNELS
from torchpol.fused.backend import Backend, ring_length
from torchpol.fused.kernels.port import Sizes, TrackJob
from torchpol.fused.kernels.receive import ReceiveJob, receiver_program
from torchpol.fused.source import Rings
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import FIRST_STAGE, Steps

SCORE_RING = 128


def look_ahead(tracker: Tracker, frames: Frames | None, blocks: Blocks) -> int:
    """The symbols beyond a block's end that the kernel reads."""
    if tracker.sees == "channel":
        return 0
    window, stride = tracker.extent(frames)
    is_aligned = blocks.period % stride == 0 and blocks.origin % stride == 0
    return window - stride if is_aligned else window - 1


def memory_needed(tracker: Tracker, frames: Frames | None, blocks: Blocks) -> int:
    """The input symbols that must stay at hand: a block, its look-ahead and a resumed stride."""
    stride = tracker.extent(frames)[1]
    resumed = 0 if stride == blocks.period else stride
    return blocks.period + look_ahead(tracker, frames, blocks) + resumed


class FusedTracker:
    """`run(first_block, last_block)` fills the buffers of `job`."""

    def __init__(
        self,
        backend: Backend,
        tracker: Tracker,
        constellation: Constellation,
        frames: Frames | None,
        blocks: Blocks,
        rings: Rings,
        initial: Tensor,
        variants: Sequence[tuple[int, Steps]],
        groups: int,
        weights_from: int | None = None,
    ) -> None:
        """`variants` pairs an SNR's number with steps. Without `weights_from` it is scored."""
        kernel, rows = KERNELS[type(tracker)], len(variants) * groups
        stride = tracker.extent(frames)[1]
        is_scored = weights_from is None
        own_rows = rows if backend.rows_run_together or not is_scored else 1
        length = ring_length(blocks.period + (0 if stride == blocks.period else 2 * stride))
        steps = [(step, first or step, phase) for _, (step, first, phase) in variants]
        sizes = Sizes(
            constellation.axis_bits,
            frames.length if frames else 0,
            frames.pilot_count if frames else 0,
            tracker.window,
            tracker.stride,
            FIRST_STAGE if variants[0][1].first_step_size else 0,
            blocks.end,
            blocks.end if weights_from is None else weights_from,
        )
        track = TrackJob(
            *rings,
            backend.pilot_table(frames.pilots) if frames else backend.table([[[0.0] * 4]]),
            initial,
            backend.table([source for source, _ in variants], torch.int64),
            backend.table(steps),
            backend.table(kernel.constants(tracker, constellation, frames)),
            backend.buffer(rows, 1, kernel.state),
            backend.buffer(
                own_rows, ring_length(kernel.scratch_symbols(tracker, frames)), kernel.scratch
            ),
            backend.buffer(own_rows, length, 4),
            backend.buffer(own_rows, length, 1, words=True),
            backend.buffer(own_rows, 1 if is_scored else length, 8),
            backend.buffer(rows, 1, 1, words=True).zero_(),
            groups,
            sizes,
        )
        scores = backend.buffer(rows if is_scored else 0, SCORE_RING, BLOCK_FIELDS)
        self.job = ReceiveJob(track, blocks, scores, backend.buffer(rows, 1, 1, words=True))
        self.run = backend.bind(receiver_program(kernel.algorithm), self.job, rows)
