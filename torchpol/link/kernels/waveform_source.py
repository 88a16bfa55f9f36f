"""The waveform link in kernels: a chain of stages, each as far ahead as the next one reads."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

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
from torchpol.link.spec import Channel

TILE = 56  # symbols that pass all stages while they are in the cache


@dataclass
class Stage:
    bound: Bound
    lead: int  # symbols ahead of what is received
    done: int


def ring_bytes(channel: Channel) -> int:
    """A trajectory's share of the stages' rings, at most: with two payloads and the MMSE filter."""
    filters = filters_of(channel)
    longest = ring_length(TILE + 2 * filters.reach(is_equalized=True))
    between = 4 * SAMPLES * ring_length(TILE + 2 * filters.delay.reach)
    return 4 * SAMPLE * (channel.segments * (longest + between) + 24 * longest)


class FusedWaveformSource(FusedSource):
    """The twin of `TorchWaveformSource`."""

    def _lead_for(self, formats: Collection[Format]) -> int:
        return max(filters_of(self._link.channel).reach(form.is_equalized) for form in formats)

    def _open(self) -> None:
        self._filters = filters = filters_of(self._link.channel)
        self._stages: list[Stage] = []
        self._clock = -2 * self._lead  # so that the filters are full at time 0
        lead = self._lead - filters.pulse.reach - filters.fibre_reach  # of the fibre's output
        is_undone = any(form.is_equalized for form in self.rings)
        self._walk(lead + filters.fibre_reach, filters.fibre_reach + lead * is_undone)
        noise = self._ring(SAMPLES, 2 * lead)
        self._add(waveform.noise_kernel(self._backend.width), {"target": noise}, lead)
        clean = {form: self._send(form, lead) for form in self._sent}
        for form, rings in self.rings.items():
            receive = self._equalize if form.is_equalized else self._match
            receive({"clean": clean[form.as_sent], "noise": noise}, rings.received)

    def _ring(self, samples: int, kept: int, each: int = 1) -> Tensor:
        """It holds a tile and the `kept` symbols before it."""
        length = ring_length(samples * (TILE + kept))
        return self._backend.buffer(self.groups * each, length, SAMPLE).zero_()

    def _add(self, kernel: Kernel, job: dict[str, Any], lead: int, from_zero: bool = False) -> None:
        common = self._seeds | {"deviations": self._deviations}
        bound = self._backend.bind(kernel, common | job, self.groups)
        self._stages.append(Stage(bound, lead, 0 if from_zero else self._clock + lead))

    def _walk(self, lead: int, kept: int) -> None:
        backend, channel, length = self._backend, self._link.channel, ring_length(TILE + kept)
        parts = {
            "turns": backend.buffer(self.groups, 1, (length + 1) * channel.segments * 4),
            "outer": backend.buffer(self.groups, length, MATRIX),
        }
        kernels, gains = self._open_channel(parts), backend.table(channel.segment_gains())
        self._fibre: dict[str, Any] = parts | {"gains": gains}
        # The stages read the fibre of time 0 at all earlier times.
        self._first = [Launch(each, 0, 1) for each in kernels]
        self._stages += [Stage(each, lead, 1) for each in kernels]

    def _filtered(self, source: Tensor, fir: Fir, target: Tensor, lead: int) -> Tensor:
        job = fir._asdict() | {"taps": self._backend.table(fir.taps)}
        phases, is_complex = fir.taps.shape[1], np.iscomplexobj(fir.taps)
        kernel = waveform.fir_kernel(self._backend.width, phases, is_complex)
        self._add(kernel, job | {"source": source, "target": target}, lead, from_zero=not lead)
        return target

    def _through_fibre(self, source: Tensor, lead: int, kept: int, is_backward: bool) -> Tensor:
        """`lead` is that of its output."""
        backend, delay, channel = self._backend, self._filters.delay, self._link.channel
        job = self._fibre | {
            "source": source,
            "between": self._ring(SAMPLES, 2 * delay.reach, channel.segments),
            "target": (target := self._ring(SAMPLES, kept)),
            "taps": backend.table(delay.taps),
            "gains": backend.table(channel.segment_gains() ** (-1 if is_backward else 1)),
            "first": delay.first,
            "reach": delay.reach,
            "offset": channel.carrier_offset,
        }
        build = waveform.backward_kernel if is_backward else waveform.forward_kernel
        self._add(
            build(backend.width, min(len(delay.taps), waveform.MOST_UNROLLED + 1)),
            job,
            lead + self._filters.fibre_reach,
        )
        return target

    def _send(self, form: Format, lead: int) -> Tensor:
        """The fibre's output."""
        pulse = self._filters.pulse
        symbols = self._ring(1, 2 * pulse.reach)
        kernel = waveform.symbols_kernel(self._backend.width, Coding.of(form))
        job = self._transmitter_job(form) | {"target": symbols}
        self._add(kernel, job, self._lead, from_zero=True)
        pulses = self._filtered(symbols, pulse, self._ring(SAMPLES, 0), self._lead - pulse.reach)
        return self._through_fibre(pulses, lead, 2 * lead, False)

    def _match(self, parts: dict[str, Tensor], received: Tensor) -> None:
        matched = self._filters.matched
        noisy = self._ring(SAMPLES, 2 * matched.reach, len(self._deviations))
        kernel = waveform.sum_kernel(self._backend.width)
        self._add(kernel, parts | {"target": noisy}, matched.reach)
        self._filtered(noisy, matched, received, 0)

    def _zero_forced(self, source: Tensor) -> Tensor:
        pulse, lead = self._filters.reversed_pulse, self._filters.grid.reach
        undone = self._through_fibre(source, lead + pulse.reach, 2 * pulse.reach, True)
        return self._filtered(undone, pulse, self._ring(1, 2 * lead), lead)

    def _equalize(self, parts: dict[str, Tensor], received: Tensor) -> None:
        """Signal and noise go back through the fibre apart, so that all SNRs share that."""
        backend, grid, rows = self._backend, self._filters.grid, self.groups
        length = ring_length(len(grid.weights))
        job = self._fibre | {
            **{name: self._zero_forced(ring) for name, ring in parts.items()},
            **{name: backend.table(values) for name, values in grid._asdict().items()},
            "noises": backend.buffer(rows, length, MATRIX),
            "spectra": backend.buffer(rows, length, MATRIX),
            "filters": backend.buffer(rows * len(self._deviations), length, MATRIX),
            "target": received,
        }
        self._add(mmse_kernel(backend.width), job, 0, from_zero=True)

    def _launches(self, start: int, stop: int) -> list[Launch]:
        launches, self._first = self._first, []
        while self._clock < stop:
            self._clock = min(self._clock + TILE, stop)
            for stage in self._stages:
                if stage.done < (until := self._clock + stage.lead):
                    launches.append(Launch(stage.bound, stage.done, until))
                    stage.done = until
        return launches
