"""A two-sided receiver for PMD that is told neither drift nor noise, and has no step.

Each window runs `pmd_filter` forward, then backward. The two outputs are averaged, or one is chosen
where they disagree.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.along_time import (
    flipped,
    given_number,
    only_if,
    positions,
    stored,
    there_and_back,
)
from torchpol.compiler.control import scan
from torchpol.core.frames import Frames
from torchpol.core.matrices import identity_like, power
from torchpol.trackers import carrier
from torchpol.trackers.base import Output, Window
from torchpol.trackers.butterfly import Butterfly, centre_response, cleaned, filtered, whole_frames
from torchpol.trackers.pmd_filter import BLOCK, Filter, Pass, squared_spacings

AHEAD = 64  # symbols, so that the backward pass has met the next pilots
AGREEMENT = 1.6  # the most that two right passes differ by in a block
EARLY_SWITCH, LATE_SWITCH = 0.5, 4.0  # costs of believing the other pass, to and from the forward
OFFSET_GAIN = 0.5
LOST_WINDOWS = 3  # after which it starts afresh
BAND_ROLLOFF, WEAKEST_MODE = 0.1, 1e-3


class State(NamedTuple):
    filter: Filter
    phase: Tensor  # of the carrier, at the window's first symbol
    offset: Tensor
    lost_windows: Tensor


@cache
def _in_band(count: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Projects taps onto the band. Beyond it no error holds them, and they would grow."""
    frequencies, lags = np.linspace(-1, 1, 2001), np.arange(count)
    edge = np.clip((abs(frequencies) - 0.5) / BAND_ROLLOFF + 0.5, 0, 1)
    correlation = np.cos(np.pi * lags[:, None] * frequencies) @ np.cos(np.pi / 2 * edge) ** 2
    strengths, modes = np.linalg.eigh(correlation[abs(lags[:, None] - lags)] / len(frequencies))
    kept = modes * strengths**2 / (strengths**2 + WEAKEST_MODE**2) @ modes.T
    return torch.from_numpy(kept).to(device, dtype)


def _trimmed(taps: Tensor) -> Tensor:
    projection = _in_band(taps.shape[1], taps.device, taps.dtype)
    return (projection @ taps.flatten(2)).unflatten(2, (2, 2))


def _without_offset(received: Tensor, phase: Tensor, offset: Tensor, before: int) -> Tensor:
    result = torch.empty_like(received)
    for first in range(2):
        samples = cleaned(received[..., first::2])
        times = positions(samples) + (first - before) / 2
        result[..., first::2] = stored(samples * carrier.phasor(-phase - offset * times))
    return result


