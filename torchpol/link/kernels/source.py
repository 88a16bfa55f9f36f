"""The link in kernels, written into rings that trackers read in place."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Launch, as_complex, from_lanes, ring_length
from torchpol.core.constellation import Constellation
from torchpol.core.format import Format
from torchpol.core.frames import Frames, frames_of
from torchpol.link.effects import effects_of
from torchpol.link.kernels.drift import drift_kernel, table_name
from torchpol.link.kernels.segments import series_sizes
from torchpol.link.kernels.symbols import PILOTS, TRAINING, word_count
from torchpol.link.kernels.transmit import Coding, transmit_kernel
from torchpol.link.source import Chunk
from torchpol.link.spec import Link, noise_deviation

CPU = torch.device("cpu")


class Rings(NamedTuple):
    received: Tensor  # its times are samples
    matrices: Tensor
    sent: Tensor


def known_tables(backend: Backend, frames: Frames | None) -> dict[str, Tensor]:
    """What a job needs for the symbols that a receiver knows."""
    known = {PILOTS: frames.pilots, TRAINING: frames.training} if frames else {}
    return {name: backend.table(each.mT) for name, each in known.items() if each is not None}


class FusedSource:
    """The twin of `TorchSource`. It keeps the last `memory` symbols."""

    dtype = torch.complex64

    def __init__(
        self,
        backend: Backend,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        formats: Collection[Format],
        memory: int,
    ) -> None:
        self._backend, self._count = backend, len(trajectories)
        self._start = self._stop = 0
        self.groups = rows = backend.rows_for(self._count)
        self._length = length = max(ring_length(memory), 2)
        channel, modes, gains = link.channel, link.channel.modes, link.channel.segment_gains()
        effects, matrices = effects_of(channel), backend.buffer(rows, length, 2 * modes**2)
        common = {"seed": link.seed, "first_trajectory": trajectories.start, "matrices": matrices}
        tables = {table_name(e): backend.table(np.zeros((length, e.columns))) for e in effects}
        steps = backend.table(channel.step_deviations(0, length if channel.bursts else 1))
        self._schedules: list[tuple[Tensor, Callable[[int, int], np.ndarray]]] = [
            *((tables[table_name(e)], partial(e.schedule, channel)) for e in effects),
            *[(steps, channel.step_deviations)] * bool(channel.bursts),
        ]
        drift = common | tables | series_sizes(channel) | {
            "deviations": steps,
            "losses": backend.table(gains / gains[:, :1]),
            "gain": gains[:, 0].prod(),
            "segments": backend.buffer(rows, 1, 2 * modes**2 * channel.segments),
            "draws": backend.buffer(backend.working_rows(rows), 1, modes**2 * channel.segments + 8),
        }  # fmt: skip
        self._kernels = [backend.bind(drift_kernel(backend.width, modes, effects), drift, rows)]
        self.rings: dict[Format, Rings] = {}
        for form in formats:
            self.rings[form] = rings = Rings(
                backend.buffer(len(snrs_db) * rows, length, 2 * modes),
                matrices,
                backend.buffer(rows, length, word_count(modes), words=True),
            )
            job = common | rings._asdict() | known_tables(backend, frames_of(form, CPU, self.dtype))
            job |= {
                "frame": form.frame,
                "deviations": backend.table([*map(noise_deviation, snrs_db)]),
            }
            kernel = transmit_kernel(backend.width, Coding.of(form))
            self._kernels.append(backend.bind(kernel, job, rows))

    @property
    def can_wait(self) -> bool:
        """Whether `advance` does nothing but launch kernels."""
        return not self._schedules

    def _places(self) -> Tensor:
        return torch.arange(self._start, self._stop, device=self._backend.device) % self._length

    def advance(self, stop: int) -> None:
        start = self._start = self._stop
        self._stop = stop
        for table, schedule in self._schedules:
            table[self._places()] = self._backend.table(schedule(start, stop))
        self._backend.run([Launch(each, start, stop) for each in self._kernels], self.groups)

    def read(self, form: Format) -> Chunk:
        places, count, modes = self._places(), self._count, form.modes
        received, matrices, sent = (from_lanes(ring[:, places]) for ring in self.rings[form])
        received = received.unflatten(0, (-1, self.groups * self._backend.width))[:, :count]
        shifts = torch.arange(0, 32, 4, dtype=torch.int32, device=places.device)
        nibbles = (
            ((sent[:count, ..., None] >> shifts) & 15).to(torch.int16).unflatten(-1, (2, 2, 2))
        )
        indices, labels = nibbles.permute(3, 0, 2, 4, 1, 5).flatten(2, 3)[:, :, :modes]
        symbols = Constellation(form.modulation).points(indices ^ (indices >> 1), self.dtype)
        if frames := frames_of(form, places.device, self.dtype):
            frames.insert_pilots(symbols, self._start)
        channel = as_complex(matrices[:count]).unflatten(-1, (modes, modes))
        return Chunk(as_complex(received).mT, symbols, labels, channel)
