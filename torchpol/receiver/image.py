"""Removes the transmitter's I/Q image behind a tracker that has recovered the carrier."""

import numpy as np

from torchpol.core.constellation import Constellation
from torchpol.receiver.blind import IMAGE_TAPS
from torchpol.receiver.blocks import FOLDS, Regressors, mean_power
from torchpol.receiver.grid import decided

STRETCH, PASSES = 16384, 4
WORTHWHILE = 0.98  # of the error


def remove_image(
    equalized: np.ndarray, decisions: np.ndarray, is_known: np.ndarray, constellation: Constellation
) -> None:
    """In place, in each stretch where it lowers the error. Known symbols keep their decisions."""
    modes, count = len(equalized), -(-len(is_known) // STRETCH)
    parts = (np.array_split(each, count, -1) for each in (equalized, decisions, is_known))
    for symbols, points, is_kept in zip(*parts, strict=True):
        if not mean_power(symbols) < 10:
            continue
        mirrored, corrected, wanted = Regressors(symbols.conj(), IMAGE_TAPS), symbols, points
        image = np.zeros((FOLDS, modes, modes, IMAGE_TAPS), np.complex64)
        white = np.eye(modes * IMAGE_TAPS, dtype=np.complex64) / symbols.shape[1]
        for _ in range(PASSES):
            image = mirrored.refitted(image, wanted - corrected, white)[0]
            corrected = symbols + mirrored.filtered(image)
            corrected /= (corrected * wanted.conj()).real.mean(1, keepdims=True) / mean_power(
                wanted
            ) + 1e-9
            wanted = np.where(is_kept, points, decided(corrected, constellation))
            if not mean_power(wanted - corrected) < WORTHWHILE * mean_power(points - symbols):
                break
        else:
            symbols[:], points[:] = corrected, wanted
