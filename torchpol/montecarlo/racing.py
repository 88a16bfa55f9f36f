"""Drops a candidate step as soon as a part of the trajectories shows that it cannot win.

Candidates meet the same channel and noise, so their differences show long before their scores are
known well. What is dropped follows from the counts alone, and not from how they were batched.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from torchpol.trackers.steps import Steps

FIRST_HEAT = 16  # trajectories; each later heat ends at twice as many
STANDARD_ERRORS = 3.0
SCORE, SQUARED_ERROR, LOST_SCORE = range(3)  # the columns of a trial, which has a row a trajectory
Trials = Mapping[Steps, np.ndarray]
Heat = tuple[list[Steps], int]  # these need trials of at least so many trajectories


def total(trial: np.ndarray) -> tuple[float, float]:
    return trial[:, SCORE].sum(), trial[:, SQUARED_ERROR].sum()


def _is_behind(trial: np.ndarray, leader: np.ndarray) -> bool:
    gaps = trial[:, SCORE] - leader[:, SCORE]
    return gaps.mean() > STANDARD_ERRORS * gaps.std(ddof=1) / len(gaps) ** 0.5


def _may_be_safer(trial: np.ndarray, winner: np.ndarray) -> bool:
    """Whether it would win, had it escaped the blocks that the winner lost after it was dropped."""
    seen, scale = len(trial), len(winner) / len(trial)
    unforeseen = winner[:, LOST_SCORE].sum() - scale * winner[:seen, LOST_SCORE].sum()
    return scale * (trial[:, SCORE] - winner[:seen, SCORE]).sum() < unforeseen


def race(candidates: Sequence[Steps], trials: Trials, trajectories: int) -> Iterator[Heat]:
    """Each heat's trials must be in before the next is asked for. The last has the finalists."""
    running, dropped, count = list(candidates), dict[Steps, int](), FIRST_HEAT
    while count < trajectories:
        yield running, count
        leader = min((trials[steps][:count] for steps in running), key=total)
        dropped |= {steps: count for steps in running if _is_behind(trials[steps][:count], leader)}
        running, count = [steps for steps in running if steps not in dropped], 2 * count
    yield running, trajectories
    winner = min((trials[steps] for steps in running), key=total)
    safer = [s for s, count in dropped.items() if _may_be_safer(trials[s][:count], winner)]
    yield [*running, *safer], trajectories
