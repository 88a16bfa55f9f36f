"""Frames: pilots, then payload. A record may begin with training."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation
from torchpol.core.format import Format

SINGLE_PILOT_CYCLE = 8  # frames; orthogonal across up to as many modes


def make_pilots(modes: int, count: int) -> Tensor:
    """Unit-power QPSK, `(modes, count)`: one chirp under the signs of a Walsh row per mode.

    The first rows flip fastest, so any short run of pilots is well conditioned too.
    """
    quarter_turns = [
        [k * (k + 1) // 2 + 2 * (mode & k).bit_count() for k in range(count)]
        for mode in range(modes)
    ]
    corners = torch.tensor([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j], dtype=torch.complex128)
    return corners[torch.tensor(quarter_turns) % 4] * 0.5**0.5


@dataclass(frozen=True)
class Frames:
    """Frames of `length` symbols, and what a receiver knows of them.

    Attributes:
        pilots: `(cycle, modes, count)`, a sequence per frame.
        training: `(modes, count)`, the record's first symbols, with any pilots among them.
    """

    length: int
    pilots: Tensor
    training: Tensor | None = None

    @property
    def pilot_count(self) -> int:
        return self.pilots.shape[-1]

    @property
    def training_count(self) -> int:
        return 0 if self.training is None else self.training.shape[-1]

    def to(self, device: torch.device, dtype: torch.dtype) -> "Frames":
        training = None if self.training is None else self.training.to(device, dtype)
        return Frames(self.length, self.pilots.to(device, dtype), training)

    def pilots_of(self, frame: int) -> Tensor:
        return self.pilots[frame % len(self.pilots)]

    def pilot_runs(self, start: int, stop: int) -> Iterator[tuple[slice, Tensor]]:
        """Each run of pilots in these symbols: where it lies, counted from `start`, and values."""
        for frame in range(start // self.length, (stop - 1) // self.length + 1):
            origin = frame * self.length
            low, high = max(start, origin), min(stop, origin + self.pilot_count)
            if low < high:
                values = self.pilots_of(frame)[:, low - origin : high - origin]
                yield slice(low - start, high - start), values

    def insert_pilots(self, symbols: Tensor, start: int) -> Tensor:
        """Overwrites the known symbols' places in `symbols`, which begin at index `start`."""
        for place, values in self.pilot_runs(start, start + symbols.shape[-1]):
            symbols[..., place] = values
        if self.training is not None and start < self.training_count:
            values = self.training[:, start : start + symbols.shape[-1]]
            symbols[..., : values.shape[-1]] = values
        return symbols

    def known(self, start: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """For the symbols `like` from `start`: which are known, `(1, 1, K)`, and their values."""
        values = self.insert_pilots(torch.full_like(like[:1], torch.nan), start)
        return ~values[:, :1].isnan(), values.nan_to_num(0)


def _pseudo_random(form: Format) -> Tensor:
    """`(modes, training)`. A hash gives the same symbols on every machine and version."""
    constellation = Constellation(form.modulation)
    digest = hashlib.shake_256(b"training").digest(form.training * form.modes * 2)
    labels = torch.frombuffer(bytearray(digest), dtype=torch.uint8) % constellation.levels
    return constellation.points(labels.reshape(-1, form.modes, 2), torch.complex128).T.contiguous()


def frames_of(form: Format, device: torch.device, dtype: torch.dtype) -> Frames | None:
    """With the simulated link's pilots and training."""
    if form.is_differential:
        return None
    if form.pilots == 1:  # one vector spans one polarization, so it changes with the frame
        frames = Frames(form.frame, make_pilots(form.modes, SINGLE_PILOT_CYCLE).T[..., None])
    else:
        frames = Frames(form.frame, make_pilots(form.modes, form.pilots)[None])
    if form.training:
        frames = Frames(form.frame, frames.pilots, frames.insert_pilots(_pseudo_random(form), 0))
    return frames.to(device, dtype)
