"""The whole link on torch tensors: payload, frames or differential coding, channel and noise."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchpol.core import differential
from torchpol.core.constellation import Constellation
from torchpol.core.format import Format
from torchpol.core.frames import frames_of
from torchpol.core.matrices import apply_each
from torchpol.link.channel import DriftingChannel
from torchpol.link.philox import NOISE_STREAM, PAYLOAD_STREAM, normals, words
from torchpol.link.spec import Link, Stress, noise_deviation

ALL = slice(None)


class Chunk(NamedTuple):
    """Consecutive symbols of a batch of trajectories."""

    received: Tensor  # (SNRs, batch, modes, samples)
    sent: Tensor  # (batch, modes, time)
    labels: Tensor  # (batch, modes, time, 2), the payload before differential coding
    channel: Tensor  # (fibres·batch, time, modes, modes); with DGD, at the carrier's frequency

    def in_double(self) -> "Chunk":
        """In single precision, torch's rounding, and so a count, would depend on the batch."""
        return Chunk(*(each.to(torch.complex128) if each.is_complex() else each for each in self))


class Source(Protocol):
    """The link of a batch, read forward in time. All formats meet the same channel and noise.

    Each of its SNRs may come with a `Stress`, and so with a fibre of its own.
    """

    dtype: torch.dtype
    fibres: list[int]  # each SNR's

    def advance(self, stop: int) -> None: ...

    def read(self, form: Format) -> Chunk:
        """The symbols that the last `advance` added."""

    def channel(self, picked: slice = ALL) -> Tensor:
        """Only H, of some of them."""


class TorchSource:
    dtype = torch.complex128

    def __init__(
        self,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        device: torch.device,
        stresses: Sequence[Stress] = (),
    ) -> None:
        links, self.fibres = link.family(stresses or [link.stress] * len(snrs_db))
        self._link = links[0]
        self._trajectories = torch.arange(trajectories.start, trajectories.stop, device=device)
        self._channels = [DriftingChannel(x.channel, link.seed, self._trajectories) for x in links]
        self._constellation = Constellation(link.modulation)
        deviations = torch.tensor([noise_deviation(snr) for snr in snrs_db], dtype=torch.float64)
        self._deviations = deviations.to(device)[:, None, None, None]
        self._quadrants: Tensor | int = 0
        self._start = self._stop = 0
        self._chunks: dict[Format, Chunk] = {}

    def advance(self, stop: int) -> None:
        self._start, self._stop = self._stop, stop
        self._chunks.clear()
        seed, modes = self._link.seed, self._link.channel.modes
        times = torch.arange(self._start, stop, device=self._trajectories.device)
        self._matrices = torch.cat([each.advance(len(times)) for each in self._channels])
        draws = normals(seed, NOISE_STREAM, self._trajectories, times, 2 * modes)
        self._noise = torch.complex(draws[0::2], draws[1::2]).transpose(0, 1)
        self._labels = self._draw_labels(self._start, stop)

    def _draw_labels(self, start: int, stop: int) -> Tensor:
        """Each axis of each mode takes its label from one nibble of the payload's words."""
        seed, modes = self._link.seed, self._link.channel.modes
        times = torch.arange(start, stop, device=self._trajectories.device)
        bits = words(seed, PAYLOAD_STREAM, self._trajectories, times, (modes + 3) // 4)
        nibbles = [bits[axis // 8] >> (4 * (axis % 8)) for axis in range(2 * modes)]
        labels = (torch.stack(nibbles, dim=-1) & (self._constellation.levels - 1)).to(torch.int16)
        return labels.unflatten(-1, (modes, 2)).transpose(1, 2)

    def channel(self, picked: slice = ALL) -> Tensor:
        return self._matrices[:, picked]

    def read(self, form: Format) -> Chunk:
        if form not in self._chunks:
            self._chunks[form] = self._transmit(form)
        return self._chunks[form]

    def _symbols(self, form: Format, labels: Tensor, start: int) -> Tensor:
        if frames := frames_of(form, labels.device, self.dtype):
            return frames.insert_pilots(self._constellation.points(labels, self.dtype), start)
        coded, self._quadrants = differential.encode(
            labels, self._quadrants, self._constellation.axis_bits
        )
        return self._constellation.points(coded, self.dtype)

    def _transmit(self, form: Format) -> Chunk:
        sent = self._symbols(form, self._labels, self._start)
        outputs = [apply_each(matrices, sent) for matrices in self._matrices.split(len(sent))]
        clean = torch.stack([outputs[fibre] for fibre in self.fibres])
        return Chunk(clean + self._deviations * self._noise, sent, self._labels, self._matrices)
