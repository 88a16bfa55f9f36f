"""Least squares on a block of symbols, such that no symbol is served by a fit that saw it."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

FOLDS = 8
RIDGE = 1e-4  # of the mean power; an oversampled signal leaves some taps undetermined
MEMORIES = 2.0 ** np.arange(-1, 11, 0.5)  # in cells, among which a smoother chooses


def phasor(angles: np.ndarray) -> np.ndarray:
    """exp(j·angles) in single precision, several times faster than np.exp."""
    angles = angles.astype(np.float32, copy=False)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def mean_power(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real) / values.size


def in_cells(rows: np.ndarray, cell: int) -> np.ndarray:
    """A view `(cells, rows, cell)`, for a matrix product in each cell."""
    return rows.reshape(len(rows), -1, cell).swapaxes(0, 1)


def cellwise(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each of the matrices times its own stretch of the rows."""
    cell = rows.shape[1] // len(matrices)
    result = np.empty((matrices.shape[1], rows.shape[1]), np.complex64)
    np.matmul(matrices, in_cells(rows, cell), out=in_cells(result, cell))
    return result


class Regressors:
    """Rows that a filter acts on, as overlapping transforms that are dealt into `FOLDS` folds.

    A filter is `(FOLDS, outputs, rows, taps)`, one for each fold. Its output at k is the sum over
    l of tap l times the row at k + l - taps // 2.
    """

    def __init__(self, rows: np.ndarray, taps: int) -> None:
        self._taps, self._length = taps, rows.shape[1]
        self._size = 2 ** (4 * taps + 128).bit_length()
        count = FOLDS * -(-self._length // (FOLDS * (self._size - taps)))
        self._hop = -(-self._length // count)
        padded = np.zeros((len(rows), (count - 1) * self._hop + self._size), np.complex64)
        padded[:, taps // 2 :][:, : self._length] = rows
        pieces = sliding_window_view(padded, self._size, 1)[:, :: self._hop]
        self._spectra = fft.fft(pieces).reshape(len(rows), -1, FOLDS, self._size)

    def filtered(self, filters: np.ndarray) -> np.ndarray:
        """The filters may be one tap longer than `taps`."""
        responses = fft.ifft(filters.transpose(2, 1, 0, 3), self._size, norm="forward")[:, :, None]
        total = responses[0] * self._spectra[0]
        for response, spectrum in zip(responses[1:], self._spectra[1:], strict=True):
            total += response * spectrum
        pieces = fft.ifft(total, overwrite_x=True)[..., : self._hop]
        return pieces.reshape(len(total), -1)[:, : self._length]

    def inverse_gram(self) -> np.ndarray:
        """Roughly: it sets the pace of a fit, and not where that ends."""
        by_bin = np.ascontiguousarray(self._spectra.reshape(len(self._spectra), -1, self._size).T)
        lags = fft.ifft(by_bin.swapaxes(1, 2) @ by_bin.conj(), axis=0)
        places = np.arange(self._taps)
        gram = lags[places[:, None] - places].transpose(2, 0, 3, 1)
        gram = gram.reshape(len(self._spectra) * self._taps, -1) * (self._hop / self._size)
        gram += np.eye(len(gram), dtype="f4") * (RIDGE * gram.diagonal().real.mean() + 1e-20)
        return linalg.inv(gram, overwrite_a=True, check_finite=False)

    def refitted(
        self, filters: np.ndarray, errors: np.ndarray, inverse_gram: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Each fold's filter as the other folds want it, and the error's energy that this saves."""
        padded = np.zeros((len(errors), self._spectra[0].size // self._size * self._hop), "c8")
        padded[:, : self._length] = errors
        spectra = fft.fft(padded.reshape(len(errors), -1, FOLDS, self._hop), self._size).conj()
        products = np.stack([(spectra * row).sum(1) for row in self._spectra], 1)
        slopes = fft.ifft(products, overwrite_x=True)[..., : self._taps].conj()
        slopes = slopes.transpose(2, 0, 1, 3).reshape(FOLDS * len(errors), -1)
        steps = (slopes @ inverse_gram).reshape(filters.shape)
        wanted = filters + FOLDS * steps
        saved = np.vdot(slopes.reshape(filters.shape).sum(0), steps.sum(0)).real
        return (wanted.sum(0) - wanted) / (FOLDS - 1), float(saved)


def for_all_folds(taps: np.ndarray) -> np.ndarray:
    return np.repeat(taps[None], FOLDS, 0).astype(np.complex64)


@lru_cache(8)
def _responses(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of two-sided exponential means without their middle; their squares; their misses'."""
    kept = np.exp(-1 / MEMORIES[count / 2 > MEMORIES])[:, None]
    whole = (1 - kept**2) / (1 - 2 * kept * np.cos(np.pi * np.arange(count) / count) + kept**2)
    responses = (whole - 1) * (1 - kept) / (2 * kept)
    return responses.astype("f4"), (responses**2).astype("f4"), ((1 - responses) ** 2).astype("f4")


def followed(walks: np.ndarray) -> np.ndarray:
    """Each value of each row from its neighbours, with the memory that predicts that row best."""
    responses, _, misses = _responses(walks.shape[1])
    spectra = fft.dct(walks, norm="ortho")
    return fft.idct(spectra * responses[(spectra**2 @ misses.T).argmin(1)], norm="ortho")


def shrunk(series: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """The same for rows that may hardly move, and so are also drawn towards their mean.

    Rows that the matrix `alike` joins share their memory.
    """
    count = series.shape[1]
    (responses, squares, _), spectra = _responses(count), fft.dct(series, norm="ortho")
    power = spectra**2
    power[:, 0] = 0
    cross, square = alike @ (power @ responses.T), alike @ (power @ squares.T)
    gains = (cross / (square + 1e-30)).clip(0, 1)
    best = (gains * (2 * cross - gains * square)).argmax(1)
    gain = np.take_along_axis(gains, best[:, None], 1)
    response = gain * responses[best] - (1 - gain) / (count - 1)
    response[:, 0] = 1
    return fft.idct(spectra * response, norm="ortho")
