"""The parts of a channel that are the same for every trajectory: its schedule and its steering."""

import numpy as np

from torchpol.link.spec import Channel, MeasuredDrift


def step_deviations(channel: Channel, start: int, stop: int) -> np.ndarray:
    """σ_p of the step that each segment takes after each of these symbols."""
    times = np.arange(start, stop)
    drift = np.full(stop - start, float(channel.drift))
    for burst in channel.bursts:
        drift += burst.drift * ((times >= burst.start) & (times < burst.stop))
    return np.sqrt(2 * np.pi * drift / channel.segments)


def steering(channel: Channel, start: int, stop: int) -> np.ndarray:
    """The Jones matrices `(time, 2, 2)` of rotation and measured drift."""
    times = np.arange(start, stop, dtype=float)
    angle = channel.rotation * times
    for burst in channel.bursts:
        angle += burst.rotation * (times.clip(burst.start, burst.stop) - burst.start)
    cosine, sine = np.cos(angle / 2), np.sin(angle / 2)
    jones = np.array([[cosine, -sine], [sine, cosine]], dtype=complex).transpose(2, 0, 1)
    return jones if channel.measured is None else jones @ _interpolate(channel.measured, times)


def _interpolate(measured: MeasuredDrift, times: np.ndarray) -> np.ndarray:
    """(J_next·J⁻¹)^fraction·J: a steady turn between unitary samples. It rests after the last."""
    position = np.interp(times, measured.times, np.arange(len(measured.times)))
    index = np.minimum(position.astype(int), len(measured.times) - 2)
    fraction = (position - index)[:, None, None]
    used, which = np.unique(index, return_inverse=True)
    before = measured.jones[used].astype(complex)
    change = measured.jones[used + 1] @ np.linalg.inv(before)
    # change = scale·(cos θ + sin θ·A) with A² = -1. The root's sign picks the shorter way round.
    scale = np.sqrt(np.linalg.det(change))
    cosine = np.trace(change, axis1=1, axis2=2) / (2 * scale)
    sign = np.where(cosine.real < 0, -1, 1)
    scale, angle = (value[which, None, None] for value in (scale * sign, np.arccos(cosine * sign)))
    weight_before, weight_after = (
        share * np.sinc(share * angle / np.pi) / np.sinc(angle / np.pi)
        for share in (1 - fraction, fraction)
    )
    power = weight_before * np.eye(2) + weight_after * change[which] / scale
    return scale**fraction * power @ before[which]
