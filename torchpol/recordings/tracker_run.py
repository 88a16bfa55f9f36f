"""One tracker on one record, or on a probe of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchpol.api.tracking import TrackResult, track
from torchpol.core.constellation import Constellation
from torchpol.receiver.grid import sharpness
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import default_steps

STEP_FACTORS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
PIECE_SYMBOLS, LEAD_SYMBOLS = 2**18, 4000


def _first_estimate(received: np.ndarray, pilots: np.ndarray) -> np.ndarray | None:
    """From the first pilots: a short record cannot spare the frame that a cold start may lose."""
    known = pilots.reshape(-1, *pilots.shape[-2:])[0][:, : received.shape[1]]
    channel = received[:, : known.shape[1]] @ np.linalg.pinv(known)
    return channel if np.linalg.cond(channel) < 100 else None


@dataclass(frozen=True)
class TrackerRun:
    """`sent` and `pilots` begin where the values that it is given do."""

    tracker: Tracker
    steps: list[float] | None
    sent: np.ndarray | None
    pilots: np.ndarray | None
    training: int
    frame: int
    modulation: str
    history: int
    device: torch.device
    engine: str

    def track(self, values: np.ndarray) -> TrackResult:
        samples, truth, training = self.tracker.samples_per_symbol, None, None
        if self.sent is not None:
            truth = self.sent[:, : values.shape[1] // samples] if self.tracker.sees else None
            training = self.sent[:, : self.training] if self.training else None
        first = None if self.pilots is None or samples > 1 else _first_estimate(values, self.pilots)
        return track(
            torch.from_numpy(values).to(self.device), self.tracker, pilots=self.pilots,
            training=training, frame=self.frame, modulation=self.modulation, step_size=self.steps,
            sent=truth, initial=first, history=self.history, samples_per_symbol=samples,
            engine=self.engine,
        )  # fmt: skip

    def in_pieces(self, values: np.ndarray) -> Iterator[tuple[int, int, TrackResult]]:
        """With pilots. Each piece's first symbol, and its first new one.

        A piece starts afresh, and trains on symbols that the one before has decided already.
        """
        assert self.pilots is not None
        samples, frame = self.tracker.samples_per_symbol, self.frame
        lead = -(-max(self.training, LEAD_SYMBOLS) // frame) * frame
        piece = -(-PIECE_SYMBOLS // frame) * frame
        for own in range(0, values.shape[1] // samples, piece):
            start = max(own - lead, 0)
            frames = slice(start // frame, (own + piece) // frame)
            pilots = self.pilots[frames] if self.pilots.ndim == 3 else self.pilots
            later = replace(
                self, pilots=pilots, sent=None if self.sent is None else self.sent[:, start:]
            )
            yield start, own, later.track(values[:, samples * start : samples * (own + piece)])

    def equalized(self, values: np.ndarray) -> np.ndarray:
        return self.track(values).equalized.cpu().numpy()

    def sharpness(self, values: np.ndarray) -> float:
        equalized = self.equalized(values)
        return sharpness(equalized[:, equalized.shape[1] // 2 :], Constellation(self.modulation))

    def with_best_steps(self, probe: np.ndarray) -> "TrackerRun":
        """By the sharpness of the constellation at the record's start: no payload is used."""
        assert self.tracker.step_range is not None
        (low, high), (step, first, _) = self.tracker.step_range, default_steps(self.tracker)
        stages = [each for each in (first, step) if each]
        tried = [[min(max(each * factor, low), high) for each in stages] for factor in STEP_FACTORS]
        return max(
            (replace(self, steps=steps) for steps in tried), key=lambda run: run.sharpness(probe)
        )
