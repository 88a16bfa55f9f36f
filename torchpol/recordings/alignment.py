"""Lines up what was sent with what was received."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import signal

from torchpol.core.errors import InputError

SIGNIFICANCE = 6.0  # standard deviations by which a true peak stands out
COMMON_DELAY_SHARE = 0.8
PIECE = 2**17  # symbols of the shorter record that are sought in the longer one
STRETCH = 2**20  # symbols of the longer one that are searched at once


class Alignment(NamedTuple):
    sent: np.ndarray  # (1 or 2, K), NaN where the sent record does not reach
    delays: tuple[int, ...]  # received[k] carries sent[k - delay], per sent polarization
    conjugated: tuple[bool, ...]


class Match(NamedTuple):
    scores: np.ndarray  # in standard deviations, by delay
    first_delay: int
    is_conjugated: bool

    @property
    def delay(self) -> int:
        return self.first_delay + int(self.scores.argmax())


def _turns(symbols: np.ndarray) -> np.ndarray:
    """Products of neighbours. Summed over polarizations, no rotation changes them."""
    turns = symbols[..., 1:] * symbols[..., :-1].conj()
    turns -= turns.mean(-1, keepdims=True)
    return turns


def _correlation(long: np.ndarray, short: np.ndarray) -> np.ndarray:
    """The magnitude of the full correlation, in stretches so that no transform is large."""
    magnitude, carried = np.empty(len(long) + len(short) - 1, np.float32), np.zeros(0)
    for start in range(0, len(long), STRETCH):
        part = signal.correlate(long[start : start + STRETCH], short, method="fft")
        part[: len(carried)] += carried
        magnitude[start : start + len(part)], carried = abs(part), part[STRETCH:]
    return magnitude


def _match(received_turns: np.ndarray, sent_turns: np.ndarray, place: float) -> Match:
    """By a piece of the shorter record, which `place` moves from its start (0) to its end (1)."""
    is_sent_shorter = len(sent_turns) <= len(received_turns)
    long, short = (received_turns, sent_turns)[:: 1 if is_sent_shorter else -1]
    start = int(place * max(len(short) - PIECE, 0))
    piece = short[start : start + PIECE]
    plain, mirrored = _correlation(long, piece), _correlation(long, piece.conj())
    is_conjugated = bool(mirrored.max() > plain.max())
    scores = mirrored if is_conjugated else plain
    scores /= max(float(long.std() * piece.std()) * len(piece) ** 0.5, 1e-30)
    if is_sent_shorter:
        return Match(scores, 1 - len(piece) - start, is_conjugated)
    return Match(scores[::-1], start + 1 - len(long), is_conjugated)


def _matches(received_turns: np.ndarray, sent: np.ndarray) -> list[Match]:
    """Long records may overlap in part only, so their ends are tried after their middle."""
    is_long = min(len(received_turns), sent.shape[1]) > PIECE
    for place in (0.5, 0, 1) if is_long else (0,):
        matches = [_match(received_turns, _turns(row), place) for row in sent]
        if min(match.scores.max() for match in matches) >= SIGNIFICANCE:
            break
    return matches


def _shifted(received_turns: np.ndarray, sent: np.ndarray, delay: int, flip: bool) -> np.ndarray:
    """A pattern that repeats is used for the whole record, and any other only where it overlaps."""
    length = len(received_turns) + 1
    shifted = np.resize(np.roll(sent.conj() if flip else sent, delay), length)
    first, last = max(delay, 0), min(delay + len(sent), length)
    products = received_turns * _turns(shifted).conj()
    inside = products[first : last - 1]
    outside, total = len(products) - len(inside), products.sum() - inside.sum()
    if outside < 64 or abs(total) * len(inside) <= 0.6 * abs(inside.sum()) * outside:
        shifted[:first] = shifted[last:] = np.nan
    return shifted


def _known_turns(aligned: np.ndarray) -> np.ndarray:
    return _turns(np.nan_to_num(aligned))


def _are_copies(first: np.ndarray, second: np.ndarray) -> bool:
    start = int((np.isfinite(first) & np.isfinite(second)).argmax())
    one, other = (_known_turns(row[start : start + PIECE]) for row in (first, second))
    likeness = max(abs(np.vdot(one, other)), abs(np.dot(one, other)))
    return bool(likeness > 0.5 * np.linalg.norm(one) * np.linalg.norm(other))


def _second_copy(received_turns: np.ndarray, first: np.ndarray, sent: np.ndarray) -> Match:
    """Labs make Y by delaying X. Its delay shows once the first copy is taken away."""
    own, is_known = _known_turns(first), np.isfinite(first[1:])
    rest = received_turns - own * (np.vdot(own, received_turns) / np.vdot(own, own))
    (match,) = _matches(rest * is_known, sent[None])
    if match.scores.max() < SIGNIFICANCE:
        raise InputError(
            "The sent symbols are one pattern, and it matches the received ones at one delay "
            "only. The other polarization carries other data, or none."
        )
    return match


def align(received: np.ndarray, sent: np.ndarray) -> Alignment:
    """Each polarization has its own delay and conjugation, as transmitters' cables differ."""
    turns = _turns(received[0])
    for row in received[1:]:
        turns += _turns(row)
    matches = _matches(turns, sent)
    missed = [i for i, match in enumerate(matches) if not match.scores.max() >= SIGNIFICANCE]
    if len(missed) == len(matches):
        raise InputError(
            "The sent symbols match the received ones at no delay. Either they are other data, or "
            "the recording is not at one sample a symbol."
        )
    if missed:
        raise InputError(
            f"The sent symbols of {'XY'[missed[0]]} match the received ones at no delay, though "
            f"those of {'YX'[missed[0]]} do. They are other data, or their I and Q are mispaired."
        )
    delays, flips = [match.delay for match in matches], [match.is_conjugated for match in matches]
    together = matches[0]._replace(scores=np.sum([match.scores for match in matches], axis=0))
    if together.scores.max() > COMMON_DELAY_SHARE * sum(match.scores.max() for match in matches):
        delays = [together.delay] * len(matches)
    del matches, together  # their scores are as long as the record
    rows = np.empty((len(sent), received.shape[1]), sent.dtype)
    for row, own, delay, flip in zip(rows, sent, delays, flips, strict=True):
        row[:] = _shifted(turns, own, delay, flip)
    if len(rows) == 2 and _are_copies(*rows):
        second = _second_copy(turns, rows[0], sent[1])
        delays[1], flips[1] = second.delay, second.is_conjugated
        rows[1] = _shifted(turns, sent[1], delays[1], flips[1])
    return Alignment(rows, tuple(delays), tuple(flips))


