"""A tracker's kernels and the scoring on one batch: a block is scored while it is in the cache."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Launch, from_lanes
from torchpol.core.frames import frames_of
from torchpol.engines.blocks import Blocks
from torchpol.engines.fields import BLOCK_FIELDS
from torchpol.engines.fused.score import score_kernel
from torchpol.engines.fused.tracker import BoundTracker, Kernels
from torchpol.engines.tally import Tally
from torchpol.link.kernels.source import FusedSource
from torchpol.trackers.steps import Steps

SCORE_RING = 128


class FusedCounter:
    def __init__(
        self,
        backend: Backend,
        kernels: Kernels,
        source: FusedSource,
        blocks: Blocks,
        variants: Sequence[tuple[int, Steps]],
        timeline: bool,
    ) -> None:
        self._backend, self._blocks, self._variants = backend, blocks, len(variants)
        form, self._geometry, self._ahead = kernels.format, kernels.geometry, kernels.ahead(blocks)
        frames = frames_of(form, torch.device("cpu"), torch.complex64)
        identity = backend.to_lanes(backend.table(torch.eye(form.modes) + 0j).reshape(1, 1, -1))
        self._tracker = tracker = BoundTracker(
            backend, kernels, frames, blocks, source.rings[form], identity, variants, source.groups,
            fibres=source.fibres,
        )  # fmt: skip
        tracker.silence(-self._geometry.behind, 0)
        self._scores = backend.buffer(tracker.rows, SCORE_RING, BLOCK_FIELDS)
        job = tracker.job | {"scores": self._scores, "skip": blocks.skip, "period": blocks.period}
        job["unscored"] = blocks.training
        kernel = score_kernel(backend.width, form.modulation, form.modes, form.is_differential)
        self._score = backend.bind(kernel, job, tracker.rows)
        self._tally = Tally(blocks, tracker.rows * backend.width, timeline, backend.device)
        self._done = 0

    def _last_window(self, block: int) -> int:
        """Blocks that end in one window are scored together, or each would run it again."""
        return (self._blocks.span(block)[1] - 1) // self._geometry.stride

    def _shares_window(self, block: int) -> bool:
        return self._last_window(block - 1) == self._last_window(block)

    def advance(self, stop: int) -> None:
        blocks, tracker = self._blocks, self._tracker
        if stop == blocks.end:
            self._backend.catch_up()
            tracker.silence(stop, stop + self._geometry.beyond)
        ready = blocks.complete(stop if stop == blocks.end else stop - self._ahead)
        while self._done < ready < blocks.total and self._shares_window(ready):
            ready -= 1
        while self._done < ready:
            first, launches = self._done - self._done % SCORE_RING, []
            last = min(ready, first + SCORE_RING)
            for _, together in groupby(range(self._done, last), self._last_window):
                scores = [Launch(self._score, *blocks.span(block), block) for block in together]
                launches += [*tracker.launches(scores[0].start, scores[-1].stop), *scores]
            self._backend.run(launches, tracker.rows)
            self._done = last
            if last in (first + SCORE_RING, blocks.total):
                self._backend.catch_up()
                self._tally.add(first, from_lanes(self._scores[:, : last - first]))

    def counts(self) -> Tensor:
        singular = from_lanes(self._tracker.job["singular"])[:, 0, 0]
        return self._tally.counts(singular).unflatten(0, (self._variants, -1))
