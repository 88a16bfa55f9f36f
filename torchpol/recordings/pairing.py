"""Decides which channel is which polarization and axis: by names and shapes, and last by order."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings.contents import Arrays, inventory, is_rising, rows_of
from torchpol.recordings.units import BRACKETED, words

POLARIZATION = r"x|y|h|v|te|tm|hor(?:izontal)?|ver(?:tical)?"
AXIS = r"i|q|r|re|im|real|imag(?:inary)?|inphase|quad(?:rature)?"
ROLE = re.compile(rf"(?:pol|e)?({POLARIZATION})?(?:pol)?({AXIS})?({POLARIZATION})?")
POLAR = re.compile(r"abs|mag(nitude)?|phase|angle|arg")


class Role(NamedTuple):
    polarization: int | None  # 0 for X and 1 for Y
    axis: int | None  # 0 for I and 1 for Q
    rest: tuple[str, ...]  # the other words that set its name apart


class Pairing(NamedTuple):
    channels: Arrays  # X and Y; or XI, XQ, YI and YQ; or the first half of either
    is_by_order: bool


def _distinct_words(names: Sequence[str]) -> list[list[str]]:
    split = [words(re.sub(r"(?i)in[-_ ]phase", "inphase", name)) for name in names]
    shared = reduce(Counter.__and__, map(Counter, split))
    return [list((Counter(each) - shared).elements()) for each in split]


def _shared_length(texts: Sequence[str]) -> int:
    columns = zip(*texts, strict=False)
    return len(list(itertools.takewhile(lambda letters: len(set(letters)) == 1, columns)))


def _differing_letters(names: Sequence[str]) -> list[list[str]]:
    """For names that run together, such as sigxi and sigxq."""
    start = _shared_length(names)
    end = _shared_length([name[start:][::-1] for name in names])
    return [words(name[start : len(name) - end]) for name in names]


def _roles_of(split: list[list[str]]) -> list[Role]:
    matches = [[ROLE.fullmatch(word) for word in each] for each in split]
    axes = [next((m[2] for m in each if m and m[2]), "") for each in matches]
    # Beside r, an i is the imaginary part; beside q, it is in phase.
    second = ("q", "i") if any(axis.startswith("r") for axis in axes) else ("q", "im")
    roles = []
    for own, found, axis in zip(split, matches, axes, strict=True):
        letter = next((m[1] or m[3] for m in found if m and (m[1] or m[3])), "")
        roles.append(
            Role(
                int(letter.startswith(("y", "v", "tm"))) if letter else None,
                int(axis.startswith(second)) if axis else None,
                tuple(word for word, match in zip(own, found, strict=True) if not match),
            )
        )
    return roles


def roles(names: Sequence[str]) -> list[Role]:
    """A polarization or an axis counts only if every name has one."""
    names = [BRACKETED.sub(lambda m: "" if m[1] in ("V", "mV") else m[0], name) for name in names]
    readings = []
    for split in (_distinct_words(names), _differing_letters(names)):
        found = _roles_of(split)
        if any(role.polarization is None for role in found):
            found = [role._replace(polarization=None) for role in found]
        if any(role.axis is None for role in found):
            found = [role._replace(axis=None) for role in found]
        if found[0][:2] == (None, None):
            found = [Role(None, None, tuple(each)) for each in split]
        readings.append(found)
    return min(readings, key=lambda found: found[0][:2].count(None))


def _naturally(role: Role) -> list[str]:
    return [word.zfill(12) for word in role.rest]


def _are_counted(found: list[Role]) -> bool:
    """As ch1 and ch2, or A and B, are."""
    return all(r.rest and all(w.isdigit() or len(w) == 1 for w in r.rest) for r in found)


def names_a_channel(name: str) -> bool:
    """Both its polarization and its axis, as XI and ch1_re_y do."""
    return None not in _roles_of([words(name)])[0][:2]


def are_partners(first: str, second: str) -> bool:
    found = roles([first, second])
    return _are_counted(found) or any({role[kind] for role in found} == {0, 1} for kind in (0, 1))


def _order_of_vectors(names: list[str], is_complex: bool) -> tuple[list[str], bool] | None:
    """The names in order, and whether that is in part a guess; None if they tell nothing."""
    found = roles(names)
    has_polarization, has_axis = (each is not None for each in found[0][:2])
    if any(POLAR.fullmatch(word) for role in found for word in role.rest):
        raise InputError("by their names they are a magnitude and a phase, and not I and Q")
    if not has_polarization and not has_axis and not _are_counted(found):
        return None
    ranked = sorted(zip(found, names, strict=True), key=lambda pair: _naturally(pair[0]))
    if is_complex and has_axis and not has_polarization:
        raise InputError("by their names they are I and Q, but they are complex")
    if not is_complex and len(names) == 2 and has_polarization:
        raise InputError("by their names they are two polarizations, each without its other axis")
    if has_polarization or has_axis:
        kind = 0 if has_polarization else 1
        halves = [[pair for pair in ranked if pair[0][kind] == side] for side in (0, 1)]
        are_places_shared = (
            has_polarization and has_axis and len({r[:2] for r in found}) < len(names)
        )
        if len(halves[0]) != len(halves[1]) or are_places_shared:
            raise InputError("their names do not give each polarization one I and one Q")
        if has_polarization:
            ranked = [p for half in halves for p in sorted(half, key=lambda p: p[0].axis or 0)]
        else:
            ranked = [pair for both in zip(*halves, strict=True) for pair in both]
    is_told = has_polarization if is_complex else has_axis
    return [name for _, name in ranked], not is_told


def _channels(name: str, array: np.ndarray) -> Arrays:
    """Without a matrix's column of times."""
    if array.ndim == 3 and array.shape[::2] == (2, 2) and not np.iscomplexobj(array):
        return rows_of(f"{name}.1", array[0]) | rows_of(f"{name}.2", array[1])
    rows = rows_of(name, array)
    if any(row.ndim != 1 for row in rows.values()):
        raise InputError(f"{name} has the shape {array.shape}")
    return {key: row for key, row in rows.items() if len(rows) not in (3, 5) or not is_rising(row)}


