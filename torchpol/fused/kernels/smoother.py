"""The smoother. `trackers.smoother` explains it; the two files mirror each other."""

from typing import NamedTuple

from torchpol.fused.algebra import (
    Matrix,
    Pair,
    add_outer,
    add_scaled,
    apply,
    choose,
    determinant,
    inverse,
    load_matrix,
    load_pair,
    pair_power,
    scalar_matrix,
    store_matrix,
    store_pair,
    unit,
)
from torchpol.fused.kernels.port import Port, emit
from torchpol.fused.lanes import (
    Complex,
    Lane,
    Real,
    Strip,
    any_lane,
    conj,
    fma,
    join,
    maximum,
    minimum,
    real,
    select,
    shared,
)
from torchpol.fused.slicing import most_likely, pilot
from torchpol.trackers.smoother import (
    DISAGREEMENT,
    DRIFT_CLIP,
    DRIFT_RATE,
    FIRST_DRIFTS,
    FIRST_NOISE,
    LEAST_DRIFT,
    LEAST_NOISE,
    MISSING,
    MOST_DRIFT,
    NOISE_CLIP,
    NOISE_RATE,
    SURPRISE,
    TINY,
    UNKNOWN,
)

STATE_FLOATS = 21
# A visit in the scratch is the channel, then these.
ROTATION_VARIANCE, REST_VARIANCE, COST, VISIT_FLOATS = range(8, 12)
NEVER = 1e30
ALONE, COMPARE, COMBINE = range(3)


class Part(NamedTuple):
    variance: Real
    drift: Real
    trend: Pair


class Filter(NamedTuple):
    channel: Matrix
    noise: Real
    rotation: Part
    rest: Part


@shared
def _split(m: Matrix, phase: Complex) -> tuple[Pair, Pair]:
    a, b = phase * conj(m[3]), phase * conj(m[2])
    return (m[0] + a, m[1] - b), (m[0] - a, m[1] + b)


@shared
def _add_parts(m: Matrix, u: Pair, v: Pair, phase: Complex) -> Matrix:
    lower = (fma(phase, conj(v[1] - u[1]), m[2]), fma(phase, conj(u[0] - v[0]), m[3]))
    return m[0] + (u[0] + v[0]), m[1] + (u[1] + v[1]), lower[0], lower[1]


@shared
def _times(v: Pair, factor: Real) -> Pair:
    return v[0] * factor, v[1] * factor


@shared
def _restarted(lane: Lane, drift: Real) -> Part:
    zero = join(real(lane, 0.0), 0.0)
    return Part(real(lane, UNKNOWN), drift, (zero, zero))


@shared
def _learn(part: Part, gradient: Pair, gain: Real, energy: Real, rate: Real) -> Part:
    agreement = fma(gradient[0], conj(part.trend[0]), gradient[1] * conj(part.trend[1])).real
    change = minimum(maximum(agreement * rate, -DRIFT_CLIP), DRIFT_CLIP)
    drift = minimum(maximum(fma(part.drift, change, part.drift), LEAST_DRIFT), MOST_DRIFT)
    kept, step = fma(-gain, energy, 1.0), _times(gradient, gain)
    trend = (fma(part.trend[0], kept, step[0]), fma(part.trend[1], kept, step[1]))
    return Part(fma(part.variance, kept, drift), drift, trend)


@shared
def _absorb(
    lane: Lane, f: Filter, phase: Complex, x: Pair, d: Pair, is_pilot: bool
) -> tuple[Filter, Real]:
    expected, energy = apply(f.channel, d), pair_power(d)
    error = (x[0] - expected[0], x[1] - expected[1])
    is_present, zero = pair_power(error) < MISSING, join(real(lane, 0.0), 0.0)
    error = (select(is_present, error[0], zero), select(is_present, error[1], zero))
    size, rotation, rest = pair_power(error), f.rotation, f.rest
    if is_pilot:
        is_lost = size > f.noise * fma(rotation.variance + rest.variance, energy, 1.0) * SURPRISE
        extra = select(is_lost, minimum(size / f.noise, UNKNOWN), 0.0)
        rotation = Part(rotation.variance + extra, rotation.drift, rotation.trend)
        rest = Part(rest.variance + extra, rest.drift, rest.trend)
    shrink = 1.0 / fma(rotation.variance + rest.variance, energy, 1.0)
    first, second = _split(add_outer(scalar_matrix(lane, 0.0), error, d), phase)
    first_gain, second_gain = rotation.variance * shrink, rest.variance * shrink
    rate, cost = shrink * shrink * (DRIFT_RATE / f.noise), size * shrink
    noise = fma(minimum(cost * 0.5, f.noise * NOISE_CLIP) - f.noise, NOISE_RATE, f.noise)
    return Filter(
        _add_parts(f.channel, _times(first, first_gain), _times(second, second_gain), phase),
        maximum(noise, LEAST_NOISE),
        _learn(rotation, first, first_gain, energy, rate),
        _learn(rest, second, second_gain, energy, rate),
    ), cost