def _pilot_energy(received: np.ndarray, pilots: np.ndarray, frame: int) -> np.ndarray:
    """At each place in a frame, summed over frames."""
    energy = np.zeros(-(-received.shape[1] // frame) * frame)
    for row, known in itertools.product(received, pilots):
        matched = abs(signal.correlate(row, known, mode="valid")) ** 2
        energy[: len(matched)] += matched
    return energy.reshape(-1, frame).sum(0)


def find_first_frame(received: np.ndarray, pilots: np.ndarray, frame: int) -> int:
    return int(_pilot_energy(received, pilots, frame).argmax())


def pilots_recur(received: np.ndarray, pilots: np.ndarray, frame: int) -> bool:
    """Kp true pilots stand about Kp/2 times above the rest."""
    energy = _pilot_energy(received[:, : 100 * frame], pilots, frame)
    return bool(energy.max() > (1 + pilots.shape[1] / 8) * np.median(energy))


def resolve_ambiguity(equalized: np.ndarray, sent: np.ndarray) -> tuple[bool, tuple[int, ...]]:
    """Whether a blind tracker's outputs are swapped, and then each one's quarter turns."""
    # A diverged tracker's products overflow.
    correlation = np.nan_to_num(np.nan_to_num(equalized) @ np.nan_to_num(sent).conj().T)
    straight, crossed = correlation.diagonal(), correlation[::-1].diagonal()
    is_swapped = bool(abs(crossed).sum() > abs(straight).sum())
    quarters = np.round(np.angle(crossed if is_swapped else straight) / (np.pi / 2))
    return is_swapped, tuple(int(each) % 4 for each in quarters)
