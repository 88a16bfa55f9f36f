"""The drifting channel. Each J_n is kept as the first row of an SU(2) matrix."""

from typing import NamedTuple

from torchpol.fused.algebra import (
    Matrix,
    load_complex,
    load_pair,
    multiply,
    pair_power,
    power,
    quaternion,
    scalar_matrix,
    scale,
    store_complex,
    store_matrix,
    store_pair,
    turn_less_one,
    turn_terms,
    unit,
)
from torchpol.fused.lanes import (
    Array,
    Lane,
    Strip,
    Word,
    any_lane,
    conj,
    fma,
    join,
    real,
    shared,
    sqrt,
    strip,
)
from torchpol.fused.random import draw, draw_drift, normal_pair, trajectory_numbers
from torchpol.link.philox import PHASE_STREAM, START_STREAM

RENORMALIZE_EVERY = 32
SLOW_DEVIATION = 0.02  # below it, two terms of a step's series are good to float32


class ChannelJob(NamedTuple):
    matrices: Array  # the ring of H_k
    segments: Array  # (rows, 1, 4·N + 2, lanes): the J_n, then the phasor of the whole link
    draws: Array  # scratch for one symbol's normals
    losses: Array  # (N,): Γ_n's second entry over its first
    deviations: Array  # a ring of σ_p
    steering: Array  # a ring `(time, 8)` of Jones matrices, or empty
    gain: float  # the product of the Γ_n's first entries
    phase_deviation: float
    seed: int
    first_trajectory: int


@shared
def _draw_start(lane: Lane, job: ChannelJob, state: Strip, trajectory: Word) -> None:
    count = job.losses.shape[0]
    for n in range(count + 1):
        bits = draw(lane, job.seed, START_STREAM, trajectory, n, 0)
        p, q = normal_pair(bits[0], bits[1]), normal_pair(bits[2], bits[3])
        if n == count:
            store_complex(state, 0, 4 * n, unit(p))
        else:
            shrink = 1.0 / sqrt(pair_power((p, q)))
            store_pair(state, 0, 4 * n, (conj(p) * shrink, join(-q.imag, -q.real) * shrink))


@shared
def _pass_segments(
    lane: Lane, losses: Array, state: Strip, draws: Strip, h: Matrix, is_slow: bool
) -> Matrix:
    """h ← Γ_n·J_n·h, and then J_n ← exp(-j·α_n·σ)·J_n, for each segment."""
    for n in range(losses.shape[0]):
        p, q = load_pair(state, 0, 4 * n)
        h, loss = multiply(quaternion((p, q)), h), real(lane, losses[n])
        h = (h[0], h[1], h[2] * loss, h[3] * loss)
        x, y, z = draws[0, 3 * n], draws[0, 3 * n + 1], draws[0, 3 * n + 2]
        square = fma(x, x, fma(y, y, z * z))
        if is_slow:
            cosine, sinc = fma(square, -0.5, 1.0), fma(square, -1 / 6, 1.0)
        else:
            versine, sinc = turn_terms(square)
            cosine = versine + 1.0
        a, b = join(cosine, -(x * sinc)), join(-(z * sinc), -(y * sinc))
        store_pair(state, 0, 4 * n, (fma(b, -conj(q), a * p), fma(b, conj(p), a * q)))
    return h


@shared
def _renormalize(state: Strip, count: int) -> None:
    for n in range(count):
        top = load_pair(state, 0, 4 * n)
        shrink = fma(pair_power(top), -0.5, 1.5)
        store_pair(state, 0, 4 * n, (top[0] * shrink, top[1] * shrink))


@shared
def _steering(lane: Lane, ring: Array, time: int) -> Matrix:
    k = time & (ring.shape[0] - 1)
    return (
        join(real(lane, ring[k, 0]), ring[k, 1]),
        join(real(lane, ring[k, 2]), ring[k, 3]),
        join(real(lane, ring[k, 4]), ring[k, 5]),
        join(real(lane, ring[k, 6]), ring[k, 7]),
    )


@shared
def drift(lane: Lane, row: int, job: ChannelJob, start: int, stop: int) -> None:
    state, matrices = strip(lane, job.segments, row), strip(lane, job.matrices, row)
    draws = strip(lane, job.draws, row)
    trajectory = trajectory_numbers(lane, job.first_trajectory, row, job.matrices)
    count = job.losses.shape[0]
    if start == 0:
        _draw_start(lane, job, state, trajectory)
    phasor = load_complex(state, 0, 4 * count)
    for k in range(start, stop):
        deviation = real(lane, job.deviations[k & (job.deviations.shape[0] - 1)])
        draw_drift(lane, job.seed, trajectory, k, 3 * count, deviation, draws)
        h = scale(scalar_matrix(lane, job.gain), phasor)
        if any_lane(deviation < SLOW_DEVIATION):
            h = _pass_segments(lane, job.losses, state, draws, h, True)
        else:
            h = _pass_segments(lane, job.losses, state, draws, h, False)
        if job.steering.shape[0] > 1:
            h = multiply(_steering(lane, job.steering, k), h)
        store_matrix(matrices, k, 0, h)
        if job.phase_deviation:
            bits = draw(lane, job.seed, PHASE_STREAM, trajectory, k, 0)
            angle = normal_pair(bits[0], bits[1]).real * job.phase_deviation
            phasor = fma(turn_less_one(angle), phasor, phasor)
            phasor = phasor * fma(power(phasor), -0.5, 1.5)
        if k % RENORMALIZE_EVERY == RENORMALIZE_EVERY - 1:
            _renormalize(state, count)
    store_complex(state, 0, 4 * count, phasor)
