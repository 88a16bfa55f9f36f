"""How well one tracker did on one record, in all and over time."""

import itertools
import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpol.core.constellation import Constellation
from torchpol.engines.blocks import BLIND_BLOCK, SQUARED_ERROR_CAP
from torchpol.recordings.alignment import resolve_ambiguity
from torchpol.recordings.lock import looks_locked

MOST_BLOCKS = 2000  # that the blind test of lock looks at


class Tracked(NamedTuple):
    """A tracker's output as arrays of the record's length; NaN where it did not run."""

    label: str
    equalized: np.ndarray
    decisions: np.ndarray
    channel: np.ndarray  # (n, 2, 2)
    channel_symbols: np.ndarray  # (n,), where those estimates applied
    is_scored: np.ndarray  # False for pilots and the warm-up
    is_blind: bool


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


def _facing(tracked: Tracked, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, object]]:
    """Undoes a blind tracker's swap and quarter turns, once per block."""
    equalized, decisions, seen = tracked.equalized.copy(), tracked.decisions.copy(), []
    for block in _blocks(equalized.shape[1]):
        is_swapped, turns = resolve_ambiguity(equalized[:, block], sent[:, block])
        for values in (equalized, decisions):
            ordered = values[::-1, block] if is_swapped else values[:, block]
            values[:, block] = ordered * (-1j) ** np.array(turns)[:, None]
        if (tracked.is_scored[block] & np.isfinite(sent[:, block]).all(0)).mean() > 0.5:
            seen.append((is_swapped, turns))
    if not seen:
        return equalized, decisions, {}
    is_swapped, turns = Counter(seen).most_common(1)[0][0]
    slips = sum(before != after for before, after in itertools.pairwise(seen))
    found = {"swapped": is_swapped, "rotation_x": 90 * turns[0], "rotation_y": 90 * turns[1]}
    return equalized, decisions, found | {"slips": slips}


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


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def assess(
    tracked: Tracked, sent: np.ndarray | None, constellation: Constellation, baseline: float = 0
) -> Quality:
    """`sent` is aligned. Without it, errors are against the decisions, and lock is judged blind."""
    equalized, decisions = tracked.equalized, tracked.decisions
    summary: dict[str, object] = {}
    if sent is not None and tracked.is_blind:
        equalized, decisions, summary = _facing(tracked, sent)
    reference = decisions if sent is None else sent
    points = constellation.decide(torch.from_numpy(reference)).numpy()
    # Pilots of another format are no constellation points, and are not scored.
    is_usable = (abs(reference - points) < constellation.spacing / 5).all(0) & np.isfinite(
        decisions
    ).all(0)
    is_counted, blocks = is_usable & tracked.is_scored, _blocks(len(is_usable))
    squared = np.fmin(abs(equalized - points) ** 2, SQUARED_ERROR_CAP)
    scored = [block for block in blocks if is_counted[block].mean() > 0.25] or blocks
    ser, rates = np.full(len(blocks), np.nan), {}
    if sent is None:
        tried = scored[:: -(-len(scored) // MOST_BLOCKS)]
        parts = [equalized[:, block][:, is_counted[block]] for block in tried]
        locks = [part.size > 0 and looks_locked(part, constellation, baseline) for part in parts]
    else:
        flips = (
            constellation.labels(torch.from_numpy(decisions))
            ^ constellation.labels(torch.from_numpy(points))
        ).numpy()
        flips[~np.isfinite(equalized)] = constellation.levels - 1
        wrong: Any = flips.any(-1)
        ser = _over_time(wrong.any(0), is_usable & (tracked.is_scored | tracked.is_blind), blocks)
        locks = list(_over_time(wrong.any(0), is_counted, scored) < 0.5)
        rates = {
            "errors": int(wrong.any(0)[is_counted].sum()),
            "ser": _mean(wrong.any(0)[is_counted]),
            "ser_per_polarization": _mean(wrong[:, is_counted]),
            "ber": _mean(np.bitwise_count(flips[:, is_counted])) / constellation.axis_bits,
        }
    share = float(np.mean(locks))
    overall = {"tracker": tracked.label, "locked": share > 0.5, "locked_share": share}
    overall |= {"counted": int(is_counted.sum()), "evm": _mean(squared[:, is_counted]) ** 0.5}
    starts = np.array([block.start for block in blocks])
    return Quality(
        overall | rates | summary,
        starts,
        _over_time(squared, is_usable, blocks) ** 0.5,
        starts,
        ser,
    )
