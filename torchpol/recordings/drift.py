"""A measured Stokes trace or Jones sequence as a channel's drift."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from torchpol.core.errors import InputError, check_number
from torchpol.link.spec import MeasuredDrift
from torchpol.recordings.arrays import Arrays, check_finite, inventory, named, read_arrays

STOKES_NAME = re.compile(r"(?<![a-z])(?:s|stokes)[ _]?([123])(?!\d)", re.IGNORECASE)
TIME_NAME = re.compile(r"time|^t(?![a-z])", re.IGNORECASE)
TIME_UNIT = re.compile(r"(?<![a-z:])(ms|[uµμ]s|ns|ps)(?![a-z])")
SECONDS = {"m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
SHAPES = "Stokes vectors (n, 3) or (n, 4), or Jones matrices (n, 2, 2), with n first or last"


def _jones_of_stokes(vectors: np.ndarray) -> np.ndarray:
    """Rotations that take S1 to each vector, with no turn about the vector itself on the way."""
    lengths = np.linalg.norm(vectors, axis=1)
    if not lengths.all():
        raise InputError(f"Stokes vector {np.argmin(lengths)} is zero, and so has no direction.")
    s1, s2, s3 = (vectors / lengths[:, None]).T
    half = np.arctan2(np.hypot(s2, s3), s1) / 2
    states = np.stack([np.cos(half), np.sin(half) * np.exp(1j * np.arctan2(s3, s2))], axis=1)
    slips = np.angle((states[:-1].conj() * states[1:]).sum(1))
    x, y = (states * np.exp(-1j * np.r_[0, slips.cumsum()])[:, None]).T
    return np.array([[x, -y.conj()], [y, x.conj()]]).transpose(2, 0, 1)


def _jones(trace: np.ndarray) -> np.ndarray | None:
    if trace.dtype.kind not in "iufc":
        return None
    if trace.ndim == 3 and (2, 2) in (trace.shape[1:], trace.shape[:2]):
        jones = (trace if trace.shape[1:] == (2, 2) else trace.transpose(2, 0, 1)).astype(complex)
        check_finite(jones.T, "The Jones sequence")
        return jones / (np.sqrt((abs(jones) ** 2).mean() * 2) or 1)
    if trace.ndim == 2 and not np.iscomplexobj(trace) and {3, 4} & set(trace.shape):
        vectors = (trace if trace.shape[1] in (3, 4) else trace.T)[:, -3:].astype(float)
        check_finite(vectors.T, "The Stokes trace")
        return _jones_of_stokes(vectors)
    return None


def _is_rising(array: np.ndarray) -> bool:
    return array.ndim == 1 and not np.iscomplexobj(array) and bool((array[1:] >= array[:-1]).all())


def _pick(arrays: Arrays, names: Sequence[str], path: Path) -> np.ndarray:
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    # Of several sets of S1 to S3, the last: an instrument's raw values have the most digits.
    by_axis = {match[1]: name for name in vectors if (match := STOKES_NAME.search(name))}
    untimed = [n for n in vectors if not TIME_NAME.search(n)]
    whole = [name for name, array in arrays.items() if array.ndim > 1]
    if not names and len(by_axis) == 3:
        names = [by_axis[axis] for axis in "123"]
    elif not names and len(whole) == 1:
        names = whole
    elif not names and not whole:
        names = untimed[1:] if len(untimed) > 3 and _is_rising(vectors[untimed[0]]) else untimed
    chosen = list(named(arrays, names, path).values())
    if len(chosen) == 1:
        return chosen[0]
    if len(chosen) in (3, 4) and len({array.shape for array in chosen}) == 1:
        return np.stack(chosen, axis=-1)
    raise InputError(
        f"{path} does not hold just one trace. It holds: {inventory(arrays)}. Pick with "
        f"channel.measured.variables=[NAME,...]; a trace is {SHAPES}."
    )


def read_trace(path: Path, names: Sequence[str] = ()) -> tuple[np.ndarray, np.ndarray | None]:
    """The trace, and its times in seconds if the file names any."""
    arrays = read_arrays(path)
    trace = _pick(arrays, names, path)
    for name, array in arrays.items():
        if TIME_NAME.search(name) and array.ndim == 1 and len(array) in trace.shape:
            unit = TIME_UNIT.search(name)
            return trace, array * (SECONDS[unit[1][0]] if unit else 1.0)
    return trace, None


def measured_drift(
    trace: ArrayLike | str | PathLike[str], symbols: float, times: ArrayLike | None = None
) -> MeasuredDrift:
    """A trace, played over `symbols` symbols, for `Channel(measured=...)`.

    Args:
        trace: Stokes vectors `(n, 3)` or `(n, 4)`, Jones matrices `(n, 2, 2)`, or a file of either.
        times: of the samples, in any unit; by default the file's, or evenly spaced.

    >>> import torchpol
    >>> drift = torchpol.measured_drift([[1, 0, 0], [0, 1, 0]], symbols=1000)
    >>> channel = torchpol.Channel(measured=drift)
    """
    check_number("the trace's duration in symbols", symbols, 1, 1e18)
    if isinstance(trace, str | PathLike):
        trace, own_times = read_trace(Path(trace))
        times = own_times if times is None else times
    if (jones := _jones(np.asarray(trace))) is None or len(jones) < 2:
        raise InputError(
            f"A trace is {SHAPES}, n from 2; got {np.shape(trace)} {np.asarray(trace).dtype}."
        )
    moments = (
        np.arange(len(jones), dtype=float) if times is None else np.asarray(times, dtype=float)
    )
    if moments.shape != (len(jones),) or not _is_rising(moments) or moments[0] == moments[-1]:
        raise InputError(f"The trace's times must be {len(jones)} numbers that rise.")
    # A coarse clock gives several samples one time; the first of them stands.
    moments, first = np.unique(moments, return_index=True)
    return MeasuredDrift((moments - moments[0]) * (symbols / np.ptp(moments)), jones[first])
