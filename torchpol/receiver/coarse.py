"""The SOP and the carrier without decisions, well enough for decisions to take over."""

from functools import lru_cache

import numpy as np
import torch
from scipy import fft, ndimage

from torchpol.core.constellation import Constellation
from torchpol.receiver.blocks import in_cells, phasor
from torchpol.receiver.grid import occupancy

CELL = 16  # symbols that share a matrix
STOKES_CELL = 64
STOKES_WIDTHS = (1.5, 4, 12, 40, 1e4)  # in its cells
PHASES, PIXELS, FIELD = 32, 96, 1.8  # of the table of likelihoods, which spans ±FIELD
# The noise that a table assumes on each axis, in spacings. Where an I/Q image smears the points, a
# sharp table would find false phases.
SHARP, BLURRED, SMEARED = 0.27, 0.5, 0.33
PHASE_WIDTHS = (3, 5, 9, 17, 33)  # in cells
SLIP_MARGIN = 0.02  # of a symbol's log likelihood, given up for a longer and safer window


@lru_cache(4)
def _stokes_kernels(count: int) -> np.ndarray:
    distances = np.arange(count)[:, None] - np.arange(count)
    widths = np.array(STOKES_WIDTHS)[:, None, None]
    return np.exp(-0.5 * np.minimum((distances / widths) ** 2, 60)).astype(np.float32)


def _thinnest_axes(covariances: np.ndarray) -> np.ndarray:
    """By powers of a matrix in which the two wide axes, which are alike, nearly vanish."""
    traces = np.trace(covariances, axis1=-2, axis2=-1)[..., None, None]
    matrices = 3 * (np.eye(3, dtype="f4") / 2.3 - covariances / (traces + 1e-30))
    for _ in range(3):
        matrices = matrices @ matrices
    longest = matrices.diagonal(0, -2, -1).argmax(-1)[..., None, None]
    axes = np.take_along_axis(matrices, longest, -2)[..., 0, :]
    return axes / (np.linalg.norm(axes, axis=-1, keepdims=True) + 1e-30)


def separating_rotations(symbols: np.ndarray) -> np.ndarray:
    """For each cell. In Stokes space, two QAM signals form a lens whose thin axis is their SOP."""
    count = symbols.shape[1] // CELL
    if len(symbols) == 1:
        return np.ones((count, 1, 1), np.complex64)
    powers, cross = abs(symbols) ** 2, 2 * symbols[0].conj() * symbols[1]
    vectors = in_cells(np.stack([powers[0] - powers[1], cross.real, cross.imag]), STOKES_CELL)
    own = vectors @ vectors.swapaxes(1, 2).copy()
    near = (_stokes_kernels(len(own)) @ own.reshape(-1, 9)).reshape(-1, *own.shape)
    tried = _thinnest_axes(near[:, ::2] - own[::2])
    axes = _thinnest_axes(near[np.einsum("wci,cij,wcj->w", tried, own[::2], tried).argmin()])
    axes[1:] *= np.cumprod(np.where((axes[1:] * axes[:-1]).sum(1) < 0, -1, 1))[:, None]
    places = (np.arange(count) + 0.5) * (CELL / STOKES_CELL) - 0.5
    s1, s2, s3 = (np.interp(places, np.arange(len(axes)), each) for each in axes.T)
    size = np.sqrt(s1**2 + s2**2 + s3**2) + 1e-30
    jones = np.where(s1 > 0, [size + s1, s2 + 1j * s3], [s2 - 1j * s3, size - s1])
    jones /= np.sqrt(2 * size * (size + abs(s1)))
    # The vector's own phase is free, and is kept from jumping.
    jones[:, 1:] *= phasor(np.angle((jones[:, :-1] * jones[:, 1:].conj()).sum(0)).cumsum())
    x, y = jones
    return np.stack([x.conj(), y.conj(), -y, x], 1).reshape(-1, 2, 2).astype(np.complex64)


def log_density(modulation: str, axis: np.ndarray, deviation: float) -> np.ndarray:
    """Of the noisy constellation, on the square grid that `axis` spans."""
    distances = (axis[:, None] - Constellation(modulation).amplitudes) / deviation
    bells = np.exp(-0.5 * distances**2) / deviation
    return np.log(bells @ occupancy(modulation) @ bells.T / (2 * np.pi) + 1e-4)


@lru_cache
def _likelihoods(modulation: str, blur: float) -> torch.Tensor:
    """For each pixel of the plane, when it is turned by each of the test phases."""
    fine, deviation = 512, blur * Constellation(modulation).spacing
    image = log_density(modulation, pixel_centres(fine), deviation).astype(np.float32)
    axis = pixel_centres(PIXELS)
    plane = (axis[:, None] + 1j * axis).astype(np.complex64).reshape(-1, 1)
    turned = plane * phasor(np.arange(PHASES) * (np.pi / 2 / PHASES))
    return torch.from_numpy(image.ravel()[pixels_of(turned, fine)])


def pixel_centres(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) * (2 * FIELD / count) - FIELD


def pixels_of(symbols: np.ndarray, count: int) -> np.ndarray:
    parts = np.ascontiguousarray(symbols).view(np.float32) * (count / 2 / FIELD) + count / 2
    places = parts.clip(0, count - 1, out=parts).astype(np.int32)
    return places[..., ::2] * count + places[..., 1::2]


def phase_scores(symbols: np.ndarray, modulation: str, blur: float) -> np.ndarray:
    """The log likelihood of each test phase, `(rows, cells, PHASES)`: a blind phase search."""
    pixels = torch.from_numpy(pixels_of(symbols, PIXELS).reshape(-1, CELL))
    sums = torch.nn.functional.embedding_bag(pixels, _likelihoods(modulation, blur), mode="sum")
    return sums.numpy().reshape(len(symbols), -1, PHASES)


def _triangle(values: np.ndarray, width: int) -> np.ndarray:
    for _ in range(2):
        values = ndimage.uniform_filter1d(values, width, 1, mode="constant")
    return values


def phase_width(scores: np.ndarray) -> int:
    """The longest window that predicts a cell from the others nearly as well as any."""
    fits = []
    for width in PHASE_WIDTHS:
        best = (_triangle(scores, width) - scores / width).argmax(2)
        fits.append(np.take_along_axis(scores, best[..., None], 2).mean() / CELL)
    return PHASE_WIDTHS[np.flatnonzero(np.array(fits) >= max(fits) - SLIP_MARGIN)[-1]]


def searched_phases(scores: np.ndarray, width: int) -> np.ndarray:
    """The turn that squares each cell up, without jumps of a quarter."""
    best = phasor(_triangle(scores, width).argmax(2) * (2 * np.pi / PHASES))
    return np.unwrap(np.angle(ndimage.uniform_filter1d(best, width, 1, mode="constant"))) / 4


def carrier_frequency(symbols: np.ndarray, modulation: str) -> float:
    """In radians a symbol, within ±π/4: the tone of the fourth power, with each ring weighted."""
    harmonics = _likelihoods(modulation, SHARP).numpy() @ phasor(
        np.arange(PHASES) * (-2 * np.pi / PHASES)
    )
    power = (abs(fft.fft(harmonics[pixels_of(symbols, PIXELS)])) ** 2).sum(0)
    # Phase noise widens the tone.
    peak = ndimage.gaussian_filter1d(power, len(power) / 4096, mode="wrap").argmax()
    return float(fft.fftfreq(len(power))[peak] * np.pi / 2)
