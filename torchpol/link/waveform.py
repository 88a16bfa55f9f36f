"""The waveform link on torch tensors. A chunk is made anew from all the symbols that it rests on.

Signals are `(2, batch, time)`, and matrices `(2, 2, ..., batch, time)`. Every filter drops the
symbols at both ends that it cannot finish, so all signals of a chunk share their middle.
"""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchpol.core.format import Format
from torchpol.link.channel import Parts
from torchpol.link.filters import MMSE_BLOCK, SAMPLES, Delay, Fir, filters_of
from torchpol.link.philox import LOW_BITS, NOISE_STREAM, normals
from torchpol.link.source import ALL, Chunk, TorchSource
from torchpol.link.spec import Link, Stress


def _middle(values: Tensor, length: int) -> Tensor:
    return values.narrow(-1, (values.shape[-1] - length) // 2, length)


def _filtered(signal: Tensor, fir: Fir) -> Tensor:
    symbols = signal.shape[-1] // fir.stride - 2 * fir.reach
    taps = torch.as_tensor(fir.taps).to(signal)
    size = 1 << (signal.shape[-1] - 1).bit_length()
    spectra = torch.fft.fft(signal, size)[..., None, :] * torch.fft.fft(taps.T.conj(), size).conj()
    return torch.fft.ifft(spectra)[..., : symbols * fir.stride : fir.stride].mT.flatten(-2)


def _delayed(signal: Tensor, delay: Delay, gains: Sequence[float], direction: int) -> Tensor:
    """The first axis is the slow one, or the fast one if `direction` is -1."""
    margin = SAMPLES * delay.reach
    result = torch.zeros_like(signal[..., 2 * margin :])
    for lag, tap in enumerate(delay.taps, delay.first):
        for axis, shift in enumerate((-lag * direction, lag * direction)):
            shifted = signal[axis].narrow(-1, margin + shift, result.shape[-1])
            result[axis].add_(shifted, alpha=tap * gains[axis])
    return result


def _turned(signal: Tensor, matrices: Tensor) -> Tensor:
    """Each matrix is held over its symbol."""
    samples = signal.unflatten(-1, (-1, SAMPLES))
    held = _middle(matrices, samples.shape[-2])[..., None]
    return (held[:, 0] * samples[0]).addcmul_(held[:, 1], samples[1]).flatten(-2)


def _last(matrices: Tensor) -> Tensor:
    return matrices.movedim((0, 1), (-2, -1))


def _inverse(matrices: Tensor) -> Tensor:
    return torch.linalg.inv_ex(matrices).inverse


class TorchWaveformSource(TorchSource):
    def __init__(
        self,
        link: Link,
        snrs_db: Sequence[float],
        trajectories: range,
        device: torch.device,
        formats: Collection[Format],
        stresses: Sequence[Stress] = (),
    ) -> None:
        super().__init__(link, snrs_db, trajectories, device, stresses)
        self._filters, self._gains = filters_of(link.channel), self._link.channel.segment_gains()
        self._reach = max(self._filters.reach(form.is_equalized) for form in formats)
        self._drawn = 0
        # From `reach` symbols before the chunk to as many after it.
        self._around: dict[object, Tensor] = {}
        self._formats = {form.as_sent for form in formats}

    def _extend(self, name: object, values: Tensor, is_held: bool = False) -> None:
        """Before time 0 nothing is sent, and the fibre rests."""
        if name not in self._around:
            first = values[..., :1] if is_held else torch.zeros_like(values[..., :1])
            self._around[name] = first.expand(*values.shape[:-1], self._reach)
        kept = self._around[name][..., -2 * self._reach :]
        self._around[name] = torch.cat([kept, values], dim=-1)

    def advance(self, stop: int) -> None:
        self._start, self._stop = self._stop, stop
        self._chunks.clear()
        first, self._drawn = self._drawn, stop + self._reach
        for name, part in self._channels[0].advance_parts(self._drawn - first)._asdict().items():
            self._extend(name, part, is_held=True)
        labels = self._draw_labels(first, self._drawn)
        self._extend("labels", labels.mT)
        for form in self._formats:
            self._extend(form, self._symbols(form, labels, first).transpose(0, 1))
        times = torch.arange(self._start - self._reach, self._drawn, device=labels.device)
        draws = normals(self._link.seed, NOISE_STREAM, self._trajectories, times & LOW_BITS, 8)
        noise = torch.complex(draws[0::2], draws[1::2]).unflatten(0, (SAMPLES, 2))
        # The matched filter passes half of it.
        self._noise = noise.movedim(0, -1).flatten(-2) * math.sqrt(SAMPLES)
        samples = torch.arange(SAMPLES * len(times), device=times.device) + SAMPLES * times[0]
        since_symbol = samples - SAMPLES * (samples // SAMPLES).clamp(min=0)
        turns = since_symbol.double() * ((self._link.channel.carrier_offset or 0.0) / SAMPLES)
        self._carrier = torch.exp(2j * math.pi * turns)

    @property
    def _parts(self) -> Parts:
        return Parts(*(self._around[name] for name in Parts._fields))

    def _forward(self, symbols: Tensor) -> Tensor:
        signal, parts = _filtered(symbols, self._filters.pulse), self._parts
        for turns, gains in zip(parts.turns.unbind(2), self._gains, strict=True):
            signal = _delayed(_turned(signal, turns), self._filters.delay, gains, 1)
        return _turned(signal, parts.effects) * _middle(self._carrier, signal.shape[-1])

    def _backward(self, signal: Tensor) -> Tensor:
        """Zero forcing: each stage's inverse, from the last to the first."""
        parts, signal = self._parts, signal / _middle(self._carrier, signal.shape[-1])
        signal = _turned(signal, _inverse(_last(parts.effects)).movedim((-2, -1), (0, 1)))
        for turns, gains in zip(parts.turns.unbind(2)[::-1], self._gains[::-1], strict=True):
            signal = _delayed(signal, self._filters.delay, 1 / gains, -1)
            signal = _turned(signal, turns.transpose(0, 1).conj())
        return _filtered(signal, self._filters.reversed_pulse)

    def _mmse_taps(self, times: Tensor, variance: Tensor) -> Tensor:
        """`(taps, batch, times, 2, 2)`: what follows zero forcing in the unbiased MMSE filter."""
        parts, places = self._parts, times - self._start + self._reach
        weights, delays, to_taps = (torch.as_tensor(x).to(parts.turns) for x in self._filters.grid)
        axes = torch.stack([delays, delays.conj()], dim=-1)[:, :, None, None, :, None]
        response = identity = torch.eye(2).to(axes)
        for turns, gains in zip(parts.turns[..., places].unbind(2), self._gains, strict=True):
            response = axes * torch.as_tensor(gains).to(axes)[:, None] * (_last(turns) @ response)
        undone = _inverse(_last(parts.effects[..., places]) @ response)
        noise = (weights[..., None, None, None, None] * (undone @ undone.mH)).sum(1)
        filters = _inverse(identity + variance * noise)
        bias = filters.diagonal(dim1=-2, dim2=-1).real.mean(0)[..., None]
        return torch.tensordot(to_taps, filters / bias, dims=1)

    def _equalized(self, forced: Tensor, deviation: Tensor) -> Tensor:
        times = torch.arange(self._start, self._stop, device=forced.device)
        first, last = self._start // MMSE_BLOCK, (self._stop - 1) // MMSE_BLOCK
        blocks = torch.arange(first, last + 1, device=forced.device)
        block_of = times // MMSE_BLOCK - first
        taps = self._mmse_taps(blocks * MMSE_BLOCK + MMSE_BLOCK // 2, 2 * deviation**2)
        forced = forced.movedim(0, -1)[..., None, :]
        terms = (tap[:, block_of] * forced[:, at : at + len(times)] for at, tap in enumerate(taps))
        return sum(terms, forced.new_zeros(())).sum(-1).mT

    def channel(self, picked: slice = ALL) -> Tensor:
        return _last(_middle(self._parts.whole, self._stop - self._start))[:, picked]

    def _transmit(self, form: Format) -> Chunk:
        filters, length, symbols = (
            self._filters,
            self._stop - self._start,
            self._around[form.as_sent],
        )
        needed = SAMPLES * (length + 2 * filters.receiver_reach(form.is_equalized))
        both = [_middle(each, needed) for each in (self._forward(symbols), self._noise)]
        if form.is_equalized:
            span = length + 2 * filters.grid.reach
            clean, noise = (_middle(self._backward(each), span) for each in both)
            deviations = self._deviations.flatten()
            received = torch.stack([self._equalized(clean + d * noise, d) for d in deviations])
        else:
            clean, noise = (_filtered(each, filters.matched).transpose(0, 1) for each in both)
            received = clean + self._deviations * noise
        return Chunk(
            received,
            _middle(symbols, length).transpose(0, 1),
            _middle(self._around["labels"], length).mT,
            self.channel(),
        )
