"""What a link is, as checked values. Free of torch, so that a config is refused quickly."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchpol.core.errors import InputError, check_choice, check_count, check_number
from torchpol.core.format import CROSS, LEVELS, Format

MAX_SYMBOLS = 10**9
MAX_TRAJECTORIES = 10**7
MAX_FRAME = 2**16
MAX_TRAINING = 2**16
MAX_MODES = 8
MAX_SEGMENTS = 200
MAX_SEGMENT_PDL_DB = 10.0
WAVEFORM_TRAINING = 2048
WAVEFORM_HINT = "needs the waveform link. Select it with channel.mean_dgd_ps, which may be 0."
WALKS = ("exact", "staggered")
DRIFT_HINT = " It is linewidth times symbol time, such as 1e-5."


class Allowed(NamedTuple):
    default: float
    low: float
    high: float
    meaning: str


# Setting any of these fields selects the waveform link, where the others take their defaults.
WAVEFORM = {
    "mean_dgd": Allowed(0, 0, 10, "the mean DGD in symbols"),
    "dispersion": Allowed(0, -64, 64, "the dispersion's spread in symbols"),
    "carrier_offset": Allowed(0, -0.1, 0.1, "the carrier's offset in cycles per symbol"),
    # Towards 1 the signal fills all that two samples hold, and no short filter can delay it.
    "rolloff": Allowed(0.1, 0.01, 0.5, "the pulses' rolloff"),
}


@dataclass(frozen=True)
class Burst:
    """Drift and rotation (rad per symbol) added over the symbols `start` to `stop - 1`."""

    start: int
    stop: int
    drift: float = 0.0
    rotation: float = 0.0

    def __post_init__(self) -> None:
        check_count("a burst's start", self.start, 0, MAX_SYMBOLS)
        check_count("a burst's stop", self.stop, self.start + 1, MAX_SYMBOLS)
        check_number("a burst's drift", self.drift, 0, 1, DRIFT_HINT)
        check_number("a burst's rotation per symbol", self.rotation, -math.pi, math.pi)


@dataclass(frozen=True, eq=False)
class MeasuredDrift:
    """Jones matrices `(n, 2, 2)` at rising `times`, in symbols, interpolated between."""

    times: np.ndarray
    jones: np.ndarray

    def __post_init__(self) -> None:
        if self.times.ndim != 1 or self.jones.shape != (len(self.times), 2, 2):
            raise InputError(
                f"Measured drift needs times (n,) and jones (n, 2, 2), got {self.times.shape} "
                f"and {self.jones.shape}."
            )
        if len(self.times) < 2 or not (np.diff(self.times) > 0).all():
            raise InputError("Measured drift needs at least two samples, at rising times.")
        if not np.isfinite(self.jones).all() or not np.linalg.det(self.jones).all():
            raise InputError("Measured drift holds a Jones matrix that is NaN or singular.")


class Stress(NamedTuple):
    """Links that differ only in this draw the same random numbers, so they can run as one."""

    drift: float
    pdl: tuple[float, ...]  # of each segment


@dataclass(frozen=True)
class Channel:
    """The paper's DP-PDL channel, H = Γ_N·J_N ⋯ Γ_1·J_1, and what can be added at its output.

    Any of `mean_dgd`, `dispersion`, `carrier_offset` and `rolloff`, even at 0, selects the
    waveform link, at two samples a symbol.

    Args:
        drift: total polarization linewidth times symbol time.
        segment_pdl_db: one value, or one per segment; with more modes, their whole spread.
        phase_noise: combined laser linewidth times symbol time.
        rotation: steady rotation about the Poincaré sphere's S3 axis, in rad per symbol.
        mean_dgd: the mean of the link's differential group delay, in symbols.
        dispersion: the symbols by which it spreads a band as wide as the symbol rate.
        carrier_offset: in cycles per symbol.
        rolloff: of the root-raised-cosine pulses; 0.1 by default.
        walk: "staggered" steps one segment a symbol, with the variance of all. It is faster.
    """

    drift: float = 0.0
    segment_pdl_db: float | Sequence[float] = 0.0
    segments: int = 20
    modes: int = 2
    phase_noise: float = 0.0
    rotation: float = 0.0
    bursts: Sequence[Burst] = ()
    measured: MeasuredDrift | None = None
    _: KW_ONLY  # what follows is stored only where it is set: see `link.settings`
    mean_dgd: float | None = None
    dispersion: float | None = None
    carrier_offset: float | None = None
    rolloff: float | None = None
    walk: str = "exact"

    def __post_init__(self) -> None:
        check_number("channel.drift", self.drift, 0, 1, DRIFT_HINT)
        check_count("channel.segments", self.segments, 1, MAX_SEGMENTS)
        check_choice("channel.walk", self.walk, WALKS)
        check_count("channel.modes", self.modes, 2, MAX_MODES)
        check_number("laser linewidth times symbol time", self.phase_noise, 0, 1)
        check_number("rotation per symbol", self.rotation, -math.pi, math.pi)
        if len(self.pdl_per_segment) != self.segments:
            raise InputError(
                f"channel.segment_pdl_db has {len(self.pdl_per_segment)} values for "
                f"{self.segments} segments. Give one value, or set channel.segments to match."
            )
        for value in self.pdl_per_segment:
            check_number("channel.segment_pdl_db", value, 0, MAX_SEGMENT_PDL_DB)
        if self.modes > 2 and self.is_steered:
            raise InputError("Rotation and measured drift need channel.modes=2.")
        if self.is_waveform:
            self._complete_waveform()

    def _complete_waveform(self) -> None:
        for name, (default, low, high, meaning) in WAVEFORM.items():
            value = default if getattr(self, name) is None else getattr(self, name)
            check_number(f"channel.{name}, {meaning},", value, low, high)
            object.__setattr__(self, name, float(value) + 0.0)
        if self.modes != 2:
            raise InputError(
                "DGD, dispersion, a carrier offset and a rolloff select the waveform link, which "
                "needs channel.modes=2."
            )

    @property
    def is_waveform(self) -> bool:
        return any(getattr(self, name) is not None for name in WAVEFORM)

    @property
    def pdl_per_segment(self) -> tuple[float, ...]:
        values: Any = self.segment_pdl_db
        is_sequence = isinstance(values, list | tuple) or np.ndim(values) == 1
        return tuple(values) if is_sequence else (values,) * self.segments

    @property
    def is_steered(self) -> bool:
        """Whether a Jones matrix common to all trajectories follows the segments."""
        rotations = [self.rotation, *(burst.rotation for burst in self.bursts)]
        return any(rotations) or self.measured is not None

    @property
    def steps_per_symbol(self) -> int:
        """The segments that share a symbol's drift."""
        return self.segments if self.walk == "exact" else 1

    def step_deviations(self, start: int, stop: int) -> np.ndarray:
        """σ_p of each step that a segment takes after these symbols."""
        times = np.arange(start, stop)
        drift = np.full(stop - start, float(self.drift))
        for burst in self.bursts:
            drift += burst.drift * ((times >= burst.start) & (times < burst.stop))
        return np.sqrt(2 * np.pi * drift / self.steps_per_symbol)

    def segment_gains(self) -> np.ndarray:
        """The diagonals of the Γ_n, `(segments, modes)`: even steps in dB, mean power 1."""
        spread_db = np.outer(self.pdl_per_segment, np.linspace(0.5, -0.5, self.modes))
        power = 10 ** (spread_db / 10)
        return np.sqrt(power / power.mean(axis=1, keepdims=True))


