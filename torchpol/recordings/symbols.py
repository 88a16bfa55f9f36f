"""Finds the received samples and the sent symbols among the arrays of files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpol.core.errors import InputError
from torchpol.recordings import instrument
from torchpol.recordings.arrays import RawLayout, read_files
from torchpol.recordings.contents import Arrays, Contents, check_finite, inventory, is_rising, named
from torchpol.recordings.pairing import (
    Pairing,
    are_partners,
    check_alike,
    contrary_order,
    names_a_channel,
    pair,
)
from torchpol.recordings.units import is_time

MIN_SAMPLES, MAX_SAMPLES = 64, 100_000_000
AT_ONCE = 2**18
RECEIVED = re.compile(r"(?<![a-z])(rx|received?|recv)|(rx|received?)(?![a-z])", re.IGNORECASE)
SENT = re.compile(
    r"(?<![a-z])(tx|sent|transmit(ted)?|ref(erence)?)|(tx|(?<!pre)sent)(?![a-z])", re.IGNORECASE
)
NO_SYMBOLS = re.compile(r"bits?(?![a-z])|clk|clock", re.IGNORECASE)
SHAPES = (
    "(2, K) or (K, 2) complex, two complex vectors, or four real ones as XI, XQ, YI, YQ; or half "
    "of that, for one polarization"
)


class Symbols(NamedTuple):
    values: np.ndarray  # (1 or 2, K), complex64
    source: str
    channels: list[str]


def _could_be_signal(contents: Contents, name: str) -> bool:
    """Not a setting, and not an index or a time axis, even one with a fault."""
    array = contents.arrays[name]
    if array.size < 16 or is_rising(array):
        return False
    start = array[:1000].real
    return not (
        array.ndim == 1 and is_time(contents, name) and (start[1:] > start[:-1]).mean() > 0.9
    )


def _assembled(channels: list[np.ndarray], scalings: list[instrument.Scaling]) -> np.ndarray:
    is_complex, length = np.iscomplexobj(channels[0]), len(channels[0])
    values = np.empty((len(channels) // (1 if is_complex else 2), length), np.complex64)
    targets = list(values) if is_complex else [part for v in values for part in (v.real, v.imag)]
    for start in range(0, length, AT_ONCE):
        span = slice(start, start + AT_ONCE)
        for target, channel, (gain, zero) in zip(targets, channels, scalings, strict=True):
            with np.errstate(all="ignore"):  # what overflows is reported as infinite
                target[span] = channel[span] * gain + zero * (1 + 1j if is_complex else 1)
    return values


class Recording:
    """`contents.notes` and `contents.dropped` grow with each signal that is picked."""

    def __init__(self, *paths: Path, raw: RawLayout | None = None) -> None:
        self.contents, self._used = read_files(paths, raw), set[str]()
        self.name = str(paths[0]) if len(paths) == 1 else f"the set of {len(paths)} files"
        self._are_several = len(paths) > 1
        self._candidates = {
            n: a for n, a in self.contents.arrays.items() if _could_be_signal(self.contents, n)
        }

    def _matching(self, pattern: re.Pattern[str]) -> Arrays:
        """With its partner: beside an Ry, an Rx is a polarization."""
        own = [name for name in self._candidates if pattern.search(name)]
        own += [re.sub(r"(?i)(?<=[rt])x", y, name) for name in own for y in "yY"]
        return {name: array for name, array in self._candidates.items() if name in own}

    def _called_sent(self) -> Arrays:
        arrays = {n: a for n, a in self._matching(SENT).items() if not NO_SYMBOLS.search(n)}
        return {name: array for name, array in arrays.items() if "sym" in name.lower()} or arrays

    def _guess(self, arrays: Arrays) -> tuple[Pairing, Arrays]:
        """Failing all of them, those that make the only signal."""
        is_ordered = self.contents.is_table or self._are_several
        try:
            pairing = pair(arrays, is_ordered)
            if len(arrays) > 1:
                check_alike(pairing.channels)
            return pairing, arrays
        except InputError as error:
            longest = max(max(array.shape, default=0) for array in arrays.values())
            long = {n: a for n, a in arrays.items() if 8 * max(a.shape, default=0) > longest}
            whole = {n: a for n, a in long.items() if a.ndim > 1}
            complex_ones = {n: a for n, a in long.items() if np.iscomplexobj(a)}
            told = {name: array for name, array in long.items() if names_a_channel(name)}
            if len(told) == 4 < len(long) and not whole and not complex_ones:
                return self._guess(told)
            for part in (long, complex_ones, whole):
                rest = [array for name, array in long.items() if name not in part]
                has_rival = len(rest) > 1 or any(a.ndim > 1 or np.iscomplexobj(a) for a in rest)
                has_rival |= len(part) == 1 and any(
                    part[name].ndim == 1 and are_partners(name, other)
                    for name in part
                    for other in arrays.keys() - part.keys()
                )
                if 0 < len(part) < len(arrays) and not has_rival:
                    return self._guess(part)
            raise InputError(f"Of {', '.join(list(arrays)[:12])}: {error}") from None

    def _read(self, pairing: Pairing, arrays: Arrays, fewest: int, is_sent: bool) -> Symbols:
        channels, notes = pairing.channels, self.contents.notes
        source = ", ".join(channels if set(channels) == set(arrays) else arrays)
        subject, first = f"{self.name} ({source})", next(iter(channels.values()))
        if len(first) < fewest:
            raise InputError(f"{subject} has {len(first)} samples; at least {fewest} are needed.")
        if len(first) > MAX_SAMPLES:
            raise InputError(f"{subject} has {len(first):,} samples; the limit is {MAX_SAMPLES:,}.")
        scalings, scale_notes = [instrument.Scaling()] * len(channels), list[str]()
        if not is_sent:
            scalings, scale_notes = instrument.scalings(self.contents, channels)
        values = _assembled(list(channels.values()), scalings)
        check_finite(values, subject)
        for name, channel in channels.items() if fewest == MIN_SAMPLES else ():
            if (channel == channel[0]).all():
                raise InputError(f"{self.name}: {name} is constant, so it holds no signal.")
        if not values.any():
            raise InputError(f"{subject} is zero, or too small for 32-bit floats.")
        if pairing.is_by_order:
            places = ["X", "Y"] if np.iscomplexobj(first) else ["XI", "XQ", "YI", "YQ"]
            taken = ", ".join(places[: len(channels)])
            notes.append(f"By their order, {', '.join(channels)} are taken as {taken}.")
        notes += scale_notes
        self._used |= {*arrays, *(name.rpartition(".")[0] for name in channels)}
        return Symbols(values, source, list(channels))

    def _guessable(self, is_sent: bool) -> Arrays:
        """All but those that are called the other signal, unless there are no more."""
        other = self._matching(RECEIVED if is_sent else SENT)
        rest = {name: array for name, array in self._candidates.items() if name not in other}
        return rest or self._candidates or self.contents.arrays

    def pick(
        self, names: Sequence[str], option: str, is_sent: bool = False, fewest: int = MIN_SAMPLES
    ) -> Symbols:
        """By `names`; failing that by what the arrays are called, or as the only signal."""
        if names:
            return self._pick_named(names, option, is_sent, fewest)
        reasons = []
        for arrays in filter(
            None,
            [
                self._called_sent() if is_sent else self._matching(RECEIVED),
                self._guessable(is_sent),
            ],
        ):
            try:
                found = self._guess(arrays)
            except InputError as error:
                reasons.append(error)
                if any(a.ndim > 1 or np.iscomplexobj(a) for a in arrays.values()):
                    break
            else:
                return self._read(*found, fewest, is_sent)
        advice = f"Pick with {option} NAME..." if option else "Save it in a file of its own"
        raise InputError(
            f"{self.name} does not hold just one signal. {reasons[0]}. It holds: "
            f"{inventory(self.contents.arrays)}. {advice}; a signal is {SHAPES}."
        )

    def _pick_named(self, names: Sequence[str], option: str, is_sent: bool, fewest: int) -> Symbols:
        arrays = named(self.contents.arrays, names, self.name)
        is_chosen = list(arrays) == list(names)
        if not is_chosen:  # a group, which may hold its times too
            arrays = {name: a for name, a in arrays.items() if name in self._candidates} or arrays
        try:
            pairing = pair(arrays, is_ordered=True, is_chosen=is_chosen)
        except InputError as error:
            raise InputError(
                f"{option} names {inventory(arrays)}: {error}. A signal is {SHAPES}."
            ) from None
        if set(pairing.channels) == set(names) and (told := contrary_order(pairing.channels)):
            self.contents.dropped.append(
                f"{option} is followed in the order given, though the names say {' '.join(told)}."
            )
        return self._read(pairing, arrays, fewest, is_sent)

    def sent_beside(self) -> Symbols | None:
        """The transmitted symbols, if the file plainly holds them too."""
        arrays = {n: a for n, a in self._called_sent().items() if n not in self._used}
        try:
            return self._read(*self._guess(arrays), MIN_SAMPLES, is_sent=True) if arrays else None
        except InputError as error:
            self._used |= set(arrays)
            self.contents.dropped.append(
                f"The sent symbols are not used. {str(error).rstrip('.')}. Pick with --sent NAME..."
            )
            return None

    def unused(self) -> Arrays:
        return {name: array for name, array in self._candidates.items() if name not in self._used}
