"""A measured Stokes trace or Jones sequence as a channel's drift."""

import logging
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from torchpol.core.errors import InputError, check_number
from torchpol.link.spec import MeasuredDrift
from torchpol.recordings.contents import check_finite, is_rising
from torchpol.recordings.traces import SHAPES, read_trace, trace_of

log = logging.getLogger(__name__)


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


def _jones(trace: np.ndarray) -> np.ndarray:
    if trace.ndim == 2:
        check_finite(trace.T, "The Stokes trace")
        return _jones_of_stokes(trace)
    jones = trace.astype(complex)
    check_finite(jones.T, "The Jones sequence")
    return jones / (np.sqrt((abs(jones) ** 2).mean() * 2) or 1)


def drift_of(trace: np.ndarray, symbols: float, times: ArrayLike | None) -> MeasuredDrift:
    """Of Stokes vectors `(n, 3)` or Jones matrices `(n, 2, 2)`."""
    if len(jones := _jones(trace)) < 2:
        raise InputError(f"A trace is {SHAPES}, n from 2; got {trace.shape}.")
    moments = np.asarray(np.arange(len(jones)) if times is None else times, dtype=float)
    if moments.shape != (len(jones),) or not is_rising(moments):
        raise InputError(f"The trace's times must be {len(jones)} numbers that rise.")
    # A coarse clock gives several samples one time; the first of them stands.
    moments, first = np.unique(moments, return_index=True)
    if repeated := len(jones) - len(moments):
        log.warning(f"{repeated:,} samples of the trace repeat an earlier time, and are left out.")
    return MeasuredDrift((moments - moments[0]) * (symbols / np.ptp(moments)), jones[first])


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
        values, own_times, _, notes = read_trace(Path(trace))
        times = own_times if times is None else times
    else:
        try:
            values = trace_of(np.asarray(trace), notes := [])
        except InputError as error:
            raise InputError(f"A trace is {SHAPES}. Here, {str(error).rstrip('.')}.") from None
    for note in notes:
        log.warning(note)
    return drift_of(values, symbols, times)