class Receives(Protocol):
    """A tracker, or what is stored of one."""

    @property
    def pilot_aided(self) -> bool: ...


def needs_waveform(receiver: Receives) -> bool:
    sees_link = getattr(receiver, "sees", None) == "link"
    return sees_link or getattr(receiver, "samples_per_symbol", 1) > 1


@dataclass(frozen=True)
class Link:
    """A channel, what is sent through it, and the seed of both."""

    channel: Channel = field(default_factory=Channel)
    modulation: str = "16qam"
    frame: int = 1016
    pilots: int = 16
    seed: int = 0
    training: int | None = None  # by default, only the waveform link has any

    def __post_init__(self) -> None:
        if self.modulation == CROSS:
            raise InputError(
                f"modulation={CROSS} can be tracked in a recording, but not simulated: the link "
                f"sends square QAM. Choose from: {', '.join(LEVELS)}."
            )
        check_choice("modulation", self.modulation, LEVELS)
        check_count("seed", self.seed, 0, 2**63 - 1)
        check_count("pilots", self.pilots, 1, MAX_FRAME - 1)
        check_count("training", self.training_count, 0, MAX_TRAINING)
        check_count("frame", self.frame, self.pilots + 1, MAX_FRAME, " It includes its pilots.")
        period = 1 << (self.channel.modes - 1).bit_length()
        if self.pilots > 1 and self.pilots % period:
            raise InputError(
                f"pilots={self.pilots} cannot be orthogonal across {self.channel.modes} modes. "
                f"Use 1 or a multiple of {period}."
            )

    @property
    def training_count(self) -> int:
        default = WAVEFORM_TRAINING if self.channel.is_waveform else 0
        return default if self.training is None else self.training

    @property
    def stress(self) -> Stress:
        return Stress(self.channel.drift, self.channel.pdl_per_segment)

    def under(self, stress: Stress) -> "Link":
        channel = replace(self.channel, drift=stress.drift, segment_pdl_db=stress.pdl)
        return replace(self, channel=channel)

    def family(self, stresses: Sequence[Stress]) -> tuple[list["Link"], list[int]]:
        """The different links under these, by rising drift, and the place of each among them."""
        different = sorted(set(stresses))
        if len(different) > 1 and self.channel.is_waveform:
            raise ValueError("Waveform links cannot run as one.")
        return [*map(self.under, different)] or [self], [*map(different.index, stresses)]

    def suited_to(self, receiver: Receives) -> "Link":
        """For checks and timing: with some DGD, if the receiver needs the waveform link."""
        if self.channel.is_waveform or not needs_waveform(receiver):
            return self
        channel = replace(self.channel, mean_dgd=0.3)
        return replace(self, channel=channel, training=self.training_count)

    def format(self, pilot_aided: bool = True) -> Format:
        blind = Format(self.modulation, self.channel.modes, samples=1 + self.channel.is_waveform)
        framed = blind._replace(frame=self.frame, pilots=self.pilots, training=self.training_count)
        return framed if pilot_aided else blind

    def format_for(self, receiver: Receives) -> Format:
        form = self.format(receiver.pilot_aided)
        if needs_waveform(receiver) and not self.channel.is_waveform:
            raise InputError(f"{type(receiver).__name__} {WAVEFORM_HINT}")
        if getattr(receiver, "sees", None) == "link":
            return form.equalized
        return form


def check_snr(snr_db: float) -> None:
    if snr_db != math.inf:
        check_number("snr_db", snr_db, -30, 200, " For no noise, use inf.")


def noise_deviation(snr_db: float) -> float:
    """Of each real component; the complex variance per mode is 10^(-SNR/10)."""
    return math.sqrt(10 ** (-snr_db / 10) / 2)
