"""Turns one series' counts into its row of results.csv. docs/results.md defines the columns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchpol.core.osnr import osnr_from_snr
from torchpol.engines import fields
from torchpol.engines.fields import FIXED_POINT, NEVER
from torchpol.link.pdl import mean_pdl_db
from torchpol.link.settings import OPTIONAL, in_users_units, with_defaults
from torchpol.montecarlo.intervals import (
    UNKNOWN,
    Interval,
    mean_interval,
    rate_interval,
    share_interval,
    standard_error,
)
from torchpol.runs.curves import SNR
from torchpol.runs.ledger import Ledger
from torchpol.runs.operations import operations_per_symbol
from torchpol.runs.plan import Point, Series
from torchpol.trackers.instances import pipeline_of
from torchpol.trackers.unpipelined import PIPELINE_OPTIONS

Row = dict[str, Any]
SHARED_OPTIONS = ("window", "stride", "step_size", *PIPELINE_OPTIONS)


def with_bounds(name: str, interval: Interval) -> Row:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


def interval_of(row: Row, name: str) -> Interval:
    return Interval(row[name], row[f"{name}_low"], row[f"{name}_high"])


def number(value: Any) -> str:
    """A setting as people write it."""
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.2e}" if 0 < abs(value) <= 1e-3 else f"{value:.6g}"
    mantissa, is_scientific, exponent = text.partition("e")
    return f"{float(mantissa):g}e{int(exponent)}" if is_scientific else text


def _plain(value: Any) -> Any:
    """A setting as one cell, which can also be a key."""
    if isinstance(value, dict):
        return ":".join(f"{each:g}" for each in value.values())
    return " ".join(str(_plain(each)) for each in value) if isinstance(value, list) else value


def coordinates(point: Point) -> Row:
    """What sets a point apart from the others of its experiment."""
    shared = {f"all.{name}": point.method.get(name) for name in SHARED_OPTIONS}
    rest = {name: value for name, value in point.method.items() if name not in SHARED_OPTIONS}
    values = with_defaults(point.settings) | shared | rest
    return {name: _plain(value) for name, value in values.items()}


def converted_settings(point: Point) -> Row:
    """The settings that are stored per symbol, and by which every table tells its rows apart."""
    rate = point.reporting["symbol_rate"]
    rotation = float(f"{point.settings['rotation'] * rate / 1e6:.10g}")
    return {"rotation_mrad_s": rotation, **in_users_units(point.settings, rate)}


def identity(point: Point) -> Row:
    """The first columns of every table but results.csv, to which `point` joins them."""
    place = {name: _plain(point.settings[name]) for name in ("drift", "segment_pdl_db")}
    return {
        "experiment": point.experiment,
        "point": point.name,
        **place,
        **converted_settings(point),
    }


@dataclass(frozen=True)
class Result:
    point: Point
    series: Series
    row: Row
    run: str = ""  # set when several runs are shown together

    @cached_property
    def place(self) -> Row:
        """Its coordinates; a solved SNR is none, as it follows from the rest."""
        return coordinates(self.point) | {"snr_db": self.series.snr_db}

    @property
    def is_by_osnr(self) -> bool:
        return self.point.reporting.get("by_osnr", False)

    @property
    def rate(self) -> str:
        """The column of the error rate that the user set a target for."""
        return "ber" if SNR.is_of_bits(self.point) else "ser"


def _error_rates(ledger: Ledger, series: Series, counts: np.ndarray) -> Row:
    settings, counted = ledger.point.settings, ledger.point.blocks(series).counted
    errors, burst, modes = counts[:, fields.ERRORS], ledger.burst(series), settings["modes"]
    bits = ledger.point.bits
    per_mode = rate_interval(counts[:, fields.MODE_ERRORS], counted * modes, burst * modes)
    ber = rate_interval(counts[:, fields.BIT_ERRORS], counted * bits, burst * bits // 2)
    gmi = mean_interval(counts[:, fields.INFORMATION] / (FIXED_POINT * counted))
    squared = mean_interval(counts[:, fields.SQUARED_ERROR] / (FIXED_POINT * counted * modes))
    return {
        "errors": int(errors.sum()),
        "counted": counted * len(counts),
        **with_bounds("ser", rate_interval(errors, counted, burst)),
        "ser_standard_error": standard_error(errors / counted),
        **with_bounds("ser_per_polarization", per_mode),
        **with_bounds("ber", ber),
        **with_bounds("evm", Interval(*(math.sqrt(max(each, 0)) for each in squared))),
        **with_bounds("gmi", Interval(*(min(max(each, 0), bits) for each in gmi))),
    }


def _locked_ser(ledger: Ledger, series: Series, counts: np.ndarray) -> Interval:
    """Unknown if every block is lost, or if format 1 stored a trajectory that lost only some."""
    blocks = ledger.point.blocks(series)
    counts = counts[counts[:, fields.LOST] < blocks.counted_blocks]
    if (counts[:, fields.LOST_SYMBOLS] == fields.NOT_COUNTED).any():
        return UNKNOWN
    errors = counts[:, fields.ERRORS] - counts[:, fields.LOST_ERRORS]
    symbols = blocks.counted - counts[:, fields.LOST_SYMBOLS]
    return rate_interval(errors, symbols, ledger.locked_burst(series))


def _false_lock_bound(ledger: Ledger, series: Series, errors: np.ndarray) -> float | None:
    """SER's upper bound if whole trajectories can fail unseen; None if `ser_high` holds that."""
    if not ledger.can_stay_lost(series):
        return None
    counted = ledger.point.blocks(series).counted
    bursts = (ledger.burst(series), counted - int(errors.mean()))
    usual, bound = (rate_interval(errors, counted, burst).high for burst in bursts)
    return bound if bound > usual else None


