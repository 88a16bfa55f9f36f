"""Finds a trace of polarization, and its times, in a polarimeter's export."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.arrays import read_file
from torchpol.recordings.contents import (
    Arrays,
    Contents,
    check_finite,
    inventory,
    is_rising,
    is_whole,
    named,
    rows_of,
)
from torchpol.recordings.instrument import stated_rates
from torchpol.recordings.pairing import pair, roles
from torchpol.recordings.stokes_columns import (
    check_named,
    code_zero,
    could_be_stokes,
    decoded,
    find_stokes,
)
from torchpol.recordings.units import (
    BRACKETED,
    is_time,
    radians_per,
    seconds_per,
    stated_unit,
    time_unit,
    words,
)

# These are matched against a name's words, joined by spaces.
STOKES = re.compile(r"\b(?:n?s|stokes|sop) ?([0-4xyz])\b|^(?:stokes )?([quv])$")
AZIMUTH, ELLIPTICITY = r"\b(azi?|azimuth|orientation|psi|ψ)\b", r"\b(ell|ellip\w*|chi|χ)\b"
SPLIT, PHASE = r"\bsplit", r"\b(phase ?diff\w*|delta)\b"
JONES = re.compile(
    r"(?<![a-z\d])[jhmtu]?[ _]?([xy01][xy01]|[12][12])(?=re?|im?|[\W_]|$)", re.IGNORECASE
)
OTHER = rf"\b(do[lc]?p|power|pwr|dbm?|temp\w*|wavelength|index|s 0)\b|{AZIMUTH}|{ELLIPTICITY}"
SHAPES = (
    "Stokes vectors (n, 3) or (n, 4), Jones vectors (n, 2) or matrices (n, 2, 2), with n first or "
    "last; or columns named S1 to S3, or azimuth and ellipticity"
)


class Trace(NamedTuple):
    values: np.ndarray  # Stokes vectors (n, 3), or Jones matrices (n, 2, 2)
    times: np.ndarray | None  # in seconds, unless `no_duration` says why not
    no_duration: str
    notes: list[str]


def _spelled(name: str) -> str:
    return " ".join(words(BRACKETED.sub("", name)))


def _called(vectors: Arrays, pattern: str) -> str | None:
    return next((name for name in vectors if re.search(pattern, _spelled(name))), None)


def _stokes_names(vectors: Arrays) -> list[str] | None:
    """Of several sets, the last: an instrument's raw values have the most digits."""
    sets: dict[str, dict[str, str]] = {}
    for name in vectors:
        if match := STOKES.search(_spelled(name)):
            sets.setdefault(STOKES.sub("", _spelled(name)), {})[match[1] or match[2]] = name
    complete = [
        [each[axis] for axis in axes]
        for key, each in sets.items()
        for axes in ("234" if "4" in each else "123", "xyz", "quv")
        if set(axes) <= set(each) and not re.search(r"\b(std|err|error|sigma|var)\b", key)
    ]
    return complete[-1] if complete else None


def _radians(contents: Contents, vectors: Arrays, name: str, widest: float) -> np.ndarray:
    """`widest` is the most that this angle can be, in radians."""
    values, unit = vectors[name].astype(float), stated_unit(contents, name)
    if factor := radians_per(unit) or radians_per(name.rpartition("_")[2]):
        if np.nanmax(abs(values)) * factor > 1.02 * widest:
            raise InputError(f"{name} reaches {np.nanmax(abs(values)):g}, which that angle cannot")
        return values * factor
    if np.nanmax(abs(values)) > 1.3 * widest and np.nanmax(abs(values)) <= np.degrees(widest):
        contents.notes.append(f"{name} is taken in degrees, being too large for radians.")
        return np.radians(values)
    raise InputError(f"the unit of {name} is unknown; end its name with [deg] or [rad]")


def _from_angles(contents: Contents, vectors: Arrays) -> tuple[np.ndarray, list[str]] | None:
    if (first := _called(vectors, AZIMUTH)) and (second := _called(vectors, ELLIPTICITY)):
        around = 2 * _radians(contents, vectors, first, 2 * np.pi)
        up = 2 * _radians(contents, vectors, second, np.pi / 4)
        columns = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
    elif (first := _called(vectors, SPLIT)) and (second := _called(vectors, PHASE)):
        share, phase = vectors[first], _radians(contents, vectors, second, 2 * np.pi)
        if share.min() < 0 or share.max() > 1:
            raise InputError(f"{first} is not a share from 0 to 1")
        across = 2 * np.sqrt(share * (1 - share))
        columns = [2 * share - 1, across * np.cos(phase), across * np.sin(phase)]
    else:
        return None
    return np.stack(columns, 1), [first, second]


