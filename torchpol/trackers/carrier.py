"""Finds a carrier offset, in radians a symbol, from how far a tone turns over several lags.

A long lag is precise and ambiguous, so each lag is unwrapped by the one before it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpol.compiler.along_time import stored
from torchpol.trackers.base import Window

LAGS, BLIND_LAGS = (1, 4, 16, 64, 256), (1, 4, 16, 64)
LEAST_TRAINING = 256  # with fewer symbols, the estimate does more harm than good
REACH = 3  # symbols to each side, over which the fibre may have spread a known one


def phasor(angle: Tensor) -> Tensor:
    return torch.exp(1j * angle)


def has_training(window: Window) -> bool:
    return window.frames is not None and window.frames.training_count >= LEAST_TRAINING


def _lagged(values: Tensor, lag: int, count: int) -> Tensor:
    length = min(count, max(values.shape[-1] - lag, 0))
    return (values[..., lag : lag + length] * values[..., :length].conj()).sum(1, keepdim=True)


def _turns(signals: Sequence[Tensor], lags: Sequence[int], count: int) -> Tensor:
    """`(batch, 1, lags)`, of the product of the signals, over the first `count` symbols."""
    turns = []
    for lag in lags:
        if lag >= signals[0].shape[-1]:
            turns.append(torch.zeros_like(signals[0][:, :1, :1]))
            continue
        first, *rest = (_lagged(signal, lag, count) for signal in signals)
        turns.append((first * rest[0] if rest else first).sum(-1, keepdim=True))
    return torch.cat(turns, -1)


def training_turns(window: Window, samples: Tensor, lags: Sequence[int], count: int) -> Tensor:
    """Of the samples times the conjugate known symbols. It needs no equalizer before it.

    `samples` is `(batch, taps, inputs, symbols)`.
    """
    assert window.frames is not None
    middle = samples.shape[1] // 2
    reach = 2 * min(REACH, middle // 2)
    near = samples[:, middle - reach : middle + reach + 1 : 2].flatten(1, 2)
    is_known, known = window.frames.known(window.start, near[:, :2])
    return _turns([near, stored(torch.where(is_known, known.conj(), 0))], lags, count)


def blind_turns(equalized: Tensor, lags: Sequence[int], count: int) -> Tensor:
    """Of y⁴, which turns four times as fast as the carrier."""
    return _turns([stored(equalized.square().square())], lags, count)


def offset_of(turns: Tensor, lags: Sequence[int]) -> Tensor:
    """`(batch, 1, 1)`. A lag with no turn, as in too short a record, changes nothing."""
    offset = torch.zeros_like(turns[..., :1].real)
    for lag, turn in zip(lags, turns.split(1, -1), strict=True):
        left = turn * phasor(-lag * offset)
        offset = offset + torch.where(turn.abs() > 0, left.angle(), 0) / lag
    return offset


def trained_offset(window: Window, samples: Tensor) -> Tensor:
    """From the record's first window."""
    assert window.frames is not None
    count = min(samples.shape[-1], window.frames.training_count)
    lags = [lag for lag in LAGS if 2 * lag <= window.frames.training_count]
    return offset_of(training_turns(window, samples[..., :count], lags, count), lags)
