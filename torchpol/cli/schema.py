"""The types of the config. conf/config.yaml holds the defaults."""

from dataclasses import dataclass
from typing import Any


@dataclass
class MeasuredConfig:
    file: str | None
    duration_s: float | None
    variables: list[str]


@dataclass
class ChannelConfig:
    drift: float
    linewidth_hz: float | None
    segment_pdl_db: Any
    mean_pdl_db: float | None
    segments: int
    modes: int
    laser_linewidth_hz: float
    rotation_mrad_s: float
    bursts: list[Any]
    measured: MeasuredConfig
    mean_dgd_ps: float | None
    dispersion_ps_nm: float | None
    carrier_offset_hz: float | None
    rolloff: float | None
    walk: str


@dataclass
class TuningConfig:
    trajectories: int
    symbols: int


@dataclass
class ScaleConfig:
    trajectories: int | None
    symbols: int
    warmup: int
    tuning_trajectories: int
    tuning_symbols: int
    slow_trajectories: int
    slow_symbols: int
    slow_warmup: int
    short_symbols: int = 20320
    refines: bool = True
    brief_tuning_trajectories: int = 32
    brief_tuning_symbols: int = 10160


@dataclass
class Config:
    name: str
    parts: list[str]
    channel: ChannelConfig
    symbol_rate: float
    modulation: str
    frame: int
    pilots: int
    training: int | None
    snr_db: Any
    osnr_db: Any
    trackers: Any
    window: int | None
    stride: int | None
    step_size: Any
    block: int | None
    delay: int | None
    trajectories: int | None
    symbols: int
    warmup: int
    precision: float | None
    min_trajectories: int
    seed: int
    tuning: TuningConfig
    target_ser: float
    target_ber: float | None
    tolerance_ser: float
    refine: Any
    refine_to: float | None
    timeline: bool
    measure_speed: bool
    out: str | None
    dry_run: bool
    device: str
    engine: str
    threads: int | None
    batch: int | None
    chunk: int
    workers: int | None
    scale: ScaleConfig
