"""What an engineer reads off Jones matrices: PDL, and the state of polarization."""

import numpy as np


def pdl_db(matrices: np.ndarray) -> np.ndarray:
    """The ratio of the largest to the smallest power gain; NaN for a matrix that is not finite."""
    is_finite = np.isfinite(matrices).all((-2, -1))
    gains = np.linalg.svd(np.where(is_finite[..., None, None], matrices, 0), compute_uv=False)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 20 * np.log10(gains[..., 0] / gains[..., -1])


def stokes(jones: np.ndarray) -> np.ndarray:
    """Unit Stokes vectors `(..., 3)` of Jones vectors `(..., 2)`."""
    x, y = jones[..., 0], jones[..., 1]
    cross = 2 * x.conj() * y
    vectors = np.stack([abs(x) ** 2 - abs(y) ** 2, cross.real, cross.imag], axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def step_angles(vectors: np.ndarray) -> np.ndarray:
    """Between consecutive unit vectors `(..., time, 3)`, in rad."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(vectors, axis=-2), axis=-1) / 2, 1))
