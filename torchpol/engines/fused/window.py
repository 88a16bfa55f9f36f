"""The `Window` that a tracker gets while it is traced."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.control import rarely_where
from torchpol.compiler.numbers import leaves
from torchpol.compiler.position import Position
from torchpol.compiler.tracing import Tracer
from torchpol.compiler.values import INDEX, WORD, Value, constant, convert, rarely
from torchpol.core.constellation import Constellation
from torchpol.core.format import Format
from torchpol.link.kernels.symbols import PILOTS, Grid, pilot, with_training, word_count
from torchpol.trackers.base import Geometry, Window
from torchpol.trackers.steps import FIRST_STAGE

# A tracker is traced on the tensors that experiments give it, and computes in float32.
DTYPE = torch.complex128


def _along_time(
    tracer: Tracer, values: list[Value], shape: tuple[int, ...], length: int, dtype: torch.dtype
) -> Tensor:
    """`(1, *shape, length)`, from values that are functions of the time."""
    elements = tracer.elements
    if length == 1:
        values = elements.at(values, constant(0, INDEX))
    codes = elements.over_time(values, length).reshape(length, 1, *shape, -1)
    return tracer.tensor_of(np.moveaxis(codes, 0, -2), dtype)


class TracedConstellation(Constellation):
    def __init__(self, tracer: Tracer, modulation: str) -> None:
        super().__init__(modulation)
        self._tracer, self._grid = tracer, Grid(modulation)

    def decide(self, symbols: Tensor) -> Tensor:
        tracer, nearest = self._tracer, self._grid.nearest
        if self.is_cross:
            across, up, inner = symbols.real, symbols.imag, self.amplitudes[-2]
            is_wide = across.abs() > up.abs()
            symbols = torch.complex(
                across.where(is_wide, across.clamp(-inner, inner)),
                up.clamp(-inner, inner).where(is_wide, up),
            )
        codes = tracer.elements.combine(tracer.read(symbols), lambda z: [*map(nearest, z)])
        return tracer.tensor_of(codes, symbols.dtype)


class TracedFrames:
    """Stands for `Frames`. The known symbols come from the job, so it does not show them."""

    def __init__(self, tracer: Tracer, form: Format) -> None:
        self._tracer, self._modes = tracer, form.modes
        self.length, self.pilot_count, self.training_count = form.frame, form.pilots, form.training

    def known_at(self, time: Value) -> tuple[Value, list[Value]]:
        place = time % self.length
        values = pilot(self._tracer.kernel, time // self.length, place, self._modes)
        if not self.training_count:
            return place < self.pilot_count, values
        is_known = (place < self.pilot_count) | (time < self.training_count)
        return is_known, with_training(self._tracer.kernel, time, values)

    def known(self, start: Any, like: Tensor) -> tuple[Tensor, Tensor]:
        tracer, length = self._tracer, like.shape[-1]
        first = start.value if isinstance(start, Position) else start
        is_known, values = self.known_at(tracer.elements.time + first)
        return (
            _along_time(tracer, [is_known], (1,), length, torch.bool),
            _along_time(tracer, values, (self._modes,), length, like.dtype),
        )

    def insert_pilots(self, symbols: Tensor, start: Any) -> Tensor:
        place = start % self.length
        meets_pilots = (place < self.pilot_count) | (place + symbols.shape[-1] > self.length)
        if meets_pilots | (start < self.training_count) if self.training_count else meets_pilots:
            is_known, values = self.known(start, symbols)
            shape = symbols.shape
            symbols.copy_(rarely_where(is_known, values, symbols, PILOTS).reshape(shape))
        return symbols


class Windows:
    """Row `variant·groups + group` runs one choice of SNR and steps on a group of trajectories.

    The job's `parts` says which part of `received` and of `matrices` each variant reads.
    """

    def __init__(self, tracer: Tracer, form: Format, sees: str | None, two_stages: bool) -> None:
        self._tracer, self._format, self._sees, self._two_stages = tracer, form, sees, two_stages
        self.frames: Any = None if form.is_differential else TracedFrames(tracer, form)
        kernel, groups = tracer.kernel, tracer.kernel.index("groups")
        variant = kernel.row // groups
        self._steps = kernel.look_up("steps", variant, 3)
        received_row, self._matrices_row = (
            groups * convert(part, INDEX) + kernel.row % groups
            for part in kernel.look_up("parts", variant, 2, WORD)
        )
        self._received = kernel.strip("received", 2 * form.modes, received_row)

    def initial(self) -> Tensor:
        modes = self._format.modes
        values = self._tracer.kernel.strip("initial", 2 * modes**2).read(0)
        return self._tracer.tensor(values, (1, modes, modes), DTYPE)

    def _samples(self, time: Value, geometry: Geometry, length: int) -> Tensor:
        tracer, count, phases = self._tracer, geometry.span(length), geometry.samples
        first = time * self._format.samples - geometry.before
        values = [value for phase in range(phases) for value in self._received.read(first + phase)]
        both = _along_time(tracer, values, (phases, self._format.modes), -(-count // phases), DTYPE)
        codes = tracer.read(both).transpose(0, 2, 3, 1, 4).reshape(1, self._format.modes, -1, 2)
        return tracer.tensor_of(codes[:, :, :count], DTYPE)

    def _truth(self, time: Value, length: int) -> Tensor | None:
        tracer, form, modes = self._tracer, self._format, self._format.modes
        if self._sees == "channel":
            values = tracer.kernel.strip("matrices", 2 * modes**2, self._matrices_row).read(time)
            return _along_time(tracer, values, (modes, modes), length, DTYPE)
        if self._sees == "payload":
            words = tracer.kernel.strip("sent", word_count(modes)).read(time, WORD)
            values = leaves(Grid(form.modulation).unpack(words, modes))
            if self.frames:
                is_known, known = self.frames.known_at(time)
                values = rarely(is_known, known, values)
            return _along_time(tracer, values, (modes,), length, DTYPE)
        return None

    def at(self, start: Position, geometry: Geometry, length: int) -> Window:
        tracer, time = self._tracer, start.value + self._tracer.elements.time
        is_first = self._two_stages and bool(start < FIRST_STAGE)
        step, phase_step = (
            tracer.tensor([each], (1, 1, 1), DTYPE.to_real())
            for each in (self._steps[is_first], self._steps[2])
        )
        return Window(
            self._samples(time, geometry, length),
            start,  # type: ignore[arg-type]
            TracedConstellation(tracer, self._format.modulation),
            self.frames,
            step,
            phase_step,
            is_first,
            self._truth(time, length),
        )
