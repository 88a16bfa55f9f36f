"""How well one tracker did on one record, in all and over time."""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import torch

from torchpol.core.constellation import Constellation
from torchpol.engines.blocks import BLIND_BLOCK, SQUARED_ERROR_CAP
from torchpol.receiver.grid import decided, looks_locked
from torchpol.recordings.alignment import resolve_ambiguity
from torchpol.recordings.information import Information

MOST_BLOCKS = 500  # that the blind test of lock looks at
BLOCKS_AT_ONCE = 32


class Tracked(NamedTuple):
    """A tracker's output as arrays of the record's length; NaN where it did not run."""

    label: str
    equalized: np.ndarray
    decisions: np.ndarray
    channel: np.ndarray  # (n, 2, 2)
    channel_symbols: np.ndarray  # (n,), where those estimates applied
    is_scored: np.ndarray  # False for pilots and the warm-up
    is_blind: bool
    knew: str = ""  # of the sent symbols
    leverage: float = 0  # the share of a symbol's own noise that its fit hides


class Quality(NamedTuple):
    summary: dict[str, object]
    evm_symbols: np.ndarray  # where each block starts
    evm: np.ndarray
    ser_symbols: np.ndarray
    ser: np.ndarray  # NaN without the sent symbols


def _blocks(length: int) -> list[slice]:
    count = max(round(length / BLIND_BLOCK), 1)
    edges = np.linspace(0, length, count + 1).astype(int)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _facing(
    equalized: np.ndarray, decisions: np.ndarray, sent: np.ndarray
) -> tuple[bool, tuple[int, ...]]:
    """Undoes a blind tracker's swap and quarter turns in place, and says what they were."""
    is_swapped, turns = resolve_ambiguity(equalized, sent)
    for values in (equalized, decisions):
        values[:] = (values[::-1] if is_swapped else values) * (-1j) ** np.array(turns)[:, None]
    return is_swapped, turns


def _ambiguities(seen: list[tuple[bool, tuple[int, ...]]]) -> dict[str, object]:
    if not seen:
        return {}
    is_swapped, turns = Counter(seen).most_common(1)[0][0]
    rotations = {f"rotation_{name}": 90 * turn for name, turn in zip("xy", turns, strict=False)}
    slips = sum(before != after for before, after in itertools.pairwise(seen))
    return {"swapped": is_swapped, **rotations, "slips": slips}


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else math.nan