def _order_of_matrices(parts: dict[str, Arrays]) -> list[str] | None:
    """Two real matrices are I and Q of both polarizations, or X and Y with both axes."""
    found = roles(list(parts))
    for kind in (0, 1):
        if {role[kind] for role in found} == {0, 1}:
            first, second = list(parts.values())[:: -1 if found[0][kind] else 1]
            if kind == 0:
                return [*first, *second]
            return [name for both in zip(first, second, strict=True) for name in both]
    return None


def check_alike(channels: Arrays) -> None:
    """Symbols that were sent take few values, and so are no partner of noisy samples."""
    counts = {name: len(np.unique(row[-4096:])) for name, row in channels.items()}
    few, many = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
    if 1 < counts[few] <= 256 and counts[many] > max(
        8 * counts[few], 0.9 * min(len(channels[many]), 4096)
    ):
        raise InputError(
            f"{few} takes only {counts[few]} values, as sent symbols do, and {many} does not"
        )


def pair(arrays: Arrays, is_ordered: bool, is_chosen: bool = False) -> Pairing:
    """Raises the reason why these arrays are not one signal, as a clause.

    Args:
        is_ordered: their order means something, as that of a table's columns does.
        is_chosen: the user gave that order, which stands unless it would mix up a matrix.
    """
    parts = {name: _channels(name, array) for name, array in arrays.items()}
    channels = {name: row for rows in parts.values() for name, row in rows.items()}
    names, kinds = list(channels), {np.iscomplexobj(row) for row in channels.values()}
    if len({len(row) for row in channels.values()}) > 1:
        raise InputError(f"their lengths differ ({inventory(arrays)})")
    if len(kinds) > 1:
        raise InputError("some are real and some complex")
    is_complex = kinds == {True}
    if len(names) not in ((1, 2) if is_complex else (2, 4)):
        raise InputError(
            f"{len(names)} {'complex' if is_complex else 'real'} channel(s) make no signal"
        )
    order, is_by_order = names, not is_complex or len(parts) > 1
    if len(parts) == 2 and [len(rows) for rows in parts.values()] == [2, 2]:
        if told := _order_of_matrices(parts):
            order, is_by_order = told, False
        elif not is_chosen:
            raise InputError("their names do not tell whether they are I and Q, or X and Y")
    elif is_chosen:
        is_by_order = False
    elif len(parts) == len(names) > 1:
        if ordered := _order_of_vectors(names, is_complex):
            order, is_by_order = ordered
        elif not is_ordered:
            raise InputError("their names do not tell that they belong together")
    elif len(parts) > 1:
        raise InputError("their shapes differ")
    return Pairing({name: channels[name] for name in order}, is_by_order)


def contrary_order(channels: Arrays) -> list[str] | None:
    """The order that the names tell, if that is another."""
    names, is_complex = list(channels), any(map(np.iscomplexobj, channels.values()))
    try:
        ordered = len(names) > 1 and _order_of_vectors(names, is_complex)
    except InputError:
        return None
    return ordered[0] if ordered and not ordered[1] and ordered[0] != names else None