def _complex_columns(vectors: Arrays) -> list[np.ndarray]:
    if any(map(np.iscomplexobj, vectors.values())):
        vectors = {name: array.astype(complex) for name, array in vectors.items()}
    rows = list(pair(vectors, is_ordered=True).channels.values())
    if np.iscomplexobj(rows[0]):
        return rows
    return [real + 1j * imaginary for real, imaginary in zip(rows[::2], rows[1::2], strict=True)]


def _from_jones_names(vectors: Arrays) -> tuple[np.ndarray, list[str]] | None:
    """Entries such as Jxy or H12, each complex or as two parts."""
    entries: dict[str, Arrays] = {}
    for name, array in vectors.items():
        if match := JONES.search(name):
            entries.setdefault(match[1].lower(), {})[name] = array
    if len(entries) != 4:
        return None
    columns = [
        _complex_columns(own)[0] if len(own) > 1 else next(iter(own.values()))
        for _, own in sorted(entries.items())
    ]
    return np.stack(columns, 1).reshape(-1, 2, 2), [n for own in entries.values() for n in own]


def trace_of(array: np.ndarray, notes: list[str], is_chosen: bool = True) -> np.ndarray:
    """By its shape and its values. Three columns that the user chose are taken at their word."""
    if array.dtype.kind not in "iufc":
        raise InputError(f"the values are of {array.dtype}")
    if array.ndim == 3 and (2, 2) in (array.shape[1:], array.shape[:2]):
        return array if array.shape[1:] == (2, 2) else array.transpose(2, 0, 1)
    widths = (2, 4) if np.iscomplexobj(array) else (3, 4)
    if array.ndim == 2 and array.shape[1] not in widths:
        array = array.T if len(array) in widths or len(array) < array.shape[1] else array
    if array.ndim == 2 and np.iscomplexobj(array) and array.shape[1] == 2:
        x, y = array.T
        return np.c_[abs(x) ** 2 - abs(y) ** 2, 2 * (x.conj() * y).real, 2 * (x.conj() * y).imag]
    if array.ndim == 2 and np.iscomplexobj(array) and array.shape[1] == 4:
        notes.append("Four complex columns are taken as Jones matrices: xx, xy, yx, yy.")
        return array.reshape(-1, 2, 2)
    if array.ndim != 2 or np.iscomplexobj(array) or not 3 <= array.shape[1] <= 32:
        raise InputError(f"the shape is {array.shape}, of {array.dtype}")
    table, start = array.astype(float), 0
    check_finite(table.T, "The Stokes trace")
    if table.shape[1] > 3 or not is_chosen:
        start = find_stokes(table)
    elif table.any() and not could_be_stokes(table):
        notes.append("The lengths of these Stokes vectors vary widely. Are they S1, S2 and S3?")
    if table.shape[1] > 3:
        notes.append(f"By their values, columns {start + 1} to {start + 3} are taken as S1 to S3.")
    if zero := code_zero(vectors := table[:, start : start + 3]):
        notes.append(f"The values are taken as unsigned codes, with their zero at {zero}.")
    return decoded(vectors)


