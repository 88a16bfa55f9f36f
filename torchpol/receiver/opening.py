"""Opens the eye with no carrier and no format: the filter whose output is least like a Gaussian.

This is the constant-modulus criterion, solved on a whole block by the fixed-point rule of FastICA.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from torchpol.receiver.blocks import mean_power

WEAKEST = 0.01  # of the strongest direction; the others hold no signal
MOST_ROUNDS, TRIAL_ROUNDS, SETTLED = 40, 8, 1e-4
STARTS = np.array([[1, 0], [0, 1], [1, 1], [1, 1j]])


def by_phase(waveform: np.ndarray) -> np.ndarray:
    """The rows of the even samples, then those of the odd ones."""
    return np.concatenate([waveform[:, ::2], waveform[:, 1::2]])


def in_time(taps: np.ndarray) -> np.ndarray:
    """Taps for the rows of `by_phase`, as `(outputs, polarizations, half symbols)`."""
    outputs, rows, count = taps.shape
    return (
        taps.reshape(outputs, 2, rows // 2, count)
        .transpose(0, 2, 3, 1)
        .reshape(outputs, -1, 2 * count)
    )


def kurtosis(symbols: np.ndarray) -> np.ndarray:
    """Of each row: 2 for a Gaussian, and from 1 to 1.4 for QAM."""
    power = abs(symbols) ** 2
    return (power**2).mean(1) / (power.mean(1) ** 2 + 1e-30)


class _Block:
    """Filters are `(count, polarizations, half symbols)`."""

    def __init__(self, waveform: np.ndarray, taps: int) -> None:
        self._shape = (-1, len(waveform), 2 * taps)
        windows = sliding_window_view(waveform, 2 * taps, 1)[:, ::2]
        rows = windows.swapaxes(1, 2).reshape(-1, windows.shape[1])
        powers, axes = linalg.eigh(rows @ rows.conj().T / rows.shape[1])
        kept = powers > WEAKEST * powers[-1]
        self._colouring = axes[:, kept] * powers[kept] ** 0.5
        self._whitening = (axes[:, kept] / powers[kept] ** 0.5).conj().T
        self._white = self._whitening @ rows

    def settled(self, filters: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """The filters, and their outputs' kurtosis."""
        weights = filters.reshape(len(filters), -1).astype(np.complex64) @ self._colouring
        weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-30
        for _ in range(rounds):
            outputs, before = weights @ self._white, weights
            pull = (self._white @ (outputs.conj() * abs(outputs) ** 2).T).T.conj()
            weights = 2 * weights - pull / outputs.shape[1]
            weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-30
            if abs((weights * before.conj()).sum(1)).min() > 1 - SETTLED:
                break
        return (weights @ self._whitening).reshape(self._shape), kurtosis(weights @ self._white)


def _middle(taps: np.ndarray) -> float:
    energy = (abs(taps) ** 2).sum((0, 1)) ** 2
    return float(energy @ np.arange(len(energy)) / (energy.sum() + 1e-30))


def _moved(taps: np.ndarray, middle: float) -> np.ndarray:
    """By whole symbols, so that their energy lies nearest to `middle`."""
    shift, count = 2 * round((middle - _middle(taps)) / 2), taps.shape[2]
    return np.pad(taps, ((0, 0), (0, 0), (count, count)))[..., count - shift :][..., :count]


def opening_filter(waveform: np.ndarray, taps: int) -> np.ndarray:
    """For the rows of `by_phase`: `(polarizations, rows, taps)`, with outputs of unit power."""
    modes, block, centre = len(waveform), _Block(waveform, taps), taps - 1
    states = STARTS if modes == 2 else STARTS[:1, :1]
    starts = np.zeros((2, len(states), modes, 2 * taps), complex)
    starts[0, ..., centre] = starts[1, ..., centre + 1] = states
    tried, scores = block.settled(starts.reshape(-1, modes, 2 * taps), TRIAL_ROUNDS)
    found = block.settled(_moved(tried[scores.argmin()][None], centre), MOST_ROUNDS)[0]
    if modes == 2:
        # A lossless fibre's other output: conjugated, reversed in time, and crossed over.
        other = found[:, ::-1, ::-1].conj() * np.array([[-1], [1]])
        starts = np.concatenate(
            [_moved(each, _middle(found)) for each in (other, np.roll(other, 1, 2))]
        )
        tried, scores = block.settled(starts, TRIAL_ROUNDS)
        other = _moved(tried[scores.argmin()][None], _middle(found))
        found = np.concatenate([found, block.settled(other, MOST_ROUNDS)[0]])
    return found.reshape(modes, modes, taps, 2).transpose(0, 3, 1, 2).reshape(modes, -1, taps)


def modulus_fit(symbols: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How much of each direction, `(count, *symbols.shape)`, evens out the symbols' power."""
    total, flat = np.zeros(len(directions), complex), directions.reshape(len(directions), -1)
    for _ in range(3):
        outputs = symbols.ravel() + total.astype(np.complex64) @ flat
        power, products = abs(outputs) ** 2, 2 * flat * outputs.conj()
        slopes = np.concatenate([products.real, -products.imag, power[None]])
        misses = mean_power(power) / power.mean() - power
        step = np.linalg.lstsq(slopes @ slopes.T, slopes @ misses, rcond=1e-5)[0]
        total += step[: len(flat)] + 1j * step[len(flat) : -1]
    return total


def first_image(symbols: np.ndarray, taps: int) -> np.ndarray:
    """A filter on the conjugate for the transmitter's imbalance and skew, without decisions."""
    lags = np.arange(taps) - taps // 2
    shapes = np.array(
        [lags == 0, np.where(lags, (-1.0) ** lags / np.where(lags, lags, 1), 0)], "f4"
    )
    image = np.zeros((len(symbols), len(symbols), taps), np.complex64)
    for mode, row in enumerate(symbols):
        directions = np.array([np.convolve(row.conj(), shape[::-1], "same") for shape in shapes])
        image[mode, mode] = modulus_fit(row, directions) @ shapes
    return image
