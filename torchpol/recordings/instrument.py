"""What an instrument says about its samples: their scale, their zero and their rate."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.cells import Notation, number
from torchpol.recordings.contents import Arrays, Contents, is_rising, is_whole, rows_of
from torchpol.recordings.units import (
    BRACKETED,
    hertz_per,
    is_time,
    seconds_per,
    time_unit,
    words,
)

# Each is matched against a setting's words, joined by spaces.
SCALES = (
    r"y ?(inc|incr|increment|mult|multiplier)|vertical ?gain|scal(e|ing) ?factor"
    r"|v(olts?)? ?per ?(count|code|lsb|bit)",
    r"(vertical|y|v) ?scale|v(olts?)? ?(per)? ?div|(?<!horizontal )(?<!time )(?<!x )(scale|gain)",
)
ZERO_CODE = r"y ?(ref|reference|off)|zero ?(code|level)"
ZERO_VALUE = r"y ?(org|origin|zero)|add ?offset"
NEGATED_ZERO_VALUE = r"vertical ?offset"
SAMPLE_RATE = r"(sampl(e|ing)|samp|sa|s|adc) ?(rate|freq|frequency)|f ?(s|sa|samp|sample|adc)"
SAMPLE_PERIOD = (
    r"x ?(inc|incr|increment)|(sampl(e|ing)|horiz|horizontal|time|t) ?(interval|period|step)"
    r"|dt|delta ?t|^increment"
)
SYMBOL_RATE = r"(symbol|sym|baud) ?rate|baud|r ?s|f ?(b|sym|baud)"
TRANSMITTER = {"tx", "sent", "awg", "dac"}
QUANTITY = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(.*)")
SLOWEST_RATE = 1e6  # in Hz; a lower one that has no unit is in some other


class Setting(NamedTuple):
    key: str
    values: list[float]
    unit: str
    owner: list[str]  # the words of its name that say whose it is


class Scaling(NamedTuple):
    gain: float = 1.0
    zero: float = 0.0


def _settings(contents: Contents, pattern: str) -> Iterator[Setting]:
    for key, cells in contents.settings.items():
        scope, _, leaf = BRACKETED.sub("", key).rpartition(".")
        match = re.search(rf"(?<!\S)(?:{pattern})(?!\S)", " ".join(words(leaf)))
        quantities = [each for cell in cells if (each := QUANTITY.fullmatch(cell.strip()))]
        values = [number(each[1], Notation("," * (each[1].count(",") > 1))) for each in quantities]
        if not match or not values or None in values:
            continue
        before, after = match.string[: match.start()].split(), match.string[match.end() :].split()
        unit = quantities[0][2] or "".join(BRACKETED.findall(key)[:1])
        unit = unit or next((cell for cell in cells[1:] if not QUANTITY.fullmatch(cell)), "")
        if hertz_per("".join(after)) or seconds_per("".join(after)):
            unit, after = unit or "".join(after), []
        numbers = [value.real for value in values if value is not None]
        yield Setting(key, numbers, unit, words(scope) + before + after)


def _closeness(setting: Setting, name: str, contents: Contents) -> int:
    """How surely a setting is about this array; negative if it is about another."""
    owner, own = setting.owner, words(name)
    if own[: len(owner)] == owner or own[-len(owner) :] == owner:
        return 2 + len(owner)
    if digits := [word for word in owner if word.isdigit()]:
        return 1 if digits[-1:] == [word for word in own if word.isdigit()][-1:] else -1
    signals = (words(other) for other, array in contents.arrays.items() if array.size > 16)
    is_anothers = any(owner in (other[: len(owner)], other[-len(owner) :]) for other in signals)
    return -1 if is_anothers or TRANSMITTER & set(owner) else 0


def _closest(contents: Contents, pattern: str, name: str) -> list[Setting]:
    ranked = [(_closeness(each, name, contents), each) for each in _settings(contents, pattern)]
    best = max([0, *(closeness for closeness, _ in ranked)])
    return [setting for closeness, setting in ranked if closeness == best]


def _own_value(contents: Contents, pattern: str, name: str, used: Arrays) -> tuple[str, float]:
    """A setting's name, empty if there is none, and its value for one of the `used` channels."""
    for setting in _closest(contents, pattern, name)[:1]:
        if len(set(setting.values)) == 1:
            return setting.key, setting.values[0]
        long = (rows_of(key, a) for key, a in contents.arrays.items() if a.size >= len(used[name]))
        every = [key for rows in long for key, row in rows.items() if not is_rising(row)]
        for channels in (every, [key for key in every if key in used]):
            if len(channels) == len(setting.values) and name in channels:
                return setting.key, setting.values[channels.index(name)]
        raise InputError(
            f"{setting.key} has {len(setting.values)} values for {len(used)} channels, so the "
            "channels' scales are unknown. Save one for each, or samples in volts."
        )
    return "", 0.0