def _find(contents: Contents, arrays: Arrays, is_chosen: bool) -> tuple[np.ndarray, list[str]]:
    """The trace, and the arrays that it is made of."""
    vectors = {n: a for n, a in arrays.items() if a.ndim == 1 and not is_time(contents, n)}
    longest = max(map(len, vectors.values()), default=0)
    vectors = {name: array for name, array in vectors.items() if len(array) == longest}
    whole = [name for name, array in arrays.items() if array.ndim > 1]
    names = _stokes_names(vectors)
    if names and not (is_chosen and len(arrays) == 3):
        table = np.stack([vectors[name] for name in names], 1)
        if not is_chosen:
            power = re.sub(r"1(?=\D*$)", "0", names[0])
            check_named(table, vectors.get(power) if power != names[0] else None)
        return trace_of(table, contents.notes), names
    if found := _from_jones_names(vectors) or _from_angles(contents, vectors):
        return found
    if len(whole) > 1:
        raise InputError(f"{' and '.join(whole)} could each be it")
    if whole:
        return trace_of(arrays[whole[0]], contents.notes, is_chosen), whole
    if not is_chosen:
        if partial := [name for name in vectors if STOKES.search(_spelled(name))]:
            raise InputError(f"of S1, S2 and S3, it names only {', '.join(partial)}")
        vectors = {n: a for n, a in vectors.items() if not re.search(OTHER, _spelled(n))}
    if any(map(np.iscomplexobj, vectors.values())):
        vectors = {name: array for name, array in vectors.items() if not is_rising(array)}
    is_field = len(vectors) in (2, 4) and None not in roles(list(vectors))[0][: len(vectors) // 2]
    if is_field and len(columns := _complex_columns(vectors)) == 2:
        return trace_of(np.stack(columns, 1), contents.notes), list(vectors)
    if len(vectors) < 2 or (len(vectors) == 2 and not any(map(np.iscomplexobj, vectors.values()))):
        raise InputError("too few of its columns can be Stokes parameters")
    table = np.stack(list(vectors.values()), 1)
    return trace_of(table, contents.notes, is_chosen), list(vectors)


def _unnamed_times(contents: Contents, used: list[str], values: np.ndarray) -> np.ndarray | None:
    """A first column that rises, and is no part of the trace."""
    rows = [row for name in used for row in rows_of(name, contents.arrays[name]).values()]
    if values.ndim != 2 or len(rows) < 4 or len(rows[0]) != len(values) or not is_rising(rows[0]):
        return None
    lengths = np.linalg.norm(values, axis=1)
    is_part = np.array_equal(rows[0], values[:, 0]) or np.allclose(rows[0], lengths, rtol=0.3)
    return None if is_part else rows[0].real.astype(float)


def _times(
    contents: Contents, used: list[str], values: np.ndarray
) -> tuple[np.ndarray | None, str]:
    """And why they are not in seconds, if they are not."""
    columns = [n for n, a in contents.arrays.items() if a.shape == values.shape[:1]]
    columns = [name for name in columns if is_time(contents, name) and name not in used]
    # A column that rises is better than one that does not, and the time elapsed than the date.
    columns.sort(key=lambda n: (not is_rising(contents.arrays[n]), "elapsed" not in n.lower()))
    name = next((n for n in columns if is_rising(contents.arrays[n]) or "time" in n.lower()), "")
    rates = [rate for _, rate, unit in stated_rates(contents, used[:1]) if unit == "Hz"]
    if name:
        times, unit = contents.arrays[name].real.astype(float), time_unit(contents, name)
        if seconds := seconds_per(unit):
            return times * seconds, ""
        if not unit and not rates and not is_whole(times):
            contents.notes.append(f"{name} has no unit, and is taken in seconds.")
            return times, ""
        reason = f"has times ({name}) in " + (f"the unknown unit {unit!r}" if unit else "no unit")
    elif (unnamed := _unnamed_times(contents, used, values)) is not None:
        times, reason = unnamed, "has times in no unit"
        if np.ptp(np.diff(times)) < 0.01 * np.diff(times).mean() and not rates:
            return None, reason
        contents.notes.append("The first column is taken as the times.")
    elif rates:
        times = np.arange(len(values), dtype=float)
    else:
        return None, "has no times"
    if rates and (step := np.median(np.diff(times))) > 0:
        contents.notes.append(f"The times follow from the stated rate of {rates[0]:g} Hz.")
        return times / (step * rates[0]), ""
    return times, reason


def read_trace(path: Path, names: Sequence[str] = ()) -> Trace:
    contents = read_file(path)
    arrays = named(contents.arrays, names, path) if names else contents.arrays
    contents.arrays = contents.arrays | arrays
    earlier = len(contents.notes)
    try:
        values, used = _find(contents, arrays, bool(names))
    except InputError as error:
        advice = (
            f"{path} does not hold just one trace: {str(error).rstrip('.')}. It holds: "
            f"{inventory(contents.arrays)}. Name its columns, or pick with "
            f"channel.measured.variables=[NAME,...]; a trace is {SHAPES}."
        )
        raise InputError("\n".join([advice, *contents.dropped])) from None
    times, no_duration = _times(contents, used, values)
    guesses = contents.notes[earlier:]
    if len(contents.arrays) > 1:
        guesses.insert(0, f"The trace is read from {', '.join(used)}.")
    notes = [*contents.notes[:earlier], *(f"{path.name}: {note}" for note in guesses)]
    return Trace(values, times, no_duration, notes + contents.dropped)