@shared
def _phase(lane: Lane, channel: Matrix) -> Complex:
    return unit(determinant(channel) + join(real(lane, TINY), 0.0))


@shared
def _meet(lane: Lane, f: Filter, phase: Complex, visits: Strip, k: int) -> tuple[Matrix, Real]:
    apart = add_scaled(load_matrix(visits, k, 0), f.channel, real(lane, -1.0))
    first, second = _split(apart, phase)
    first_weight = 0.5 / (f.rotation.variance + visits[k, ROTATION_VARIANCE])
    second_weight = 0.5 / (f.rest.variance + visits[k, REST_VARIANCE])
    gap = fma(pair_power(first), first_weight, pair_power(second) * second_weight) * 0.5
    first = _times(first, f.rotation.variance * first_weight)
    return _add_parts(f.channel, first, _times(second, f.rest.variance * second_weight), phase), gap


@shared
def _pass(
    port: Port, f: Filter, start: int, stop: int, turn: int, role: int, switch: Real
) -> tuple[Filter, Real]:
    """Turn 1 runs backward, and turn 2 emits."""
    lane, visits = port.lane, port.scratch
    total, best = real(lane, 0.0), real(lane, NEVER)
    direction, k = (-1, stop - 1) if turn == 1 else (1, start)
    frame, place = divmod(k, port.sizes.frame)
    for _ in range(stop - start):
        estimate, phase = f.channel, _phase(lane, f.channel)
        if role == COMPARE:
            cost = visits[k, COST] + total + _meet(lane, f, phase, visits, k)[1]
            switch, best = select(cost < best, real(lane, k - start), switch), minimum(cost, best)
        elif role == COMBINE:
            estimate, gap = _meet(lane, f, phase, visits, k)
            agrees = gap < f.noise * DISAGREEMENT
            if any_lane(~agrees):
                channel = choose(
                    ~agrees & (switch <= k - start), load_matrix(visits, k, 0), f.channel
                )
                f, phase = Filter(channel, f.noise, f.rotation, f.rest), _phase(lane, channel)
                estimate = choose(agrees, estimate, channel)
        store_matrix(visits, k, 0, f.channel)
        visits[k, ROTATION_VARIANCE], visits[k, REST_VARIANCE] = (
            f.rotation.variance,
            f.rest.variance,
        )
        x, weights = load_pair(port.received, k, 0), inverse(estimate)
        y, is_pilot = apply(weights, x), place < port.sizes.pilots
        d = (
            pilot(lane, port.pilots, frame, place)
            if is_pilot
            else most_likely(port.grid, estimate, y)
        )
        if turn == 2:
            emit(port, k, y, d, weights)
        f, cost = _absorb(lane, f, phase, x, d, is_pilot)
        visits[k, COST] = total = total + cost
        k, place = k + direction, place + direction
        if not 0 <= place < port.sizes.frame:
            frame, place = divmod(k, port.sizes.frame)
    return f, switch


@shared
def _load_part(state: Strip, at: int) -> Part:
    return Part(state[0, at], state[0, at + 1], load_pair(state, 0, at + 2))


@shared
def _store_part(state: Strip, at: int, part: Part) -> None:
    state[0, at], state[0, at + 1] = part.variance, part.drift
    store_pair(state, 0, at + 2, part.trend)


@shared
def _load(state: Strip) -> Filter:
    return Filter(
        load_matrix(state, 0, 0), state[0, 8], _load_part(state, 9), _load_part(state, 15)
    )


@shared
def _store(state: Strip, f: Filter) -> None:
    store_matrix(state, 0, 0, f.channel)
    state[0, 8] = f.noise
    _store_part(state, 9, f.rotation)
    _store_part(state, 15, f.rest)


@shared
def smoother(port: Port, start: int, stop: int) -> None:
    """Its constants are the window and the stride. A window that `stop` splits is run again."""
    lane, sizes = port.lane, port.sizes
    window, stride = int(port.constants[0]), int(port.constants[1])
    if start == 0:
        rotation = _restarted(lane, real(lane, FIRST_DRIFTS[0]))
        rest = _restarted(lane, real(lane, FIRST_DRIFTS[1]))
        channel = load_matrix(port.initial, 0, 0)
        _store(port.state, Filter(channel, real(lane, FIRST_NOISE), rotation, rest))
    for first in range(start - start % stride, stop, stride):
        last, decided = min(first + window, sizes.end), min(first + stride, sizes.end)
        f, switch = _load(port.state), real(lane, NEVER)
        # One call in a loop, so that the pass is compiled once.
        for turn in range(3):
            role = ALONE
            if turn == 1:
                role = COMPARE if last % sizes.frame == sizes.pilots else COMBINE
                rotation, rest = _restarted(lane, f.rotation.drift), _restarted(lane, f.rest.drift)
                f = Filter(f.channel, f.noise, rotation, rest)
            elif turn == 2:
                role, f, last = COMBINE, _load(port.state), decided
            f, switch = _pass(port, f, first, last, turn, role, switch)
        if decided <= stop:
            _store(port.state, f)
