"""A tracker's kernels for one length of record, with their buffers."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Launch, ring_length
from torchpol.core.format import Format
from torchpol.core.frames import Frames
from torchpol.engines.blocks import Blocks
from torchpol.engines.fused.tracing import FRESH, KEEP, Traced
from torchpol.link.kernels.source import Rings, known_tables
from torchpol.link.kernels.symbols import word_count
from torchpol.trackers.base import Geometry
from torchpol.trackers.steps import Steps


class Kernels(NamedTuple):
    format: Format
    geometry: Geometry
    end: int
    whole: Traced | None  # None for a record that is shorter than a window
    short: dict[int, Traced]  # by their starts

    @property
    def all(self) -> list[Traced]:
        return [*([self.whole] if self.whole else []), *self.short.values()]

    def ahead(self, blocks: Blocks) -> int:
        """The symbols beyond a block's end that its windows read."""
        window, stride = self.geometry[:2]
        is_aligned = blocks.period % stride == 0 and blocks.origin % stride == 0
        return (window - stride if is_aligned else window - 1) + self.geometry.beyond

    def output_length(self, blocks: Blocks) -> int:
        """A block, and the strides that its edges split."""
        stride = self.geometry.stride
        is_aligned = blocks.period % stride == 0 and blocks.origin % stride == 0
        return blocks.period + (0 if is_aligned else 2 * stride)

    def memory(self, blocks: Blocks) -> int:
        """The input symbols that must stay at hand."""
        margins = self.geometry.behind + self.geometry.beyond
        return self.output_length(blocks) + self.ahead(blocks) + margins


class BoundTracker:
    """Its launches fill the rings `equalized`, `decisions` and, from `weights_from`, `weights`."""

    def __init__(
        self,
        backend: Backend,
        kernels: Kernels,
        frames: Frames | None,
        blocks: Blocks,
        rings: Rings,
        initial: Tensor,
        variants: Sequence[tuple[int, Steps]],
        groups: int,
        weights_from: int | None = None,
        fibres: Sequence[int] = (0,),
    ) -> None:
        """`variants` pairs an SNR's number with steps, and `fibres` has each SNR's fibre."""
        self._kernels, self._rings, self.rows = kernels, rings, len(variants) * groups
        modes, length = kernels.format.modes, ring_length(kernels.output_length(blocks))

        def output(name: str, components: int, words: bool = False) -> Tensor:
            if weights_from is None:  # a block that is scored at once need not outlast its turn
                return backend.working_buffer(name, self.rows, length, components, words)
            return backend.buffer(len(rings.received), length, components, words)

        state = kernels.all[0].kernel.memory["state"]
        self.job: dict[str, Any] = {
            **rings._asdict(),
            **known_tables(backend, frames),
            "initial": initial,
            "groups": groups,
            "parts": backend.table([(snr, fibres[snr]) for snr, _ in variants], torch.int32),
            "steps": backend.table([(s, first or s, phase) for _, (s, first, phase) in variants]),
            "state": backend.buffer(self.rows, 1, state),
            "equalized": output("equalized", 2 * modes),
            "decisions": output("decisions", word_count(modes), words=True),
            "weights": backend.buffer(self.rows, length if weights_from == 0 else 1, 2 * modes**2),
            "weights_from": 2**62 if weights_from is None else weights_from,
            "singular": backend.buffer(self.rows, 1, 1, words=True).zero_(),
        }
        for traced in kernels.all:
            for name, (turns, components) in traced.kernel.rings.items():
                if name not in self.job:
                    self.job[name] = backend.buffer(self.rows, ring_length(turns), components)
        bind = partial(backend.bind, arguments=self.job, rows=self.rows)
        self._whole = bind(kernels.whole.kernel) if kernels.whole else None
        self._short = {start: bind(traced.kernel) for start, traced in kernels.short.items()}
        self._first_short = min(kernels.short, default=kernels.end)

    def silence(self, start: int, stop: int) -> None:
        """Zeroes the received samples of these symbols, which lie outside the record."""
        ring, samples = self._rings.received, self._kernels.format.samples
        if start < stop:
            times = torch.arange(start * samples, stop * samples, device=ring.device)
            ring[:, times % ring.shape[1]] = 0

    def launches(self, start: int, stop: int, fresh_at: int = 0) -> list[Launch]:
        """They emit at least these symbols. A window that `stop` splits runs again next time."""
        stride, end = self._kernels.geometry.stride, self._kernels.end
        first, split = start - start % stride, stop if stop == end else stop - stop % stride
        found = []
        for low, high, keeps in ((first, split, KEEP), (split, stop, 0)):
            if self._whole and low < min(high, self._first_short):
                flags = keeps | FRESH * (low == fresh_at)
                found.append(Launch(self._whole, low, min(high, self._first_short), flags))
            for k in range(max(low, self._first_short), high, stride):
                found.append(Launch(self._short[k], k, k + 1, keeps | FRESH * (k == fresh_at)))
        return found