def scalings(contents: Contents, channels: Arrays) -> tuple[list[Scaling], list[str]]:
    """From a converter's codes to volts for each channel, and what to say of that."""
    found, keys = [], []
    for name in channels:
        stated = (_own_value(contents, pattern, name, channels) for pattern in SCALES)
        key, gain = next((each for each in stated if each[0]), ("", 1.0))
        code, value, negated = (
            _own_value(contents, pattern, name, channels)[1]
            for pattern in (ZERO_CODE, ZERO_VALUE, NEGATED_ZERO_VALUE)
        )
        found.append(Scaling(gain, value - negated - code * gain))
        keys.append(key)
    label = next((key.rpartition(".")[2] for key in keys if key), "")
    is_common = len(set(found)) == 1 and not found[0].zero
    if is_common and not re.search(SCALES[0], " ".join(words(label))):
        label = ""  # it may be an amplifier's, and changes nothing
    if not label or not all(map(is_whole, channels.values())):
        differs = len({each.gain for each in found}) > 1
        note = f"{label} is not applied: the samples are not whole numbers, so are taken as scaled."
        return [Scaling()] * len(found), [note] * differs
    for name, key, (gain, zero) in zip(channels, keys, found, strict=True):
        if not key or not gain or not math.isfinite(gain + zero):
            raise InputError(f"{name} has no usable {label}, so its scale is unknown.")
    gains, zeros = (", ".join(f"{v:g}" for v in each) for each in zip(*found, strict=True))
    return found, [f"The channels are scaled by their {label} ({gains}), with zeros at {zeros}."]


def stated_rates(contents: Contents, names: Sequence[str]) -> Iterator[tuple[str, float, str]]:
    """Each sample rate in the settings: its source, its value, and its unit if that is known."""
    for name in names:
        for key, values, unit, _ in _closest(contents, SAMPLE_RATE, name):
            yield from _in_hertz(key, values, unit, hertz_per(unit))
        for key, values, unit, _ in _closest(contents, SAMPLE_PERIOD, name):
            rates, seconds = [1 / value for value in values if value], seconds_per(unit)
            yield from _in_hertz(key, rates, unit, seconds and 1 / seconds)


def _in_hertz(
    key: str, rates: list[float], unit: str, factor: float | None
) -> Iterator[tuple[str, float, str]]:
    for rate in rates:
        if 0 < rate < math.inf:
            yield key, rate * (factor or 1), "Hz" if factor else unit


def _time_rates(
    contents: Contents, channels: Sequence[str], length: int
) -> Iterator[tuple[str, float, str]]:
    for name, times in contents.arrays.items():
        if times.ndim != 1 or len(times) < 16 or name in channels:
            continue
        if len(times) != length or not is_rising(times):
            if is_time(contents, name):
                fault = f"has {len(times):,} times for {length:,} samples"
                fault = fault if len(times) != length else "does not rise throughout"
                contents.dropped.append(f"{name} {fault}, so it gives no sample rate.")
            continue
        times, places = times.real, np.linspace(0, length - 1, min(length, 100_000)).astype(int)
        elapsed = times[places].astype(float) - float(times[0])
        step, start = map(float, np.polyfit(places, elapsed, 1))
        miss = abs(elapsed - start - places * step)
        # Times may be printed with few digits, and then they repeat.
        steps = np.diff(times[-10_000:])
        rounding = steps.max() if not steps.all() else 0
        if miss.max() > max(0.3 * step + rounding, 1e-6 * abs(times[[0, -1]]).max()):
            contents.dropped.append(
                f"{name} is not evenly spaced near sample {places[miss.argmax()]:,}, so it gives "
                "no sample rate. Are rows missing? The samples are taken as evenly spaced."
            )
        elif is_time(contents, name):
            unit = time_unit(contents, name)
            seconds = seconds_per(unit)
            yield from _in_hertz(name, [1 / step], unit, seconds and 1 / seconds)
        elif step < 1 / SLOWEST_RATE:
            yield f"the times in {name}", 1 / step, ""


def _agreed(
    contents: Contents, stated: list[tuple[str, float, str]], what: str, unit_name: str
) -> float | None:
    rates, flag = {}, f"--{what.replace(' ', '-')}"
    for source, rate, unit in stated:
        if unit == "Hz" or (not unit and rate >= SLOWEST_RATE):
            rates[rate] = source
    if not rates:
        for source, _, unit in stated[:1]:
            reason = f"its unit {unit!r} is unknown" if unit else "it has no unit"
            contents.dropped.append(f"{source} gives no {what}: {reason}. Give {flag}.")
        return None
    if max(rates) > 1.002 * min(rates):
        both = " and ".join(f"{r / 1e9:.6g} {unit_name} ({rates[r]})" for r in sorted(rates))
        contents.dropped.append(f"The file states a {what} of {both}; none is used. Give {flag}.")
        return None
    rate, source = next(iter(rates.items()))
    contents.notes.append(f"The file's {what} is {rate / 1e9:.6g} {unit_name}, by {source}.")
    return rate


def sample_rate(contents: Contents, names: Sequence[str], length: int) -> float | None:
    """In Hz. How it was found, or why it was not, is added to the notes of `contents`."""
    stated = [*stated_rates(contents, names), *_time_rates(contents, names, length)]
    return _agreed(contents, stated, "sample rate", "GS/s")


def symbol_rate(contents: Contents) -> float | None:
    stated = [
        each
        for key, values, unit, _ in _settings(contents, SYMBOL_RATE)
        for each in _in_hertz(key, values, unit, hertz_per(unit))
    ]
    return _agreed(contents, stated, "symbol rate", "GBd")
