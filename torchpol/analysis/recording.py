"""Prepares a recording, and runs a tracker on it."""

from dataclasses import dataclass

import numpy as np
import torch

from torchpol.analysis.alignment import Alignment, find_first_frame
from torchpol.analysis.lock import scrambled, sharpness
from torchpol.analysis.quality import Quality, Tracked, assess
from torchpol.errors import InputError
from torchpol.link.constellation import Constellation
from torchpol.link.spec import LEVELS
from torchpol.trackers.base import Tracker
from torchpol.tracking import TrackResult, track

MOST_ESTIMATES = 100_000  # of the channel that are kept
ON_GRID_SHARE = 0.6


def normalized(values: np.ndarray) -> np.ndarray:
    """Unit mean power, with one factor for both polarizations, and without a converter's offset."""
    values = values / abs(values).max()
    offset = values.mean(1, keepdims=True)
    values = values - offset * (abs(offset) > 6 * values.std() / values.shape[1] ** 0.5)
    return values / np.sqrt((abs(values) ** 2).mean())


def on_constellation(sent: np.ndarray, modulation: str | None) -> tuple[np.ndarray, str]:
    """The sent symbols at the constellation's scale, and their format."""
    sent = sent / abs(sent).max()
    outermost = np.quantile(abs(np.stack([sent.real, sent.imag])), 0.99)
    for name in [modulation] if modulation else LEVELS:
        constellation = Constellation(name)
        scaled = sent * (constellation.amplitudes[-1] / outermost)
        miss = abs(scaled - constellation.decide(torch.from_numpy(scaled)).numpy())
        if (miss < constellation.spacing / 10).mean() > ON_GRID_SHARE:
            return scaled, name
    raise InputError(
        f"The sent symbols are not points of {modulation or ', '.join(LEVELS)}, at any scale."
    )


def history_spacing(symbols: int) -> int:
    return -(-symbols // MOST_ESTIMATES)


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

    def run(
        self, label: str, tracker: Tracker, step_size: list[float] | None
    ) -> tuple[Tracked, Quality]:
        length, sent = self.received.shape[1], self.alignment and self.alignment.sent
        if tracker.sees == "channel" or (tracker.sees and sent is None):
            raise InputError(f"{label} needs the true {tracker.sees}, which this recording lacks.")
        has_pilots = self.alignment is not None or self.own_pilots is not None
        is_blind = not tracker.pilot_aided or (tracker.pilots_optional and not has_pilots)
        span, pilots = (slice(0, length), None) if is_blind else self._framing(label)
        is_scored, times = np.zeros(length, dtype=bool), np.arange(span.stop - span.start)
        is_scored[span] = (
            times >= self.warmup if pilots is None else times % self.frame >= pilots.shape[-1]
        )

        def tracking(values: np.ndarray) -> TrackResult:
            truth = sent[:, span] if tracker.sees and sent is not None else None
            return track(
                torch.from_numpy(values).to(self.device), tracker, pilots=pilots, frame=self.frame,
                modulation=self.modulation, step_size=step_size, sent=truth,
                history=history_spacing(length), engine=self.engine,
            )  # fmt: skip

        tracked = as_tracked(label, tracking(self.received[:, span]), span, is_scored, is_blind)
        constellation, baseline = Constellation(self.modulation), 0.0
        if sent is None:
            fake = tracking(scrambled(self.received[:, span])).equalized.cpu().numpy()
            baseline = sharpness(fake[:, fake.shape[1] // 2 :], constellation)
        return tracked, assess(tracked, sent, constellation, baseline)
