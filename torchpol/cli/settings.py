"""Checks one point's config and turns users' units into the link's. It needs no torch."""

import math
import re
from collections.abc import Collection
from typing import Any

from torchpol.cli.schema import Config
from torchpol.core.errors import (
    InputError,
    check_choice,
    check_count,
    check_device_name,
    check_number,
    suggestion,
)
from torchpol.core.osnr import snr_from_osnr
from torchpol.link.pdl import segment_pdl_for
from torchpol.link.settings import OPTIONAL_CHANNEL, UNITS, stored_settings
from torchpol.link.spec import (
    MAX_SEGMENTS,
    MAX_SYMBOLS,
    MAX_TRAJECTORIES,
    WAVEFORM,
    Burst,
    Channel,
    Link,
    check_snr,
)

MAX_SEED = 2**32 - 1  # the seeds above are for tuning
MAX_SNRS = 200
# What `refine` takes, and the keys that give that axis its values.
REFINED_KEYS = {"drift": ("channel.drift", "channel.linewidth_hz"), "snr_db": ("snr_db", "osnr_db")}
BURST_KEYS = ("start", "stop", "drift", "linewidth_hz", "rotation_mrad_s")


def _per_symbol(per_second: float, symbol_rate: float) -> float:
    # Rounded, so that 280 kHz at 28 GBd is the same point as drift 1e-5.
    return float(f"{per_second / symbol_rate:.12g}")


def _linewidth(name: str, hertz: Any, symbol_rate: float) -> float:
    check_number(name, hertz, 0, symbol_rate)
    return _per_symbol(hertz, symbol_rate)


def _rotation(name: str, mrad_s: Any, symbol_rate: float) -> float:
    check_number(name, mrad_s, -3 * symbol_rate / 1e6, 3 * symbol_rate / 1e6)
    return _per_symbol(mrad_s * 1e6, symbol_rate)


def _burst(entry: Any, config: Config) -> Burst:
    if not isinstance(entry, dict) or not {"start", "stop"} <= set(entry):
        raise InputError(f"A burst is like {{start:1000,stop:2000,drift:1e-5}}, got {entry}.")
    for key in entry:
        if key not in BURST_KEYS:
            raise InputError(f"A burst has no key {key}. {suggestion(key, BURST_KEYS)}")
    if "drift" in entry and "linewidth_hz" in entry:
        raise InputError("Give a burst's drift or its linewidth_hz, not both.")
    rate = config.symbol_rate
    drift = _linewidth("a burst's linewidth_hz", entry.get("linewidth_hz", 0), rate)
    rotation = _rotation("a burst's rotation_mrad_s", entry.get("rotation_mrad_s", 0), rate)
    ends = (entry[key] for key in ("start", "stop"))
    start, stop = (int(e) if isinstance(e, float) and e.is_integer() else e for e in ends)
    burst = Burst(start, stop, entry.get("drift", drift), rotation)
    if burst.start >= config.symbols:
        raise InputError(
            f"A burst starts at {burst.start}, after the last of {config.symbols} symbols."
        )
    return burst


def _segment_pdl(config: Config) -> Any:
    channel = config.channel
    if channel.mean_pdl_db is None:
        return channel.segment_pdl_db
    if channel.modes != 2:
        raise InputError("channel.mean_pdl_db is for 2 modes. Give channel.segment_pdl_db.")
    check_number("channel.mean_pdl_db", channel.mean_pdl_db, 0, 40)
    check_count("channel.segments", channel.segments, 1, MAX_SEGMENTS)
    return segment_pdl_for(channel.mean_pdl_db, channel.segments)


def _optional(name: str, config: Config) -> Any:
    """A keyword-only field of `Channel`. Its key has the same name, unless it has a unit."""
    if name not in UNITS:
        return getattr(config.channel, name)
    key, size = UNITS[name].key, UNITS[name].size(config.symbol_rate)
    if (value := getattr(config.channel, key)) is None:
        return None
    _, low, high, meaning = WAVEFORM[name]
    hint = f" The link's limit for {meaning} is {high:g}, and symbol_rate={config.symbol_rate:g}."
    check_number(f"channel.{key}", value, low / size, high / size, hint)
    return float(f"{value * size:.12g}")