def _backward_shares(apart: Tensor, excess: Tensor, scale: float) -> Tensor:
    """For each symbol: a half where the passes agree, and else whether the backward one is right.

    This is a Viterbi search over two states, on how much more the forward pass costs.
    """

    def bounded(lead: Tensor, gap: Tensor, below: float, above: float) -> Tensor:
        return lead.clamp(-gap.clamp(max=below * scale), gap.clamp(max=above * scale))

    def from_the_end(lead: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        gap = now[:, :1].sum(-1, keepdim=True)
        earlier = bounded(lead + now[:, 1:, :1], gap, LATE_SWITCH, EARLY_SWITCH)
        return earlier, torch.cat([gap, now[:, 1:, :1], lead], 1).expand(-1, -1, BLOCK)

    def from_the_start(lead: Tensor, now: Tensor) -> tuple[Tensor, Tensor]:
        gap, excess, later = now[..., :1].split(1, 1)
        lead = bounded(lead, gap, EARLY_SWITCH, LATE_SWITCH) + excess
        share = torch.where(gap < AGREEMENT * scale, 0.5, (lead + later > 0).to(gap.dtype))
        return lead, share.expand(-1, -1, BLOCK)

    zero, both = torch.zeros_like(apart[..., :1]), stored(torch.cat([apart, excess], 1))
    _, blocks = scan(from_the_end, zero, both, True, BLOCK, BLOCK)
    return scan(from_the_start, zero, blocks, False, BLOCK, BLOCK)[1]


def _both_ways(f: Filter, window: Window, samples: Tensor, count: int) -> tuple[Any, ...]:
    """The filter after `count` symbols, whether it stays lost, their outputs and its response."""
    assert window.frames is not None
    step, length = Pass(window.constellation, window.frames.training_count), samples.shape[-1]
    kept_at, turn_at = given_number(count, samples), given_number(length, samples)

    def visit(before: tuple[Filter, Filter, Tensor], now: tuple[Tensor, ...]) -> tuple[Any, Any]:
        (f, kept, ends_lost), (x, is_known, known, places) = before, now
        place = places[..., :1]
        kept = kept.replaced(place == kept_at, f)
        ends_lost = torch.where(place == turn_at, f.lock.is_lost, ends_lost)
        age = torch.minimum(place, turn_at) + 1.0 * window.start
        f, outputs = step.visit(f.turned_back(place == turn_at), x, is_known, known, age)
        return (f, kept, ends_lost), outputs

    inputs = [*map(there_and_back, (samples, *window.frames.known(window.start, samples[:, 0])))]
    inputs.append(positions(inputs[0])[None, None])
    (_, kept, ends_lost), both = scan(visit, (f, f, f.lock.is_lost), inputs, False, BLOCK, BLOCK)
    forward = [each[..., :length] for each in both]
    backward = [flipped(each)[..., :length] for each in both]
    apart = power(forward[0] - backward[0]).sum(1, True)
    scale = squared_spacings(window.constellation)
    share = stored(_backward_shares(apart, forward[1] - backward[1], scale))[..., :count]

    def mixed(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
        return first[..., :count] + share * (second[..., :count] - first[..., :count])

    y, response = (
        mixed(forward[0], backward[0], share),
        mixed(forward[2], backward[2], share[:, None]),
    )
    return kept, kept.lock.is_lost & ends_lost, y, response


class PmdSmoother(Butterfly):
    pilot_aided = True

    def extent(self, frames: Frames | None) -> tuple[int, int]:
        assert frames is not None
        stride = whole_frames(frames) // BLOCK * BLOCK
        return stride + AHEAD, stride

    def start(self, channel: Tensor) -> State:
        f = Filter.fresh(self.first_filter(channel))
        return State(f, f.turned, f.turned, f.turned)

    def _next(self, state: State, f: Filter, is_lost: Tensor, count: Tensor) -> State:
        lost = (state.lost_windows + 1) * is_lost
        is_broken = ~(power(centre_response(f.taps)).sum((1, 2), True) + f.noise < math.inf)
        restarts = (lost >= LOST_WINDOWS) | is_broken
        offset = state.offset - torch.where(restarts, 0, f.turned * (OFFSET_GAIN / count))
        fresh = Filter.fresh(self.first_filter(identity_like(f.lock.cross)))
        f = f._replace(taps=_trimmed(f.taps), turned=torch.zeros_like(f.turned))
        phase = (state.phase + count * state.offset) % math.tau
        return State(f.replaced(restarts, fresh), phase, offset, lost * ~restarts)

    def update(self, state: State, window: Window) -> tuple[State, Output]:
        if carrier.has_training(window):
            raw = self.under_taps(cleaned(window.received))
            found = only_if(
                window.start == 0, lambda: carrier.trained_offset(window, raw), state.offset
            )
            state = state._replace(offset=found)
        received = _without_offset(window.received, state.phase, state.offset, self.taps // 2)
        samples, f = self.under_taps(received), state.filter
        length = samples.shape[-1]
        decided, whole = min(self.extent(window.frames)[1], length), length // BLOCK * BLOCK
        outputs, responses = [], []
        if count := min(decided, whole):
            f, is_lost, y, response = _both_ways(f, window, samples[..., :whole], count)
            outputs, responses = [y], [response]
            state = self._next(state, f, is_lost, given_number(count, y))
        if count < decided:  # the record ends within a block
            outputs.append(filtered(f.taps, samples[..., count:]))
            responses.append(centre_response(f.taps)[..., None].expand(-1, -1, -1, length - count))
        y = torch.cat(outputs, -1)
        decisions = window.constellation.decide(y)
        assert window.frames is not None
        decisions = torch.where(*window.frames.known(window.start, y), decisions)
        return state, Output(y, decisions, torch.cat(responses, -1).movedim(-1, 1))
