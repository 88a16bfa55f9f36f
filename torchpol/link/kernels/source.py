"""The link in kernels, written into rings that trackers read in place."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.backend import Backend, Bound, Launch, as_complex, from_lanes, ring_length
from torchpol.core.constellation import Constellation
from torchpol.core.format import Format
from torchpol.core.frames import Frames, frames_of
from torchpol.link.kernels.channel import FusedChannel
from torchpol.link.kernels.symbols import PILOTS, TRAINING, word_count
from torchpol.link.kernels.transmit import Coding, transmit_kernel
from torchpol.link.source import ALL, Chunk
from torchpol.link.spec import Link, Stress, noise_deviation

CPU = torch.device("cpu")
TILE = 1200  # so many matrices are still in a core's own cache when they are applied


class Rings(NamedTuple):
    received: Tensor  # its times are samples
    matrices: Tensor  # all rows for each fibre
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
        stresses: Sequence[Stress] = (),
    ) -> None:
        self._links, self.fibres = link.family(stresses or [link.stress] * len(snrs_db))
        self._backend, self._link, self._count = backend, self._links[0], len(trajectories)
        self._start = self._stop = self._scheduled = 0
        self.groups = rows = backend.rows_for(self._count)
        self._seeds = {"seed": link.seed, "first_trajectory": trajectories.start, "rows": rows}
        self._deviations = backend.table([*map(noise_deviation, snrs_db)])
        self._lead, modes = self._lead_for(formats), link.channel.modes
        length = max(ring_length(memory + self._lead), 2)
        self._matrices = backend.buffer(len(self._links) * rows, length, 2 * modes**2)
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
        backend, self._kernels = self._backend, self._open_channel({})
        noise = {"deviations": self._deviations, "fibres": backend.table(self.fibres, torch.int32)}
        for form, rings in self.rings.items():
            job = self._transmitter_job(form) | rings._asdict() | noise
            kernel = transmit_kernel(backend.width, Coding.of(form))
            self._kernels.append(backend.bind(kernel, job, self.groups))

    def _launches(self, start: int, stop: int) -> list[Launch]:
        tile = stop - start if self._backend.rows_run_together else -(-TILE // len(self._links))
        tiles = ((at, min(at + tile, stop)) for at in range(start, stop, tile))
        return [Launch(each, *span) for span in tiles for each in self._kernels]

    def _open_channel(self, parts: dict[str, Tensor]) -> list[Bound]:
        channels = [link.channel for link in self._links]
        self._channel = FusedChannel(self._backend, channels, self._seeds, self._matrices, parts)
        return [*self._channel.kernels]

    @property
    def can_wait(self) -> bool:
        """Whether `advance` does nothing but launch kernels."""
        return not self._channel.has_schedules

    def _transmitter_job(self, form: Format) -> dict[str, Any]:
        known = known_tables(self._backend, frames_of(form, CPU, self.dtype))
        return self._seeds | known | {"frame": form.frame, "sent": self._sent[form.as_sent]}

    def _times(self, start: int, stop: int) -> Tensor:
        return torch.arange(start, stop, device=self._backend.device)

    def advance(self, stop: int) -> None:
        self._start, self._stop = self._stop, stop
        self._channel.prepare(self._scheduled, stop + self._lead)
        self._scheduled = stop + self._lead
        self._backend.run(self._launches(self._start, stop), self.groups)

    def channel(self, picked: slice = ALL) -> Tensor:
        places = self._times(self._start, self._stop)[picked] % self._matrices.shape[1]
        lanes = from_lanes(self._matrices[..., : self._count][:, places])
        lanes = lanes.unflatten(0, (len(self._links), -1))[:, : self._count].flatten(0, 1)
        return as_complex(lanes).unflatten(-1, (self._link.channel.modes, -1))

    def read(self, form: Format) -> Chunk:
        places, count, modes = self._times(self._start, self._stop), self._count, form.modes
        samples = self._times(self._start * form.samples, self._stop * form.samples)
        rings = self.rings[form]
        received, sent = (
            from_lanes(ring[:, times % ring.shape[1]])
            for ring, times in ((rings.received, samples), (rings.sent, places))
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
        return Chunk(as_complex(received).mT, symbols, labels, self.channel())