def link_settings(config: Config) -> dict[str, Any]:
    """A `Point`'s settings, as yet without its measured drift."""
    given, rate = config.channel, config.symbol_rate
    check_number("symbol_rate", rate, 1, 1e13, " It is in baud, such as 28e9.")
    check_count("symbols", config.symbols, 1, MAX_SYMBOLS)
    check_count("warmup", config.warmup, 0, MAX_SYMBOLS)
    check_count("seed", config.seed, 0, MAX_SEED)
    drift = given.drift
    if given.linewidth_hz is not None:
        drift = _linewidth("channel.linewidth_hz", given.linewidth_hz, rate)
    pdl = _segment_pdl(config)
    channel = Channel(
        drift + 0.0,
        pdl,
        given.segments,
        given.modes,
        _linewidth("channel.laser_linewidth_hz", given.laser_linewidth_hz, rate),
        _rotation("channel.rotation_mrad_s", given.rotation_mrad_s, rate),
        [_burst(entry, config) for entry in given.bursts],
        **{name: _optional(name, config) for name in OPTIONAL_CHANNEL},
    )
    link = Link(
        channel, config.modulation, config.frame, config.pilots, config.seed, config.training
    )
    return {
        **stored_settings(link),
        "symbols": config.symbols,
        "warmup": config.warmup,
        "timeline": config.timeline,
    }


def _snr_from_osnr(osnr_db: Any, symbol_rate: float) -> float:
    if osnr_db != math.inf:
        check_number("osnr_db", osnr_db, -30, 200, " For no noise, use inf.")
    return snr_from_osnr(osnr_db, symbol_rate)


def snrs_of(config: Config) -> list[float | None]:
    """None stands for auto."""
    given = config.snr_db if config.osnr_db is None else config.osnr_db
    values = given if isinstance(given, list) else [given]
    check_count("the number of SNRs", len(values), 1, MAX_SNRS)
    values = [math.inf if value == "inf" else value for value in values]
    if config.osnr_db is not None:
        values = [_snr_from_osnr(value, config.symbol_rate) for value in values]
    for value in values:
        if value != "auto":
            check_snr(value)
        elif config.target_ber is not None:
            raise InputError("snr_db=auto solves for target_ser, not target_ber. Give numbers.")
        elif config.channel.modes != 2:
            raise InputError("snr_db=auto rests on known_ml, which handles 2 modes. Give a number.")
        else:
            check_number("with snr_db=auto, target_ser", config.target_ser, 1e-5, 0.3)
    return list(dict.fromkeys(None if value == "auto" else float(value) for value in values))


def experiments_refine(config: Config, given: Collection[str]) -> Any:
    """Values that the command line gives an axis are all that is run, unless it says `refine`."""
    keys = REFINED_KEYS.get(str(config.refine), ())
    is_wanted = config.scale.refines and not any(key in given for key in keys)
    return config.refine if is_wanted or "refine" in given else None


def check_run(config: Config) -> None:
    """The settings that are not the link's."""
    if not re.fullmatch(r"\w[\w.-]{0,63}", config.name):
        raise InputError(f"name={config.name} must be letters, digits, '_', '.' and '-'.")
    if config.trajectories is not None:
        check_count("trajectories", config.trajectories, 1, MAX_TRAJECTORIES)
    if config.precision is not None:
        check_number("precision", config.precision, 1e-4, 1, " For ±5%, give 0.05.")
    check_count("min_trajectories", config.min_trajectories, 16, MAX_TRAJECTORIES)
    check_count("tuning.trajectories", config.tuning.trajectories, 1, 10**5)
    check_count("tuning.symbols", config.tuning.symbols, config.pilots + 1, MAX_SYMBOLS)
    check_number("target_ser", config.target_ser, 1e-12, 0.9)
    if config.target_ber is not None:
        check_number("target_ber", config.target_ber, 1e-12, 0.4)
    check_number("tolerance_ser", config.tolerance_ser, 1e-12, 0.9)
    if config.refine:
        check_choice("refine", str(config.refine), REFINED_KEYS)
    if config.refine_to is not None:
        check_number("refine_to", config.refine_to, 1e-3, 10, " For 2% or 0.02 dB, give 0.02.")
    check_choice("engine", config.engine, ("auto", "torch", "fused"))
    check_device_name(config.device)
    check_count("chunk", config.chunk, 1, 2**20)
    for name, most in (
        ("threads", 1024),  # not this machine's cores: a cluster's nodes may have more
        ("batch", 2**20),
        ("workers", 10**4),
    ):
        if getattr(config, name) is not None:
            check_count(name, getattr(config, name), 1, most)
