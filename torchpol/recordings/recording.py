"""Prepares a recording, and runs a tracker on it."""

from dataclasses import dataclass

import numpy as np
import torch

from torchpol.api.tracking import TrackResult, track
from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.recordings.alignment import Alignment, find_first_frame
from torchpol.recordings.lock import PROBE_SYMBOLS, scrambled, sharpness
from torchpol.recordings.quality import Quality, Tracked, assess
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import default_steps

MOST_ESTIMATES = 100_000  # of the channel that are kept
STEP_FACTORS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)


def history_spacing(symbols: int) -> int:
    return -(-symbols // MOST_ESTIMATES)


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def as_tracked(
    label: str, result: TrackResult, span: slice, is_scored: np.ndarray, is_blind: bool
) -> Tracked:
    """`result` is of one record, and covers `span` of a record as long as `is_scored`."""
    assert result.history is not None
    equalized, decisions = np.full(
        (2, result.equalized.shape[-2], len(is_scored)), np.nan, dtype=np.complex64
    )
    equalized[:, span], decisions[:, span] = (
        result.equalized.cpu().numpy(),
        result.decisions.cpu().numpy(),
    )
    times = np.arange(span.start, span.stop, history_spacing(len(is_scored)))
    channel = result.history.cpu().numpy().reshape(len(times), *result.history.shape[-2:])
    return Tracked(label, equalized, decisions, channel, times, is_scored, is_blind)


def _first_estimate(received: np.ndarray, pilots: np.ndarray) -> np.ndarray | None:
    """From the first pilots: a short record cannot spare the frame that a cold start may lose."""
    known = pilots.reshape(-1, *pilots.shape[-2:])[0][:, : received.shape[1]]
    channel = received[:, : known.shape[1]] @ np.linalg.pinv(known)
    return channel if np.linalg.cond(channel) < 100 else None


@dataclass(frozen=True)
class Session:
    received: np.ndarray
    modulation: str
    alignment: Alignment | None
    own_pilots: np.ndarray | None
    frame: int
    pilots: int
    warmup: int
    device: torch.device
    engine: str

    @property
    def has_pilots(self) -> bool:
        return self.alignment is not None or self.own_pilots is not None

    def _framing(self, name: str) -> tuple[slice, np.ndarray]:
        """The symbols from the first whole frame on, and the pilots."""
        length = self.received.shape[1]
        if self.own_pilots is not None:
            return slice(
                find_first_frame(self.received, self.own_pilots, self.frame), length
            ), self.own_pilots
        if self.alignment is None:
            raise InputError(f"{name} needs pilots. Give --sent, --sent-file or --pilot-file.")
        known = np.flatnonzero(np.isfinite(self.alignment.sent).all(0))
        start = (
            known[0] + (self.alignment.delays[0] - known[0]) % self.frame if len(known) else length
        )
        if not len(known) or known[-1] - start < self.pilots:
            raise InputError(f"The sent symbols cover no whole run of pilots, which {name} needs.")
        starts = np.arange(start, known[-1] + 2 - self.pilots, self.frame)
        pilots = self.alignment.sent[:, starts[:, None] + np.arange(self.pilots)].transpose(1, 0, 2)
        return slice(start, min(starts[-1] + self.frame, known[-1] + 1)), pilots

    def _track(
        self,
        tracker: Tracker,
        values: np.ndarray,
        span: slice,
        pilots: np.ndarray | None,
        steps: list[float] | None,
    ) -> TrackResult:
        truth = None
        if tracker.sees and self.alignment is not None:
            truth = self.alignment.sent[:, span][:, : values.shape[1]]
        return track(
            torch.from_numpy(values).to(self.device), tracker, pilots=pilots, frame=self.frame,
            modulation=self.modulation, step_size=steps, sent=truth,
            initial=None if pilots is None else _first_estimate(values, pilots),
            history=history_spacing(self.received.shape[1]), engine=self.engine,
        )  # fmt: skip

    def _sharpness(
        self,
        tracker: Tracker,
        values: np.ndarray,
        span: slice,
        pilots: np.ndarray | None,
        steps: list[float] | None,
    ) -> float:
        equalized = self._track(tracker, values, span, pilots, steps).equalized.cpu().numpy()
        return sharpness(equalized[:, equalized.shape[1] // 2 :], Constellation(self.modulation))

    def _choose_steps(
        self, tracker: Tracker, span: slice, pilots: np.ndarray | None
    ) -> list[float]:
        """By the sharpness of the constellation at the record's start: no payload is used."""
        assert tracker.step_range is not None
        (low, high), (step, first, _) = tracker.step_range, default_steps(tracker)
        stages = [each for each in (first, step) if each]
        tried = [[min(max(each * factor, low), high) for each in stages] for factor in STEP_FACTORS]
        start = self.received[:, span][:, :PROBE_SYMBOLS]
        return max(tried, key=lambda steps: self._sharpness(tracker, start, span, pilots, steps))

    def run(
        self, label: str, tracker: Tracker, steps: list[float] | None
    ) -> tuple[Tracked, Quality]:
        length, sent = self.received.shape[1], self.alignment and self.alignment.sent
        if tracker.sees == "channel" or (tracker.sees and sent is None):
            raise InputError(f"{label} needs the true {tracker.sees}, which this recording lacks.")
        is_blind = not tracker.pilot_aided or (tracker.pilots_optional and not self.has_pilots)
        span, pilots = (slice(0, length), None) if is_blind else self._framing(label)
        is_scored, times = np.zeros(length, dtype=bool), np.arange(span.stop - span.start)
        is_scored[span] = (
            times >= self.warmup if pilots is None else times % self.frame >= pilots.shape[-1]
        )
        if tracker.step_range and steps is None:
            steps = self._choose_steps(tracker, span, pilots)
        values = self.received[:, span]
        result = self._track(tracker, values, span, pilots, steps)
        tracked = as_tracked(label, result, span, is_scored, is_blind)
        baseline = (
            self._sharpness(tracker, scrambled(values), span, pilots, steps) if sent is None else 0
        )
        quality = assess(tracked, sent, Constellation(self.modulation), baseline)
        if steps:
            quality.summary["step_size"] = " ".join(f"{step:.3g}" for step in steps)
        return tracked, quality
