"""The strongest plain ways to write three trackers: scalar Numba loops, and closed forms on torch.

Each takes 16-QAM records `(batch, 2, K)` and first channels, and gives what `track` gives.
"""

import numba
import numpy as np
import torch

from torchpol.core.constellation import Constellation

WINDOW, STRIDE = 24, 6
SPACING = np.float32(0.4**0.5)
compiled = numba.njit(fastmath=True, error_model="numpy", cache=True, inline="always")


@compiled
def empty_in_numba(x):
    """As a plain loop gets its outputs. NumPy's own fill faster, as it asks for huge pages."""
    return np.empty_like(x)


@compiled
def level(value):
    index = np.floor(value * (np.float32(1) / SPACING))
    return (min(max(index, np.float32(-2)), np.float32(1)) + np.float32(0.5)) * SPACING


@compiled
def nearest(z):
    return np.complex64(complex(level(z.real), level(z.imag)))


@compiled
def power(z):
    return z.real * z.real + z.imag * z.imag


@compiled
def inverse(a, b, c, d):
    det = a * d - b * c
    shrink = det.conjugate() * (np.float32(1) / power(det))
    return d * shrink, -b * shrink, -c * shrink, a * shrink


@compiled
def scalar_ddlms(x, initial, step, equalized, decisions):
    for row in range(len(x)):
        h = initial[row]
        a, b, c, d = inverse(h[0, 0], h[0, 1], h[1, 0], h[1, 1])
        for k in range(x.shape[2]):
            u, v = x[row, 0, k], x[row, 1, k]
            y, z = a * u + b * v, c * u + d * v
            p, q = nearest(y), nearest(z)
            equalized[row, 0, k], equalized[row, 1, k] = y, z
            decisions[row, 0, k], decisions[row, 1, k] = p, q
            u, v = u.conjugate() * step, v.conjugate() * step
            a, b, c, d = a + (p - y) * u, b + (p - y) * v, c + (q - z) * u, d + (q - z) * v
    return equalized, decisions


@compiled
def scalar_windows(x, initial, pilots, frame, equalized, decisions):
    """SW-LS with pilots, and SW-Kabsch from a unitary start without."""
    length = x.shape[2]
    for row in range(len(x)):
        h = initial[row]
        a, b, c, d = inverse(h[0, 0], h[0, 1], h[1, 0], h[1, 1])
        for start in range(0, length, STRIDE):
            up = uq = vp = vq = pq = np.complex64(0)
            pp, qq, place = np.float32(0), np.float32(0), start % frame
            for k in range(start, min(start + WINDOW, length)):
                u, v = x[row, 0, k], x[row, 1, k]
                y, z = a * u + b * v, c * u + d * v
                p, q = nearest(y), nearest(z)
                if place < pilots.shape[1]:
                    p, q = pilots[0, place], pilots[1, place]
                place = place + 1 if place + 1 < frame else 0
                if k < start + STRIDE:
                    equalized[row, 0, k], equalized[row, 1, k] = y, z
                    decisions[row, 0, k], decisions[row, 1, k] = p, q
                up, uq = up + u * p.conjugate(), uq + u * q.conjugate()
                vp, vq = vp + v * p.conjugate(), vq + v * q.conjugate()
                if pilots.shape[1]:
                    pp, qq, pq = pp + power(p), qq + power(q), pq + p * q.conjugate()
            if pilots.shape[1]:
                e, f, g, i = inverse(up, uq, vp, vq)
                a, b = e * pp + pq * g, f * pp + pq * i
                c, d = g * qq + pq.conjugate() * e, i * qq + pq.conjugate() * f
            else:
                det = up * vq - uq * vp
                phase = det * (np.float32(1) / np.sqrt(power(det)))
                e, f = up + phase * vq.conjugate(), uq - phase * vp.conjugate()
                shrink = np.float32(1) / np.sqrt(power(e) + power(f))
                e, f, phase = e * shrink, f * shrink, phase.conjugate()
                a, b, c, d = e.conjugate(), -phase * f, f.conjugate(), phase * e
    return equalized, decisions


def closed_form_kabsch(x, initial):
    """SW-Kabsch on batched tensors, with the 2×2 polar factor in place of the SVD."""
    weights, decide, outputs = initial.mH, Constellation("16qam").decide, []
    signs = torch.tensor([[1, -1], [-1, 1]])
    for start in range(0, x.shape[2], STRIDE):
        window = x[..., start : start + WINDOW]
        y = weights @ window
        d = decide(y)
        outputs.append((y[..., :STRIDE], d[..., :STRIDE]))
        m = window @ d.mH
        det = m[:, :1, :1] * m[:, 1:, 1:] - m[:, :1, 1:] * m[:, 1:, :1]
        m = m + det.sgn() * signs * m.flip(1, 2).conj()
        weights = (m * torch.view_as_real(m[:, :1]).square().sum((2, 3), True)[..., 0].rsqrt()).mH
    return [torch.cat(each, -1) for each in zip(*outputs, strict=True)]
