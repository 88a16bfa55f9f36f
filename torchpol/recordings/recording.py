"""Prepares a recording, and runs a tracker on it."""

from dataclasses import dataclass

import numpy as np
import torch

from torchpol.api.tracking import TrackResult, track
from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.receiver.grid import PROBE_SYMBOLS, scrambled, sharpness
from torchpol.receiver.image import remove_image
from torchpol.recordings.alignment import Alignment, find_first_frame
from torchpol.recordings.information import leverage
from torchpol.recordings.quality import Quality, Tracked, assess
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import default_steps

MOST_ESTIMATES = 100_000  # of the channel that are kept
STEP_FACTORS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
KNEW_NOTHING = "nothing (blind)"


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
    waveform: np.ndarray | None = None  # of a raw capture, whose `received` is behind the equalizer
    training: int = 0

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
            raise InputError(f"{name} needs pilots: sent symbols that match, or --pilot-file.")
        known = np.flatnonzero(np.isfinite(self.alignment.sent).all(0))
        start = (
            known[0] + (self.alignment.delays[0] - known[0]) % self.frame if len(known) else length
        )
        if not len(known) or known[-1] - start < self.pilots:
            raise InputError(f"The sent symbols cover no whole run of pilots, which {name} needs.")
        starts = np.arange(start, known[-1] + 2 - self.pilots, self.frame)
        pilots = self.alignment.sent[:, starts[:, None] + np.arange(self.pilots)].transpose(1, 0, 2)
        return slice(start, min(starts[-1] + self.frame, known[-1] + 1)), pilots

    def run(
        self, label: str, tracker: Tracker, steps: list[float] | None
    ) -> tuple[Tracked, Quality]:
        length, sent = self.received.shape[1], self.alignment and self.alignment.sent
        if tracker.sees and (tracker.sees != "payload" or sent is None):
            raise InputError(f"{label} needs the true {tracker.sees}, which this recording lacks.")
        samples, constellation = tracker.samples_per_symbol, Constellation(self.modulation)
        source = self.received if samples == 1 else self.waveform
        if source is None:
            raise InputError(f"{label} needs a raw capture, and this is at one sample a symbol.")
        is_blind = not tracker.pilot_aided or (tracker.pilots_optional and not self.has_pilots)
        span, pilots = (slice(0, length), None) if is_blind else self._framing(label)
        count = span.stop - span.start
        is_trained = samples > 1 and pilots is not None and sent is not None
        training = min(self.training, count // 2) if is_trained else 0
        is_known = np.zeros(count, bool)
        if pilots is not None:
            is_known = np.resize(np.arange(self.frame) < pilots.shape[-1], count)
            is_known[:training] = True
        is_scored = np.zeros(length, dtype=bool)
        is_scored[span] = ~is_known
        is_scored[: self.warmup * is_blind] = False

        run = _Run(self, tracker, None if sent is None else sent[:, span], pilots, training)
        values = source[:, samples * span.start : samples * span.stop]
        probe = values[:, : samples * PROBE_SYMBOLS]
        if tracker.step_range and steps is None:
            steps = run.best_steps(probe)
        tracked = as_tracked(label, run.track(values, steps), span, is_scored, is_blind)
        equalized, decisions = tracked.equalized[:, span], tracked.decisions[:, span]
        noise = (
            np.median(
                np.nan_to_num(abs(equalized[:, :PROBE_SYMBOLS] - decisions[:, :PROBE_SYMBOLS]))
            )
            ** 2
        )
        hidden = leverage(lambda each: run.equalized(each, steps), probe, samples, noise)
        if self.waveform is not None:
            remove_image(equalized, decisions, is_known, constellation)
        knew = (
            KNEW_NOTHING
            if is_blind
            else f"pilots and {training} training symbols"
            if training
            else "pilots"
        )
        tracked = tracked._replace(
            knew="all other symbols" if tracker.sees else knew, leverage=hidden
        )
        baseline = run.sharpness(scrambled(values, samples), steps) if sent is None else 0
        quality = assess(tracked, sent, constellation, baseline)
        if steps:
            quality.summary["step_size"] = " ".join(f"{step:.3g}" for step in steps)
        return tracked, quality


@dataclass(frozen=True)
class _Run:
    """One tracker, on any values that begin where its span does."""

    session: Session
    tracker: Tracker
    sent: np.ndarray | None
    pilots: np.ndarray | None
    training: int

    def track(self, values: np.ndarray, steps: list[float] | None) -> TrackResult:
        session, samples, truth, training = (
            self.session,
            self.tracker.samples_per_symbol,
            None,
            None,
        )
        if self.sent is not None:
            truth = self.sent[:, : values.shape[1] // samples] if self.tracker.sees else None
            training = self.sent[:, : self.training] if self.training else None
        first = None if self.pilots is None or samples > 1 else _first_estimate(values, self.pilots)
        return track(
            torch.from_numpy(values).to(session.device), self.tracker, pilots=self.pilots,
            training=training, frame=session.frame, modulation=session.modulation, step_size=steps,
            sent=truth, initial=first, history=history_spacing(session.received.shape[1]),
            samples_per_symbol=samples, engine=session.engine,
        )  # fmt: skip

    def equalized(self, values: np.ndarray, steps: list[float] | None) -> np.ndarray:
        return self.track(values, steps).equalized.cpu().numpy()

    def sharpness(self, values: np.ndarray, steps: list[float] | None) -> float:
        equalized = self.equalized(values, steps)
        return sharpness(
            equalized[:, equalized.shape[1] // 2 :], Constellation(self.session.modulation)
        )

    def best_steps(self, probe: np.ndarray) -> list[float]:
        """By the sharpness of the constellation at the record's start: no payload is used."""
        assert self.tracker.step_range is not None
        (low, high), (step, first, _) = self.tracker.step_range, default_steps(self.tracker)
        stages = [each for each in (first, step) if each]
        tried = [[min(max(each * factor, low), high) for each in stages] for factor in STEP_FACTORS]
        return max(tried, key=lambda steps: self.sharpness(probe, steps))
