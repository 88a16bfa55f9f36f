"""Brings received samples to unit power, and sent symbols onto their constellation."""

import itertools

import numpy as np
import torch
from scipy import signal

from torchpol.api.tracking import track
from torchpol.core.constellation import Constellation
from torchpol.core.errors import InputError
from torchpol.core.format import MODULATIONS

ON_GRID_SHARE = 0.6  # the rest may be pilots of another format, or padding
BEYOND_SHARE = 0.07  # more than this on the same grid are a larger format, and no pilots
FIT_SYMBOLS = 8192
STEADY_SYMBOLS = 64  # over which the channel is taken as constant
MOST_BLOCKS = 2000
PROBE_SYMBOLS = 2**15


def _peak(values: np.ndarray) -> float:
    return max(float(abs(row).max()) for row in values)


def _power(values: np.ndarray) -> float:
    return float(np.mean([(abs(row) ** 2).mean(dtype=float) for row in values]))


def normalized(values: np.ndarray) -> np.ndarray:
    """Unit mean power, with one factor for both polarizations, and without a converter's offset.

    The offset is taken to be the mean. A short pattern has a mean of its own: see `recentred`.
    """
    values = values / _peak(values)
    mean = values.mean(1, keepdims=True, dtype=complex)
    values -= mean
    is_chance = abs(mean) <= 6 * (_power(values) / values.shape[1]) ** 0.5
    values += mean * is_chance
    values /= _power(values) ** 0.5
    return values


def _unexplained_offset(received: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """The constant that no channel makes of `symbols`; zero where it could be chance."""
    count = received.shape[1] // STEADY_SYMBOLS
    starts = np.arange(0, count, count // MOST_BLOCKS + 1) * STEADY_SYMBOLS
    index = starts[:, None] + np.arange(STEADY_SYMBOLS)
    index = index[np.isfinite(symbols[:, index]).all((0, 2))]
    if len(index) < 8:
        return np.zeros(len(received))
    known = symbols[:, index].transpose(1, 0, 2).astype(complex)
    # The part of a constant that is orthogonal to a block's symbols.
    probe = 1 - (np.linalg.pinv(known) @ known.sum(2, keepdims=True))[..., 0]
    offsets = (received[:, index] * probe).sum(2) / max(probe.sum(1).real.mean(), 1)
    offset = offsets.mean(1)
    return offset * (abs(offset) > 4 * offsets.std(1) / len(index) ** 0.5)


def _repeats(received: np.ndarray) -> bool:
    power = (abs(received) ** 2).sum(0)
    power -= power.mean()
    likeness = signal.correlate(power, power, method="fft")[len(power) - 1 :]
    return len(power) > 1000 and bool(likeness[16:].max() > 0.3 * likeness[0])


def recentred(received: np.ndarray, sent: np.ndarray | None, modulation: str) -> np.ndarray:
    """Corrects the offset of normalized symbols, by the aligned sent ones or by decisions.

    A pattern that repeats keeps its mean however long the record is, and that mean is signal.
    """
    start = received[:, :PROBE_SYMBOLS]
    if sent is not None:
        offset = _unexplained_offset(received, sent)
    elif len(received) == 2 and _repeats(start):
        decisions = track(torch.from_numpy(start), "sw_kabsch", modulation=modulation).decisions
        settled = slice(start.shape[1] // 2, None)
        offset = _unexplained_offset(start[:, settled], decisions.numpy()[:, settled])
    else:
        return received
    if offset.any():
        received = received - offset[:, None].astype(received.dtype)
        received /= _power(received) ** 0.5
    return received


def _points(modulation: str) -> np.ndarray:
    return Constellation(modulation).all_points(torch.zeros(0, dtype=torch.complex128)).numpy()


def _axis_levels(points: np.ndarray) -> int:
    return len(np.unique(abs(np.r_[points.real, points.imag]).round(6)))


def _share_on(points: np.ndarray, symbols: np.ndarray, counts: np.ndarray, is_named: bool) -> float:
    """Zero if they use a part of the points only, as 32-QAM does of a 256-QAM grid."""
    distances = abs(symbols[:, None] - points)
    spacing = abs(points[1:] - points[0]).min()
    is_on, steps = distances.min(1) < spacing / 10, (symbols - points[0]) / spacing
    if counts[~is_on & (abs(steps - steps.round()) < 0.1)].sum() > BEYOND_SHARE * counts.sum():
        return 0
    used, total = points[np.unique(distances.argmin(1)[is_on])], counts[is_on].sum()
    # A shaped or a short pattern may leave out some points of a large format.
    fewest = len(points) if len(points) <= 32 else len(points) // 2 + 1
    is_sparse = not is_named and total >= 16 * len(points) and len(used) < fewest
    return 0 if is_sparse or _axis_levels(used) < _axis_levels(points) else total / counts.sum()


def on_constellation(sent: np.ndarray, modulation: str | None) -> tuple[np.ndarray, str]:
    """The sent symbols at the constellation's scale, and their format."""
    sample = sent.ravel()
    if len(sample) > FIT_SYMBOLS:
        sample = np.random.default_rng(0).choice(sample, FIT_SYMBOLS, replace=False)
    peak = _peak(sent) or 1
    symbols, counts = np.unique((sample.astype(complex) / peak).round(6), return_counts=True)
    formats = {name: _points(name) for name in ([modulation] if modulation else MODULATIONS)}
    best = (ON_GRID_SHARE, 0j, "")
    # QPSK is also written on the axes. Pilots may lie beyond the outermost level.
    for turn, quantile in itertools.product((1, (1 + 1j) / 2**0.5), (0.99, 1, 0.9)):
        turned = np.repeat(symbols * turn, counts)
        outermost = np.quantile(abs(np.r_[turned.real, turned.imag]), quantile, method="higher")
        for name, points in formats.items():
            if outermost and best[0] < 1:
                factor = turn * points.real.max() / outermost
                share = _share_on(points, symbols * factor, counts, bool(modulation))
                best = max(best, (share, factor, name), key=lambda fit: fit[0])
    if not best[2]:
        raise InputError(
            f"The sent symbols are not the points of {', '.join(formats)}, at any scale: a sample "
            f"of {len(sample):,} takes {len(symbols):,} values. Give --sent none to go on without."
        )
    return sent * complex(best[1] / peak), best[2]
