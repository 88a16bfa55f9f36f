"""One block of `pmd_hybrid`'s frequency-domain equalizer.

The equalizer adapts to the decisions turned by each block's own best unitary matrix. Its gradient
then holds no rotation, which is left to the tracker, and a slip of the tracker does not reach it.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torchpol.compiler.along_time import positions, stored
from torchpol.core.matrices import determinant, nearest_rotation, power
from torchpol.trackers import carrier, overlap_save
from torchpol.trackers.butterfly import cleaned, separated

SHORTEST_FIT = 8  # symbols
ALIGNMENT_GAIN = 0.3
FREQUENCY_GAIN = 0.1  # with less, a slow tracker loses the carrier while the loop pulls in


class Equalizer(NamedTuple):
    taps: Tensor
    phase: Tensor  # of the carrier, at the next symbol
    offset: Tensor
    twist: Tensor  # the determinant of the last block's unitary matrix


class Block(NamedTuple):
    spectra: Tensor
    raw: Tensor  # the filter's output
    rotor: Tensor  # undoes the offset
    equalized: Tensor


class Schedule(NamedTuple):
    is_blind: bool  # whether it still acquires by CMA
    modulus: float
    step: Tensor


def equalize(equalizer: Equalizer, received: Tensor) -> Block:
    symbols = (received.shape[-1] - equalizer.taps.shape[1]) // 2 + 1
    spectra = overlap_save.spectra_of(cleaned(received))
    raw = overlap_save.filtered(equalizer.taps, spectra, symbols)
    rotor = stored(carrier.phasor(-equalizer.phase - equalizer.offset * positions(raw)))
    return Block(spectra, raw, rotor, stored(rotor * raw))


def adapt(equalizer: Equalizer, block: Block, decisions: Tensor, schedule: Schedule) -> Equalizer:
    (taps, phase, offset, twist), count = equalizer, decisions.shape[-1]
    phase, u = (phase + count * offset) % math.tau, block.equalized[..., :count]
    if count < SHORTEST_FIT:
        return equalizer._replace(phase=phase)
    if schedule.is_blind:
        error = u * (schedule.modulus - power(u))
    else:
        rotation, _ = nearest_rotation(u @ decisions.mH)
        error, before, twist = rotation @ decisions - u, twist, determinant(rotation)[:, None, None]
        turned = (twist * before.conj()).imag.clamp(-0.5, 0.5)
        offset = offset + turned * (FREQUENCY_GAIN / (2 * count))
    error = error * (schedule.step * block.rotor[..., :count].conj())
    taps = taps + overlap_save.gradient(error, block.spectra, taps.shape[1])
    if schedule.is_blind:  # squares the constellations up, so that a tracker starts in lock
        lead = (-u.square().square().sum(-1, keepdim=True)).angle() / 4
        taps = separated(taps * carrier.phasor(-ALIGNMENT_GAIN * lead)[:, None])
    return Equalizer(taps, phase, offset, twist)