def _over_time(values: np.ndarray, is_usable: np.ndarray, blocks: list[slice]) -> np.ndarray:
    return np.array([_mean(values[..., block][..., is_usable[block]]) for block in blocks])


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def evm_over_time(tracked: Tracked, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For any number of modes: a blind tracker's is against its decisions."""
    blocks, reference = (
        _blocks(len(tracked.is_scored)),
        tracked.decisions if tracked.is_blind else sent,
    )
    squared = np.fmin(abs(tracked.equalized - reference) ** 2, SQUARED_ERROR_CAP)
    return np.array([block.start for block in blocks]), _over_time(
        squared, tracked.is_scored, blocks
    ) ** 0.5


class _Tally:
    """Sums for each block, gathered a few blocks at a time so that memory stays small."""

    def __init__(
        self, tracked: Tracked, sent: np.ndarray | None, constellation: Constellation
    ) -> None:
        self._tracked, self._sent, self._constellation = tracked, sent, constellation
        self._sums: dict[str, list[np.ndarray]] = defaultdict(list)
        self.information = Information(
            len(tracked.equalized), len(tracked.is_scored), constellation
        )
        self.is_counted = np.empty_like(tracked.is_scored)
        self.ambiguities: list[tuple[bool, tuple[int, ...]]] = []

    def __getitem__(self, name: str) -> np.ndarray:
        return np.concatenate(self._sums[name])

    def add(self, blocks: list[slice]) -> None:
        tracked, span = self._tracked, slice(blocks[0].start, blocks[-1].stop)
        equalized, decisions = tracked.equalized[:, span].copy(), tracked.decisions[:, span].copy()
        is_scored, starts = tracked.is_scored[span], [block.start - span.start for block in blocks]
        is_usable, points, sums = np.isfinite(decisions).all(0), decisions, {}
        if self._sent is not None:
            sent = self._sent[:, span].astype(np.complex64)
            for own in itertools.starmap(
                slice, itertools.pairwise([*starts, None] * tracked.is_blind)
            ):
                found = _facing(equalized[:, own], decisions[:, own], sent[:, own])
                if (is_scored[own] & np.isfinite(sent[:, own]).all(0)).mean() > 0.5:
                    self.ambiguities.append(found)
            points = decided(sent, self._constellation)
            # Pilots of another format are no constellation points, and are not scored.
            is_usable &= (abs(sent - points) < self._constellation.spacing / 5).all(0)
        is_counted = self.is_counted[span] = is_usable & is_scored
        if self._sent is not None:
            got, wanted = (
                self._constellation.words(torch.from_numpy(each)).numpy()
                for each in (decisions, points)
            )
            flips = np.where(np.isfinite(equalized), got ^ wanted, self._constellation.size - 1)
            is_shown = is_usable & (is_scored | tracked.is_blind)
            sums = {
                "shown": is_shown,
                "shown_errors": flips.any(0) & is_shown,
                "errors": flips.any(0) & is_counted,
                "half_errors": (flips > 0).sum(0) * is_counted,
                "bit_errors": np.bitwise_count(flips).sum(0) * is_counted,
            }
        squared = np.fmin(abs(equalized - points) ** 2, SQUARED_ERROR_CAP).mean(0) * is_usable
        sums |= {
            "usable": is_usable,
            "counted": is_counted,
            "squared": squared,
            "counted_squared": squared * is_scored,
        }
        for name, values in sums.items():
            self._sums[name].append(np.add.reduceat(values, starts, dtype=float))
        if tracked.leverage:  # to where a fit without the symbol itself would have left it
            equalized = decisions + (equalized - decisions) / (1 - tracked.leverage)
        self.information.add(
            equalized.compress(is_counted, 1),
            None if self._sent is None else points.compress(is_counted, 1),
        )


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def assess(
    tracked: Tracked,
    sent: np.ndarray | None,
    constellation: Constellation,
    baseline: float = 0,
    least_share: float = 0.5,
) -> Quality:
    """`sent` is aligned. Without it, errors are against the decisions, and lock is judged blind."""
    (modes, length), tally = tracked.equalized.shape, _Tally(tracked, sent, constellation)
    blocks = _blocks(length)
    for first in range(0, len(blocks), BLOCKS_AT_ONCE):
        tally.add(blocks[first : first + BLOCKS_AT_ONCE])
    starts, counted = np.array([block.start for block in blocks]), tally["counted"]
    scored = np.flatnonzero(counted > 0.25 * np.diff(starts, append=length))
    scored, total = scored if len(scored) else np.arange(len(blocks)), counted.sum()
    ser, rates = np.full(len(blocks), np.nan), {}
    if sent is None:
        tried = (blocks[index] for index in scored[:: -(-len(scored) // MOST_BLOCKS)])
        parts = (
            tracked.equalized[:, block].compress(tally.is_counted[block], 1) for block in tried
        )
        locks = [part.size > 0 and looks_locked(part, constellation, baseline) for part in parts]
    else:
        ser, errors = tally["shown_errors"] / tally["shown"], tally["errors"]
        locks = list((errors / counted)[scored] < 0.5)
        rates = {
            "errors": int(errors.sum()),
            "ser": float(errors.sum() / total),
            "ser_per_polarization": float(tally["half_errors"].sum() / total / modes),
            "ber": float(tally["bit_errors"].sum() / total / modes / constellation.bits),
        }
    share = float(np.mean(locks))
    overall = {"tracker": tracked.label, "locked": share > least_share, "locked_share": share}
    overall |= {"counted": int(total), "evm": float(tally["counted_squared"].sum() / total) ** 0.5}
    information = tally.information.scores()
    if sent is None and not overall["locked"]:  # a cloud fits some constellation at some SNR
        information = dict.fromkeys(information, math.nan)
    summary = (
        overall | rates | _ambiguities(tally.ambiguities) | information | {"knew": tracked.knew}
    )
    return Quality(summary, starts, (tally["squared"] / tally["usable"]) ** 0.5, starts, ser)
