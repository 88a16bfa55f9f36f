"""The link in compiled kernels, written into rings that trackers read in place."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.fused.backend import Backend, as_complex, from_lanes, ring_length
from torchpol.fused.kernels.channel import ChannelJob, drift
from torchpol.fused.kernels.transmit import TransmitJob, transmit
from torchpol.link import motion
from torchpol.link.source import Chunk, frames_of
from torchpol.link.spec import Link, noise_deviation


class Rings(NamedTuple):
    received: Tensor
    matrices: Tensor
    sent: Tensor


class FusedSource:
    """The twin of `TorchSource`. It keeps the last `memory` symbols.

    `kinds` holds True for the pilot-aided signal and False for the blind one.
    """

    dtype = torch.complex64

    def __init__(
        self,
        backend: Backend,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        kinds: Collection[bool],
        memory: int,
    ) -> None:
        self._backend, self._channel, self._count = backend, link.channel, len(trajectories)
        self._constellation = Constellation(link.modulation)
        self._frames = frames_of(link, backend.device, self.dtype)
        self._start = self._stop = 0
        self.groups = rows = backend.rows_for(self._count)
        self._length = length = max(ring_length(memory), 2)
        self._channel_job = self._make_channel_job(link, trajectories.start)
        self._launches = [backend.bind(drift, self._channel_job, rows)]
        self.rings: dict[bool, Rings] = {}
        for pilot_aided in kinds:
            job = TransmitJob(
                self._channel_job.matrices,
                backend.buffer(len(snrs_db) * rows, length, 4),
                backend.buffer(rows, length, 1, words=True),
                backend.buffer(rows, 1, 1, words=True),
                backend.pilot_table(self._frames.pilots),
                backend.table([noise_deviation(snr) for snr in snrs_db]),
                self._constellation.axis_bits,
                link.frame if pilot_aided else 0,
                link.seed,
                trajectories.start,
            )
            self.rings[pilot_aided] = Rings(job.received, job.matrices, job.sent)
            self._launches.append(backend.bind(transmit, job, rows))

    def _make_channel_job(self, link: Link, first_trajectory: int) -> ChannelJob:
        backend, channel, gains = self._backend, link.channel, link.channel.segment_gains()
        steering_length = self._length if channel.is_steered else 1
        return ChannelJob(
            backend.buffer(self.groups, self._length, 8),
            backend.buffer(self.groups, 1, 4 * channel.segments + 2),
            backend.buffer(self.groups, 1, 3 * channel.segments + 12),
            backend.table(gains[:, 1] / gains[:, 0]),
            backend.table(motion.step_deviations(channel, 0, self._length)),
            backend.table(np.zeros((steering_length, 8))),
            float(gains[:, 0].prod()),
            math.sqrt(2 * math.pi * channel.phase_noise),
            link.seed,
            first_trajectory,
        )

    def _places(self) -> Tensor:
        return torch.arange(self._start, self._stop, device=self._backend.device) % self._length

    def advance(self, stop: int) -> None:
        start = self._start = self._stop
        self._stop, job, channel = stop, self._channel_job, self._channel
        if channel.bursts:
            deviations = motion.step_deviations(channel, start, stop)
            job.deviations[self._places()] = self._backend.table(deviations)
        if channel.is_steered:
            jones = np.ascontiguousarray(motion.steering(channel, start, stop))
            job.steering[self._places()] = self._backend.table(jones.view(float).reshape(-1, 8))
        for launch in self._launches:
            launch(start, stop)

    def read(self, pilot_aided: bool) -> Chunk:
        """The latest chunk as ordinary tensors."""
        places, count = self._places(), self._count
        received, matrices, sent = (from_lanes(ring[:, places]) for ring in self.rings[pilot_aided])
        received = received.unflatten(0, (-1, self.groups * self._backend.width))[:, :count]
        shifts = torch.arange(0, 32, 4, dtype=torch.int32, device=places.device)
        nibbles = ((sent[:count] >> shifts) & 15).to(torch.int16).unflatten(-1, (2, 2, 2))
        indices, labels = nibbles.permute(2, 0, 3, 1, 4)
        symbols = self._constellation.points(indices ^ (indices >> 1), self.dtype)
        if pilot_aided:
            self._frames.insert_pilots(symbols, self._start)
        channel = as_complex(matrices[:count]).unflatten(-1, (2, 2))
        return Chunk(as_complex(received).mT, symbols, labels, channel)
