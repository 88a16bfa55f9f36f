"""Prepares a recording, and runs a tracker on it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from torchpol.api.tracking import TrackResult
from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.receiver.frontend import Progress, unwatched
from torchpol.receiver.grid import PROBE_SYMBOLS, scrambled
from torchpol.receiver.image import remove_image
from torchpol.recordings.alignment import Alignment, find_first_frame
from torchpol.recordings.information import leverage
from torchpol.recordings.quality import Quality, Tracked, assess
from torchpol.recordings.tracker_run import TrackerRun
from torchpol.trackers.base import Tracker

MOST_ESTIMATES = 100_000  # of the channel that are kept
WHOLE_FRAMES_FROM = 16
KNEW_NOTHING = "nothing (blind)"


def history_spacing(symbols: int) -> int:
    return -(-symbols // MOST_ESTIMATES)


@np.errstate(all="ignore")  # a diverged tracker overflows, which shows as lost lock
def as_tracked(
    label: str,
    pieces: Iterable[tuple[int, int, TrackResult]],
    span: slice,
    is_scored: np.ndarray,
    is_blind: bool,
    progress: Progress = unwatched,
) -> Tracked:
    """The pieces, as `TrackerRun.in_pieces`, cover `span` of a record as long as `is_scored`."""
    outputs, channels, times = None, [], []
    for start, own, result in pieces:
        assert result.history is not None
        modes, count = result.equalized.shape[-2:]
        if outputs is None:
            outputs = np.full((2, modes, len(is_scored)), np.nan, dtype=np.complex64)
        for whole, part in zip(outputs, (result.equalized, result.decisions), strict=True):
            whole[:, span][:, own : start + count] = part.cpu().numpy()[..., own - start :]
        places = np.arange(start, start + count, history_spacing(len(is_scored)))
        channels.append(result.history.cpu().numpy().reshape(-1, modes, modes)[places >= own])
        times.append(span.start + places[places >= own])
        progress((start + count - own) / (span.stop - span.start))
    assert outputs is not None
    channel, symbols = np.concatenate(channels), np.concatenate(times)
    return Tracked(label, outputs[0], outputs[1], channel, symbols, is_scored, is_blind)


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

    def _planned(
        self, label: str, tracker: Tracker, steps: list[float] | None
    ) -> tuple[TrackerRun, slice]:
        length, sent = self.received.shape[1], self.alignment and self.alignment.sent
        if tracker.sees and (tracker.sees != "payload" or sent is None):
            raise InputError(f"{label} needs the true {tracker.sees}, which this recording lacks.")
        if tracker.samples_per_symbol > 1 and self.waveform is None:
            raise InputError(f"{label} needs a raw capture, and this is at one sample a symbol.")
        is_blind = not tracker.pilot_aided or (tracker.pilots_optional and not self.has_pilots)
        span, pilots = (slice(0, length), None) if is_blind else self._framing(label)
        count, training = span.stop - span.start, 0
        if tracker.samples_per_symbol > 1 and not is_blind:
            training = 0 if sent is None else min(self.training, count // 2)
            # Each length of a last, short frame would take seconds to compile.
            if count > WHOLE_FRAMES_FROM * self.frame:
                span = slice(span.start, span.stop - count % self.frame)
        return TrackerRun(
            tracker, steps, None if sent is None else sent[:, span], pilots, training, self.frame,
            self.modulation, history_spacing(length), self.device, self.engine,
        ), span  # fmt: skip

    def run(
        self,
        label: str,
        tracker: Tracker,
        steps: list[float] | None,
        progress: Progress = unwatched,
    ) -> tuple[Tracked, Quality]:
        (run, span), samples = self._planned(label, tracker, steps), tracker.samples_per_symbol
        source = self.waveform if samples > 1 and self.waveform is not None else self.received
        values, is_blind = source[:, samples * span.start : samples * span.stop], run.pilots is None
        is_known = np.zeros(span.stop - span.start, bool)
        if run.pilots is not None:
            is_known = np.resize(np.arange(self.frame) < run.pilots.shape[-1], len(is_known))
            is_known[: run.training] = True
        is_scored = np.zeros(self.received.shape[1], dtype=bool)
        is_scored[span] = ~is_known
        is_scored[: self.warmup * is_blind] = False

        probed = PROBE_SYMBOLS + -PROBE_SYMBOLS % self.frame * bool(run.training)
        probe = values[:, : samples * probed]
        if tracker.step_range and steps is None:
            run = run.with_best_steps(probe)
        is_whole = is_blind or self.waveform is None
        pieces = [(0, 0, run.track(values))] if is_whole else run.in_pieces(values)
        tracked = as_tracked(label, pieces, span, is_scored, is_blind, progress)
        del pieces  # a second copy of the outputs
        equalized, decisions = tracked.equalized[:, span], tracked.decisions[:, span]
        misses = abs(equalized[:, :PROBE_SYMBOLS] - decisions[:, :PROBE_SYMBOLS])
        hidden = leverage(run.equalized, probe, samples, np.median(np.nan_to_num(misses)) ** 2)
        tracked, constellation = (
            tracked._replace(knew=_knowledge(run), leverage=hidden),
            Constellation(self.modulation),
        )
        if self.waveform is not None:
            remove_image(equalized, decisions, is_known, constellation)
        baseline = run.sharpness(scrambled(probe, samples)) if self.alignment is None else 0
        quality = assess(tracked, self.alignment and self.alignment.sent, constellation, baseline)
        if run.steps:
            quality.summary["step_size"] = " ".join(f"{step:.3g}" for step in run.steps)
        return tracked, quality


def _knowledge(run: TrackerRun) -> str:
    if run.tracker.sees:
        return "all other symbols"
    if run.pilots is None:
        return KNEW_NOTHING
    return f"pilots and {run.training} training symbols" if run.training else "pilots"
