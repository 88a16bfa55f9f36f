"""Lines up what was sent with what was received."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import signal

from torchpol.core.errors import InputError

SIGNIFICANCE = 6.0  # standard deviations by which a true peak stands out
COMMON_DELAY_SHARE = 0.8
ORDERS = np.array([[0, 1], [1, 0]])


class Alignment(NamedTuple):
    sent: np.ndarray  # (2, K), NaN where the sent record does not reach
    delays: tuple[int, int]  # received[k] carries sent[k - delay], per sent polarization
    conjugated: tuple[bool, bool]


def _turns(symbols: np.ndarray) -> np.ndarray:
    """Products of neighbours. Summed over polarizations, no rotation changes them."""
    turns = symbols[..., 1:] * symbols[..., :-1].conj()
    return turns - turns.mean(-1, keepdims=True)


def _scores(received_turns: np.ndarray, sent_turns: np.ndarray) -> np.ndarray:
    """In standard deviations, for each lag of `correlation_lags`."""
    correlation = abs(signal.correlate(received_turns, sent_turns, method="fft"))
    shorter = min(len(received_turns), len(sent_turns))
    return correlation / (received_turns.std() * sent_turns.std() * np.sqrt(shorter) + 1e-300)


def _shifted(received_turns: np.ndarray, sent: np.ndarray, delay: int) -> np.ndarray:
    """A pattern that repeats is used for the whole record, and any other only where it overlaps."""
    index = np.arange(len(received_turns) + 1) - delay
    shifted, is_inside = sent[index % len(sent)], (index >= 0) & (index < len(sent))
    products = received_turns * _turns(shifted).conj()
    inside, outside = products[is_inside[1:]], products[~is_inside[1:]]
    repeats = len(outside) >= 64 and abs(outside.mean()) > 0.6 * abs(inside.mean())
    return shifted if repeats else np.where(is_inside, shifted, np.nan)


def align(received: np.ndarray, sent: np.ndarray) -> Alignment:
    """Each polarization has its own delay and conjugation, as transmitters' cables differ."""
    turns = _turns(received).sum(0)
    lags = signal.correlation_lags(len(turns), sent.shape[1] - 1)
    scores, conjugated = [], []
    for own in _turns(sent):
        plain, mirrored = _scores(turns, own), _scores(turns, own.conj())
        conjugated.append(bool(mirrored.max() > plain.max()))
        scores.append(mirrored if conjugated[-1] else plain)
    if min(each.max() for each in scores) < SIGNIFICANCE:
        raise InputError(
            "The sent symbols match the received ones at no delay. Either they are other data, or "
            "the recording is not at one sample a symbol."
        )
    together, peaks = scores[0] + scores[1], [int(each.argmax()) for each in scores]
    if together.max() > COMMON_DELAY_SHARE * (scores[0].max() + scores[1].max()):
        peaks = [int(together.argmax())] * 2
    first, second = (int(lags[peak]) for peak in peaks)
    rows = [
        _shifted(turns, row.conj() if is_mirrored else row, delay)
        for row, is_mirrored, delay in zip(sent, conjugated, (first, second), strict=True)
    ]
    return Alignment(np.array(rows), (first, second), (conjugated[0], conjugated[1]))


def find_first_frame(received: np.ndarray, pilots: np.ndarray, frame: int) -> int:
    """Where the pilots' energy is largest, summed over frames."""
    energy = np.zeros(-(-received.shape[1] // frame) * frame)
    for row, known in itertools.product(received, pilots):
        matched = abs(signal.correlate(row, known, mode="valid")) ** 2
        energy[: len(matched)] += matched
    return int(energy.reshape(-1, frame).sum(0).argmax())


def resolve_ambiguity(equalized: np.ndarray, sent: np.ndarray) -> tuple[bool, tuple[int, int]]:
    """Whether a blind tracker's outputs are swapped, and then each one's quarter turns."""
    correlation = np.nan_to_num(equalized) @ np.nan_to_num(sent).conj().T
    candidates = correlation[ORDERS, [0, 1]]
    is_swapped = bool(abs(candidates).sum(1).argmax())
    first, second = np.round(np.angle(candidates[int(is_swapped)]) / (np.pi / 2)).astype(int) % 4
    return is_swapped, (int(first), int(second))
