"""The link in kernels, written into rings that trackers read in place."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Bound, Launch, as_complex, from_lanes, ring_length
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
        self._backend, self._link, self._count = backend, link, len(trajectories)
        self._start = self._stop = self._scheduled = 0
        self.groups = rows = backend.rows_for(self._count)
        self._seeds = {"seed": link.seed, "first_trajectory": trajectories.start}
        self._deviations = backend.table([*map(noise_deviation, snrs_db)])
        self._lead, modes = self._lead_for(formats), link.channel.modes
        self._length = length = max(ring_length(memory + self._lead), 2)
        self._matrices = backend.buffer(rows, length, 2 * modes**2)
        self._sent = {
            form: backend.buffer(rows, length, word_count(modes), words=True)
            for form in {form.as_sent for form in formats}
        }
        self.rings = {
            form: Rings(
                backend.buffer(len(snrs_db) * rows, ring_length(memory) * form.samples, 2 * modes),
                self._matrices,
                self._sent[form.as_sent],
            )
            for form in formats
        }
        self._open()

    def _lead_for(self, formats: Collection[Format]) -> int:
        """How many symbols the channel and the payload are ahead of what is received."""
        return 0

    def _open(self) -> None:
        backend, self._kernels = self._backend, [self._bind_walk({})]
        for form, rings in self.rings.items():
            job = self._transmitter_job(form) | rings._asdict() | {"deviations": self._deviations}
            kernel = transmit_kernel(backend.width, Coding.of(form))
            self._kernels.append(backend.bind(kernel, job, self.groups))

    def _launches(self, start: int, stop: int) -> list[Launch]:
        return [Launch(each, start, stop) for each in self._kernels]

    def _bind_walk(self, parts: dict[str, Tensor]) -> Bound:
        """`parts` has the rings of the waveform link."""
        backend, rows, length, channel = (
            self._backend,
            self.groups,
            self._length,
            self._link.channel,
        )
        modes, gains, effects = channel.modes, channel.segment_gains(), effects_of(channel)
        tables = {table_name(e): backend.table(np.zeros((length, e.columns))) for e in effects}
        steps = backend.table(channel.step_deviations(0, length if channel.bursts else 1))
        self._schedules: list[tuple[Tensor, Callable[[int, int], np.ndarray]]] = [
            *((tables[table_name(e)], partial(e.schedule, channel)) for e in effects),
            *[(steps, channel.step_deviations)] * bool(channel.bursts),
        ]
        job = self._seeds | tables | parts | series_sizes(channel) | {
            "matrices": self._matrices,
            "deviations": steps,
            "losses": backend.table(gains / gains[:, :1]),
            "gain": gains[:, 0].prod(),
            "segments": backend.buffer(rows, 1, 2 * modes**2 * channel.segments),
            "draws": backend.buffer(backend.working_rows(rows), 1, modes**2 * channel.segments + 8),
        }  # fmt: skip
        return backend.bind(drift_kernel(backend.width, modes, effects, bool(parts)), job, rows)

    @property
    def can_wait(self) -> bool:
        """Whether `advance` does nothing but launch kernels."""
        return not self._schedules

    def _transmitter_job(self, form: Format) -> dict[str, Any]:
        known = known_tables(self._backend, frames_of(form, CPU, self.dtype))
        return self._seeds | known | {"frame": form.frame, "sent": self._sent[form.as_sent]}

    def _times(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self._backend.device)

    def advance(self, stop: int) -> None:
        self._start, self._stop = self._stop, stop
        span = self._scheduled, stop + self._lead
        self._scheduled = span[1]
        for table, schedule in self._schedules:
            table[self._times(*span) % self._length] = self._backend.table(schedule(*span))
        self._backend.run(self._launches(self._start, stop), self.groups)

    def read(self, form: Format) -> Chunk:
        places, count, modes = self._times(self._start, self._stop), self._count, form.modes
        samples = self._times(self._start * form.samples, self._stop * form.samples)
        received, matrices, sent = (
            from_lanes(ring[:, times % ring.shape[1]])
            for ring, times in zip(self.rings[form], (samples, places, places), strict=True)
        )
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
