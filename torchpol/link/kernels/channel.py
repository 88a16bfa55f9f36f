"""The channel in kernels: the twin of `DriftingChannel`."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, groupby

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Launch, ring_length
from torchpol.link.effects import effects_of
from torchpol.link.kernels.drift import drift_kernel, effects_kernel, table_name
from torchpol.link.kernels.fibre import FIBRES
from torchpol.link.kernels.segments import series_sizes
from torchpol.link.kernels.tiles import TILE, chain_kernel, fill_kernel, leap_kernel
from torchpol.link.spec import Channel


class FusedChannel:
    """Channels that differ only in drift and PDL. The ring `matrices` has all rows for each.

    `parts` has the rings that the waveform link reads, of the first.
    """

    def __init__(
        self,
        backend: Backend,
        channels: Sequence[Channel],
        seeds: dict[str, int],
        matrices: Tensor,
        parts: dict[str, Tensor] | None = None,
    ) -> None:
        rows, length = len(matrices) // len(channels), matrices.shape[1]
        self._backend, self._rows, channel = backend, rows, channels[0]
        lanes, modes, effects = backend.width, channel.modes, effects_of(channel)
        is_tiled = backend.rows_run_together and channel.walk == "exact" and not parts
        tiles = length // TILE + 2 if is_tiled else 1
        # A tile is walked from its first symbol, which may lie before a chunk.
        times = ring_length(length + TILE * is_tiled)
        tables = {table_name(e): backend.table(np.zeros((times, e.columns))) for e in effects}
        groups = [list(group) for _, group in groupby(channels, lambda each: each.drift)]
        edges = [0, *accumulate(map(len, groups))]

        def deviations(start: int, stop: int) -> np.ndarray:
            return np.stack([group[0].step_deviations(start, stop) for group in groups], axis=1)

        steps = backend.table(deviations(0, times if channel.bursts else 1))
        self._schedules: list[tuple[Tensor, Callable[[int, int], np.ndarray]]] = [
            *((tables[table_name(e)], partial(e.schedule, channel)) for e in effects),
            *[(steps, deviations)] * bool(channel.bursts),
        ]
        gains = np.stack([each.segment_gains() for each in channels])
        states = 2 * modes**2 * channel.segments
        products = 2 * FIBRES[channel.walk].products(modes, channel.segments, len(channels))
        described = [(*edges[at : at + 2], *series_sizes(g[0])) for at, g in enumerate(groups)]
        job = seeds | tables | (parts or {}) | {
            "groups": backend.table(described, torch.int32),
            "segment_count": channel.segments,
            "matrices": matrices,
            "deviations": steps,
            "losses": backend.table(gains / gains[..., :1]),
            "gains": backend.table(gains[..., 0].prod(1)),
            "segments": backend.buffer(tiles * rows, 1, len(groups) * states),
            "firsts": backend.buffer(tiles * rows * is_tiled, 1, len(groups) * states),
            "products": backend.buffer(tiles * rows, 1, products),
            "draws": backend.buffer(backend.working_rows(tiles * rows), 1, states // 2 + 8),
        }  # fmt: skip
        tiled = [each(lanes, modes) for each in (leap_kernel, chain_kernel, fill_kernel) * is_tiled]
        serial = [] if is_tiled else [drift_kernel(lanes, modes, channel.walk, bool(parts))]
        if effects or parts:
            serial.append(effects_kernel(lanes, modes, effects, bool(parts)))
        self._tiled = [backend.bind(kernel, job, rows) for kernel in tiled]
        self.kernels = [backend.bind(kernel, job, rows) for kernel in serial]

    @property
    def has_schedules(self) -> bool:
        return bool(self._schedules)

    def prepare(self, start: int, stop: int) -> None:
        """All that must precede the launch of `kernels` on these symbols."""
        backend, times = self._backend, partial(torch.arange, device=self._backend.device)
        for table, schedule in self._schedules:
            table[times(start, stop) % len(table)] = backend.table(schedule(start, stop))
        tiles = stop // TILE - start // TILE, 1, -(-stop // TILE) - start // TILE
        for bound, count in zip(self._tiled, tiles, strict=False):
            if count:
                backend.run([Launch(bound, start, stop)], count * self._rows)
