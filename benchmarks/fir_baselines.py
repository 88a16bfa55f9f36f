"""`fir_ddlms` on 16-QAM without torchpol: in Numba with its phase loop, and in OptiCommPy."""

import numba
import numpy as np
from optic.dsp.equalization import mimoAdaptEqualizer
from optic.utils import parameters

from baselines import compiled, nearest
from torchpol.trackers.fir import FREQUENCY_GAIN

TAPS = 15
whole = numba.njit(fastmath=True, error_model="numpy", cache=True)


@compiled
def decided(y, z, pilots, place):
    if place < pilots.shape[1]:
        return pilots[0, place], pilots[1, place]
    return nearest(y), nearest(z)


@compiled
def turned(phasor, offset, y, z, p, q, gain):
    """The turn is small, so two terms of its series do."""
    lead = np.float32(0.5) * (y * p.conjugate() + z * q.conjugate()).imag
    angle = gain * lead + offset
    turn = np.complex64(complex(np.float32(1) - np.float32(0.5) * angle * angle, -angle))
    return phasor * turn, offset + np.float32(FREQUENCY_GAIN) * gain * gain * lead


@whole
def scalar_fir(x, first, pilots, frame, step, gain):
    """The sums as a textbook has them. `x` is `(batch, 2, samples)`, padded by half the taps."""
    decisions = np.empty((len(x), 2, (x.shape[2] - TAPS) // 2 + 1), np.complex64)
    equalized = np.empty_like(decisions)
    for row in range(len(x)):
        w, phasor, offset = np.zeros((2, 2, TAPS), np.complex64), np.complex64(1), np.float32(0)
        w[:, :, TAPS // 2] = first[row]
        for k in range(decisions.shape[2]):
            y = z = np.complex64(0)
            for mode in range(2):
                under = x[row, mode, 2 * k :]
                for tap in range(TAPS):
                    y += w[0, mode, tap] * under[tap]
                    z += w[1, mode, tap] * under[tap]
            y, z = y * phasor, z * phasor
            p, q = decided(y, z, pilots, k % frame)
            e, f = (p - y) * phasor.conjugate() * step, (q - z) * phasor.conjugate() * step
            for mode in range(2):
                under = x[row, mode, 2 * k :]
                for tap in range(TAPS):
                    w[0, mode, tap] += e * under[tap].conjugate()
                    w[1, mode, tap] += f * under[tap].conjugate()
            phasor, offset = turned(phasor, offset, y, z, p, q, gain)
            equalized[row, 0, k], equalized[row, 1, k] = y, z
            decisions[row, 0, k], decisions[row, 1, k] = p, q
    return equalized, decisions


@whole
def vector_fir(real, imag, first, pilots, frame, step, gain):
    """The same, laid out for SIMD along the taps: `(batch, samples · 2)`, padded by one more."""
    decisions = np.empty((len(real), 2, (real.shape[1] // 2 - TAPS - 1) // 2 + 1), np.complex64)
    equalized, count = np.empty_like(decisions), 2 * TAPS + 2
    is_tap = (np.arange(count) < 2 * TAPS).astype(np.float32)
    for row in range(len(real)):
        w, phasor, offset = np.zeros(4 * count, np.float32), np.complex64(1), np.float32(0)
        for at in range(4):
            place, value = at // 2 * 2 * count + TAPS - 1 + at % 2, first[row, at // 2, at % 2]
            w[place], w[place + count] = value.real, value.imag
        for k in range(decisions.shape[2]):
            a, b = real[row, 4 * k :], imag[row, 4 * k :]
            yr = yi = zr = zi = np.float32(0)
            for n in range(count):
                yr += w[n] * a[n] - w[count + n] * b[n]
                yi += w[n] * b[n] + w[count + n] * a[n]
                zr += w[2 * count + n] * a[n] - w[3 * count + n] * b[n]
                zi += w[2 * count + n] * b[n] + w[3 * count + n] * a[n]
            y, z = np.complex64(complex(yr, yi)) * phasor, np.complex64(complex(zr, zi)) * phasor
            p, q = decided(y, z, pilots, k % frame)
            e, f = (p - y) * phasor.conjugate() * step, (q - z) * phasor.conjugate() * step
            for n in range(count):
                u, v = a[n] * is_tap[n], b[n] * is_tap[n]
                w[n] += e.real * u + e.imag * v
                w[count + n] += e.imag * u - e.real * v
                w[2 * count + n] += f.real * u + f.imag * v
                w[3 * count + n] += f.imag * u - f.real * v
            phasor, offset = turned(phasor, offset, y, z, p, q, gain)
            equalized[row, 0, k], equalized[row, 1, k] = y, z
            decisions[row, 0, k], decisions[row, 1, k] = p, q
    return equalized, decisions


def opticommpy_fir(columns: np.ndarray, step: float, **mode: int | str) -> np.ndarray:
    """From `(samples, 2)` to `(2, symbols)`. It has no pilots and no phase loop."""
    settings = parameters()
    settings.nTaps, settings.SpS, settings.M, settings.prgsBar = TAPS, 2, 16, False
    settings.alg, settings.mu, settings.L = ["dd-lms"], [step], [len(columns) // 2]
    vars(settings).update(mode)
    return mimoAdaptEqualizer(columns, settings).T
