"""From checked configs to the points of a request."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchpol.cli.entries import tracker_entries
from torchpol.cli.schema import Config
from torchpol.cli.settings import link_settings, snrs_of
from torchpol.core.errors import InputError, check_number
from torchpol.engines.blocks import Record
from torchpol.link.settings import link_of
from torchpol.link.spec import WAVEFORM_HINT, Link, MeasuredDrift, needs_waveform
from torchpol.recordings.drift import drift_of
from torchpol.recordings.traces import read_trace
from torchpol.results.rows import SHARED_OPTIONS
from torchpol.runs.plan import Point, Series, Stopping, merge
from torchpol.runs.store import measured_key
from torchpol.trackers.butterfly import caution_for
from torchpol.trackers.catalog import CATALOG
from torchpol.trackers.instances import describe, instantiate, takes, why_none_takes
from torchpol.trackers.spec import TrackerSpec
from torchpol.trackers.unpipelined import PIPELINE_OPTIONS

DEFAULT_TRAJECTORIES = {"cpu": 256, "cuda": 4096}
REPORTING = ("symbol_rate", "tolerance_ser", "target_ber", "measure_speed", "refine", "refine_to")


class Plan(NamedTuple):
    points: list[Point]
    measured: dict[str, MeasuredDrift]


def _specs(config: Config, link: Link) -> list[TrackerSpec]:
    shared = {
        name: value for name in SHARED_OPTIONS if (value := getattr(config, name)) is not None
    }
    specs = []
    for label, algorithm, options in tracker_entries(config):
        taken = {name: value for name, value in shared.items() if takes(algorithm, name)}
        specs.append(describe(label, algorithm, taken | options, link.channel))
    known = max(("pilots", link.pilots), ("training", link.training_count), key=lambda x: x[1])
    for spec in specs:
        if not link.channel.is_waveform and needs_waveform(instantiate(spec)):
            raise InputError(f"{spec.label} {WAVEFORM_HINT}")
        left_out = known if spec.pilot_aided else ("warmup", config.warmup)
        if not Record(link, config.symbols, config.warmup).blocks(spec).counted:
            raise InputError(
                f"symbols={config.symbols} leaves {spec.label} nothing to count after "
                f"{left_out[0]}={left_out[1]}. Raise symbols, or lower {left_out[0]}."
            )
    return specs


def _check_shared_options(configs: Sequence[Config]) -> None:
    for name in SHARED_OPTIONS:
        given = [config for config in configs if getattr(config, name) is not None]
        names = [entry.algorithm for config in given for entry in tracker_entries(config)]
        if given and not any(takes(algorithm, name) for algorithm in names):
            why = why_none_takes(names, name)
            raise InputError(f"{name} is set, but none of the trackers takes it.{why}")


@cache
def _read_measured(
    file: str, names: tuple[str, ...], duration_s: float | None, rate: float
) -> MeasuredDrift:
    trace, times, no_duration, notes = read_trace(Path(file), names)
    for note in notes:
        logging.getLogger(__name__).warning(note)
    if duration_s is None:
        if times is None or no_duration:
            raise InputError(
                f"{file} {no_duration}. Give channel.measured.duration_s, such as 4e-6."
            )
        duration_s = float(times[-1] - times[0])
    check_number("channel.measured.duration_s", duration_s, 1 / rate, 1e18 / rate)
    return drift_of(trace, duration_s * rate, times)


def _measured(config: Config) -> MeasuredDrift | None:
    given, rate = config.channel.measured, config.symbol_rate
    if given.file is None:
        if given.duration_s or given.variables:
            raise InputError("channel.measured needs its file: give channel.measured.file=FILE.")
        return None
    measured = _read_measured(given.file, tuple(given.variables), given.duration_s, rate)
    if measured.times[-1] < config.symbols - 1.5:
        raise InputError(
            f"The measured drift lasts {measured.times[-1] / rate:.4g} s, but symbols="
            f"{config.symbols} last {config.symbols / rate:.4g} s. Raise "
            "channel.measured.duration_s, or lower symbols."
        )
    return measured


def _cautions(specs: Sequence[TrackerSpec], link: Link) -> list[str | None]:
    with_taps = (spec for spec in specs if spec.algorithm in CATALOG and "taps" in spec.options)
    return [caution_for(spec.algorithm, spec.pilot_aided, link) for spec in with_taps]


def make_plan(configs: Sequence[Config], device_type: str) -> Plan:
    _check_shared_options(configs)
    points, all_measured, cautions = [], {}, []
    for config in configs:
        settings, measured = link_settings(config), _measured(config)
        if measured is not None:
            settings["measured"] = measured_key(measured)
            all_measured[settings["measured"]] = measured
        trajectories = config.trajectories or DEFAULT_TRAJECTORIES[device_type]
        stopping = Stopping(trajectories, config.precision, config.min_trajectories)
        method = {name: getattr(config, name) for name in (*SHARED_OPTIONS, "target_ser")}
        # Left out unless they are set, so that older runs keep their keys.
        method = {n: v for n, v in method.items() if v is not None or n not in PIPELINE_OPTIONS}
        method |= {f"tuning.{name}": value for name, value in vars(config.tuning).items()}
        reporting = {name: getattr(config, name) for name in REPORTING}
        reporting["by_osnr"] = config.osnr_db is not None
        specs = _specs(config, link := link_of(settings, measured))
        cautions += _cautions(specs, link)
        series = [Series(spec, snr, stopping) for snr in snrs_of(config) for spec in specs]
        point = Point(config.name, settings, method, reporting, series)
        point.record(measured)
        points.append(point)
    for caution in dict.fromkeys(filter(None, cautions)):
        logging.getLogger(__name__).warning(caution)
    return Plan(merge(points), all_measured)
