"""A link as the plain values that a run stores, and the units in which users give them.

The keyword-only fields of `Channel` and `Link` are stored only where they are not at their
default, so that a new field leaves the keys of all stored points as they are.
"""

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any, NamedTuple

from torchpol.link.spec import Burst, Channel, Link, MeasuredDrift

WAVELENGTH = 1550e-9
LIGHT_SPEED = 299_792_458.0
OPTIONAL_CHANNEL = tuple(each.name for each in fields(Channel) if each.kw_only)
OPTIONAL = (*OPTIONAL_CHANNEL, "training")


class Unit(NamedTuple):
    key: str  # in the config's `channel`, and in results.csv
    size: Callable[[float], float]  # in the field's own unit, at a symbol rate


UNITS = {
    "mean_dgd": Unit("mean_dgd_ps", lambda rate: 1e-12 * rate),
    "dispersion": Unit(
        "dispersion_ps_nm", lambda rate: 1e-3 * (WAVELENGTH * rate) ** 2 / LIGHT_SPEED
    ),
    "carrier_offset": Unit("carrier_offset_hz", lambda rate: 1 / rate),
}


def _optional(link: Link) -> dict[str, Any]:
    channel = {name: getattr(link.channel, name) for name in OPTIONAL_CHANNEL}
    return channel | {"training": link.training_count}


_MEMORYLESS, _WAVEFORM = (_optional(Link(Channel(mean_dgd=dgd))) for dgd in (None, 0))


def _defaults(is_waveform: bool) -> dict[str, Any]:
    """The waveform link always stores `mean_dgd`, by which it is known."""
    return _WAVEFORM | {"mean_dgd": None} if is_waveform else _MEMORYLESS


def stored_settings(link: Link) -> dict[str, Any]:
    values, defaults = asdict(link), _defaults(link.channel.is_waveform)
    pdls = [float(value) for value in link.channel.pdl_per_segment]
    pdl = {"segment_pdl_db": pdls[0] if len(set(pdls)) == 1 else pdls}
    values = values.pop("channel") | pdl | values | _optional(link)
    return {name: v for name, v in values.items() if name not in defaults or v != defaults[name]}


def with_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Every point then has the same names."""
    defaults = _defaults("mean_dgd" in settings)
    return settings | {name: settings.get(name, value) for name, value in defaults.items()}


def link_of(settings: dict[str, Any], measured: MeasuredDrift | None) -> Link:
    values = settings | {"bursts": tuple(Burst(**burst) for burst in settings["bursts"])}
    values["measured"] = measured

    def taken_by(kind: Any) -> dict[str, Any]:
        return {each.name: values[each.name] for each in fields(kind) if each.name in values}

    return Link(Channel(**taken_by(Channel)), **taken_by(Link))


def in_users_units(settings: dict[str, Any], symbol_rate: float) -> dict[str, float]:
    return {
        key: float(f"{settings.get(name, 0) / size(symbol_rate):.10g}")
        for name, (key, size) in UNITS.items()
    }