def _robustness(ledger: Ledger, series: Series, indices: np.ndarray, counts: np.ndarray) -> Row:
    blocks = ledger.point.blocks(series)
    sers, locks = counts[:, fields.ERRORS] / blocks.counted, counts[:, fields.LOCK]
    locked = locks[locks != NEVER] - blocks.first_scored(blocks.training // blocks.period)
    lock_time = rate_interval(locked, blocks.end).over(1 / blocks.end) if len(locked) else UNKNOWN
    in_outage = int((sers > ledger.point.reporting["tolerance_ser"]).sum())
    lost_together = blocks.counted_blocks if ledger.can_stay_lost(series) else 0
    lost_share = rate_interval(counts[:, fields.LOST], blocks.counted_blocks, lost_together)
    return {
        **with_bounds("lost_share", lost_share),
        **with_bounds("lock_time", lock_time),
        "lock_time_max": int(locked.max()) if len(locked) else None,
        "never_locked": len(locks) - len(locked),
        **with_bounds("outage", share_interval(in_outage, len(sers))),
        "ser_median": float(np.median(sers)),
        "ser_p99": float(np.quantile(sers, 0.99)),
        "ser_worst": float(sers.max()),
        "worst_trajectory": int(indices[sers.argmax()]),
        "singular_windows": int(counts[:, fields.SINGULAR].sum()),
    }


def result_of(ledger: Ledger, series: Series) -> Result | None:
    """None before its first trajectory."""
    (indices, counts), tuned = ledger.sample(series), ledger.tuned(series)
    if tuned is None or (snr_db := ledger.snr_db(series)) is None or not len(indices):
        return None
    point, spec = ledger.point, series.tracker
    settings, channel = coordinates(point), point.record().link.channel
    is_two_mode = channel.modes == 2
    row = {
        "tracker": spec.label,
        "drift": settings["drift"],
        "segment_pdl_db": settings["segment_pdl_db"],
        "snr_db": snr_db,
        "trajectories": len(indices),
        "symbols": settings["symbols"],
        **_error_rates(ledger, series, counts),
        **_robustness(ledger, series, indices, counts),
        **{name: step or None for name, step in tuned.steps._asdict().items()},
        "step_tuned": bool(spec.searched),
        "step_at_edge": tuned.at_edge,
        "algorithm": spec.algorithm,
        "window": spec.options.get("window"),
        "stride": spec.options.get("stride"),
        "operations_per_symbol": operations_per_symbol(ledger.store, point, spec),
        "symbols_per_second": ledger.store.note("speed", spec.definition),
        "mean_pdl_db": round(mean_pdl_db(channel.pdl_per_segment), 2) if is_two_mode else None,
        "symbol_rate": point.reporting["symbol_rate"],
        "linewidth_hz": float(f"{channel.drift * point.reporting['symbol_rate']:.10g}"),
        **{name: settings[name] for name in point.settings if name not in ("timeline", *OPTIONAL)},
        "snr_solved": series.snr_db is None,
        "stop_reason": ledger.goal(series).reason,
        "engine": " + ".join(sorted(ledger.counts(series).engines)),
        "experiment": point.experiment,
        "point": point.name,
        "added": series.added,
        **with_bounds("ser_locked", _locked_ser(ledger, series, counts)),
        "ser_false_lock_bound": _false_lock_bound(ledger, series, counts[:, fields.ERRORS]),
        "osnr_db": osnr_from_snr(snr_db, point.reporting["symbol_rate"]),
        **converted_settings(point),
        **{name: settings[name] for name in OPTIONAL},
        **pipeline_of(spec),
        "taps": spec.options.get("taps"),
    }
    return Result(point, series, row)
