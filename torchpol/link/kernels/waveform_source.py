"""The waveform link in kernels: a chain of stages, each as far ahead as the next one reads."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpol.compiler.backend import Bound, Launch, ring_length
from torchpol.compiler.kernel import Kernel
from torchpol.core.format import Format
from torchpol.link.filters import SAMPLES, Fir, filters_of
from torchpol.link.kernels import waveform
from torchpol.link.kernels.mmse import MATRIX, mmse_kernel
from torchpol.link.kernels.source import FusedSource
from torchpol.link.kernels.transmit import Coding
from torchpol.link.kernels.waveform import SAMPLE

TILE = 24  # symbols that pass all stages while they are in the cache


@dataclass
class Stage:
    bound: Bound
    lead: int  # symbols ahead of what is received
    done: int


class Wave(NamedTuple):
    """A stage's output."""

    ring: Tensor
    lead: int


class FusedWaveformSource(FusedSource):
    """The twin of `TorchWaveformSource`."""

    def _lead_for(self, formats: Collection[Format]) -> int:
        return max(filters_of(self._link.channel).reach(form.is_equalized) for form in formats)

    def _open(self) -> None:
        backend, rows, channel = self._backend, self.groups, self._link.channel
        self._filters = filters = filters_of(channel)
        self._stages: list[Stage] = []
        self._clock = -2 * self._lead  # so that the filters are full at time 0
        length = ring_length(self._lead + TILE)
        self._fibre = {
            "turns": backend.buffer(rows * channel.segments, length, 4),
            "outer": backend.buffer(rows, length, MATRIX),
        }
        # The stages read the fibre of time 0 at all earlier times.
        channel_kernels = self._open_channel(self._fibre)
        self._first = [Launch(each, 0, 1) for each in channel_kernels]
        self._stages += [Stage(each, self._lead, 1) for each in channel_kernels]
        self._fibre["gains"] = backend.table(channel.segment_gains())
        lead = self._lead - filters.pulse.reach - filters.fibre_reach
        noise = Wave(self._ring(SAMPLES, 2 * lead), lead)
        self._add(waveform.noise_kernel(backend.width), {"target": noise.ring}, lead)
        clean = {form: self._send(form, lead) for form in {form.as_sent for form in self.rings}}
        noises = {kind: self._receive(noise, kind) for kind in {f.is_equalized for f in self.rings}}
        for form, rings in self.rings.items():
            job: dict[str, Any] = {
                "clean": self._receive(clean[form.as_sent], form.is_equalized).ring,
                "noise": noises[form.is_equalized].ring,
                "received": rings.received,
                "deviations": self._deviations,
            }
            if form.is_equalized:
                self._add(mmse_kernel(backend.width), job | self._mmse_job(), 0, from_zero=True)
            else:
                self._add(waveform.sum_kernel(backend.width), job, 0, from_zero=True)

    def _ring(self, samples: int, kept: int, each: int = 1) -> Tensor:
        """It holds a tile and the `kept` symbols before it."""
        length = ring_length(samples * (TILE + kept))
        return self._backend.buffer(self.groups * each, length, SAMPLE).zero_()

    def _add(self, kernel: Kernel, job: dict[str, Any], lead: int, from_zero: bool = False) -> None:
        bound = self._backend.bind(kernel, self._seeds | job, self.groups)
        self._stages.append(Stage(bound, lead, 0 if from_zero else self._clock + lead))

    def _filtered(self, source: Wave, fir: Fir, lead: int, kept: int = 0) -> Wave:
        target = self._ring(phases := fir.taps.shape[1], kept)
        job = fir._asdict() | {"taps": self._backend.table(fir.taps)}
        kernel = waveform.fir_kernel(self._backend.width, phases, np.iscomplexobj(fir.taps))
        self._add(kernel, job | {"source": source.ring, "target": target}, lead)
        return Wave(target, lead)

    def _through_fibre(self, source: Wave, lead: int, kept: int, is_backward: bool) -> Wave:
        """`lead` is that of its output."""
        backend, delay, channel = self._backend, self._filters.delay, self._link.channel
        job = self._fibre | {
            "source": source.ring,
            "between": self._ring(SAMPLES, 2 * delay.reach, channel.segments),
            "target": (target := self._ring(SAMPLES, kept)),
            "taps": backend.table(delay.taps),
            "gains": backend.table(channel.segment_gains() ** (-1 if is_backward else 1)),
            "first": delay.first,
            "reach": delay.reach,
            "offset": channel.carrier_offset,
        }
        build = waveform.backward_kernel if is_backward else waveform.forward_kernel
        self._add(build(backend.width, len(delay.taps)), job, lead + self._filters.fibre_reach)
        return Wave(target, lead)

    def _send(self, form: Format, lead: int) -> Wave:
        """The fibre's output."""
        pulse = self._filters.pulse
        symbols = Wave(self._ring(1, 2 * pulse.reach), self._lead)
        kernel = waveform.symbols_kernel(self._backend.width, Coding.of(form))
        job = self._transmitter_job(form) | {"target": symbols.ring}
        self._add(kernel, job, symbols.lead, from_zero=True)
        pulses = self._filtered(symbols, pulse, symbols.lead - pulse.reach)
        return self._through_fibre(pulses, lead, 2 * lead, False)

    def _receive(self, source: Wave, is_equalized: bool) -> Wave:
        """The matched filter, or else zero forcing."""
        filters = self._filters
        if not is_equalized:
            return self._filtered(source, filters.matched, 0)
        pulse, lead = filters.reversed_pulse, filters.grid.reach
        undone = self._through_fibre(source, lead + pulse.reach, 2 * pulse.reach, True)
        return self._filtered(undone, pulse, lead, 2 * lead)

    def _mmse_job(self) -> dict[str, Tensor]:
        backend, grid, rows = self._backend, self._filters.grid, self.groups
        length = ring_length(len(grid.weights))
        return self._fibre | {
            **{name: backend.table(values) for name, values in grid._asdict().items()},
            "noises": backend.buffer(rows, length, MATRIX),
            "spectra": backend.buffer(rows, length, MATRIX),
            "filters": backend.buffer(rows * len(self._deviations), length, MATRIX),
        }

    def _launches(self, start: int, stop: int) -> list[Launch]:
        launches, self._first = self._first, []
        while self._clock < stop:
            self._clock = min(self._clock + TILE, stop)
            for stage in self._stages:
                if stage.done < (until := self._clock + stage.lead):
                    launches.append(Launch(stage.bound, stage.done, until))
                    stage.done = until
        return launches
