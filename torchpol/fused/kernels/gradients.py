"""The gradient trackers: DDLMS, MCMA, DD-Czegledi, CMA and RDE."""

from collections.abc import Callable

from torchpol.fused.algebra import (
    Matrix,
    Pair,
    add,
    add_outer,
    add_power,
    add_scaled,
    apply,
    choose,
    determinant,
    inverse,
    load_matrix,
    load_pair,
    multiply,
    pair_power,
    power,
    quaternion,
    store_matrix,
    turn_less_one,
    turn_terms,
)
from torchpol.fused.kernels.port import Port, emit
from torchpol.fused.lanes import (
    Complex,
    Real,
    conj,
    fma,
    join,
    maximum,
    minimum,
    real,
    select,
    shared,
)
from torchpol.fused.slicing import decide
from torchpol.trackers.gradient import COLLAPSE_CHECK_EVERY, COLLAPSED
from torchpol.trackers.modulus import FOURTH_POWER_GAIN

Descend = Callable[[Port, Matrix, Pair, Pair, Pair, Real, bool], Matrix]


@shared
def descend_lms(
    port: Port, w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, is_first: bool
) -> Matrix:
    # The step scales x, which is known early, and so stays off the path from one W to the next.
    return add_outer(w, (d[0] - y[0], d[1] - y[1]), (x[0] * step, x[1] * step))


@shared
def _modulus_error(y: Complex, modulus: Real) -> Complex:
    return join(y.real * fma(-y.real, y.real, modulus), y.imag * fma(-y.imag, y.imag, modulus))


@shared
def _descend_modulus(
    port: Port, w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, is_first: bool
) -> Matrix:
    modulus = real(port.lane, port.constants[0])
    error = (_modulus_error(y[0], modulus), _modulus_error(y[1], modulus))
    return add_outer(w, error, (x[0] * step, x[1] * step))


@shared
def descend_unitary(
    port: Port, w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, is_first: bool
) -> Matrix:
    u = (y[0] * (step + step), y[1] * (step + step))
    e = (y[0] - d[0], y[1] - d[1])
    first, second = (u[0] * conj(e[0])).imag, (u[1] * conj(e[1])).imag
    along, across = first - second, fma(-conj(u[1]), e[0], u[0] * conj(e[1]))
    versine, sinc = turn_terms(add_power(along * along, across))
    w = add(w, multiply(quaternion((join(versine, along * sinc), across * sinc)), w))
    common = first + second
    if not is_first:
        common = common * select(port.phase_step > 0.0, port.phase_step / step, 1.0)
    return add_scaled(w, w, turn_less_one(common))


@shared
def _ring_error(port: Port, y: Complex, is_first: bool) -> Complex:
    """The constants: CMA's modulus, the innermost ring, then each edge and the ring past it."""
    found, wanted = power(y), real(port.lane, port.constants[0 if is_first else 1])
    for at in range(2, 0 if is_first else port.constants.shape[0], 2):
        wanted = select(found > port.constants[at], real(port.lane, port.constants[at + 1]), wanted)
    return y * (wanted - found)


@shared
def _phase_correction(port: Port, y: Complex, d: Complex, is_first: bool) -> Complex:
    square = y * y
    lead = (square * square).imag * FOURTH_POWER_GAIN if is_first else (y * conj(d)).imag
    return turn_less_one(minimum(maximum(-lead * port.phase_step, -1.0), 1.0))


@shared
def _descend_rings(
    port: Port, w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, is_first: bool
) -> Matrix:
    error = (_ring_error(port, y[0], is_first), _ring_error(port, y[1], is_first))
    w = add_outer(w, error, (x[0] * step, x[1] * step))
    a, b = (
        _phase_correction(port, y[0], d[0], is_first),
        _phase_correction(port, y[1], d[1], is_first),
    )
    return fma(w[0], a, w[0]), fma(w[1], a, w[1]), fma(w[2], b, w[2]), fma(w[3], b, w[3])


@shared
def _separated(w: Matrix) -> Matrix:
    top, lower = (w[0], w[1]), (w[2], w[3])
    is_collapsed = power(determinant(w)) < pair_power(top) * pair_power(lower) * COLLAPSED
    return choose(is_collapsed, quaternion(top), w)


@shared
def follow(port: Port, descend: Descend, w: Matrix, start: int, stop: int, guard: bool) -> Matrix:
    for k in range(start, stop):
        x = load_pair(port.received, k, 0)
        y = apply(w, x)
        d = decide(port.grid, y)
        emit(port, k, y, d, w)
        is_first = k < port.sizes.first_stage
        w = descend(port, w, x, y, d, port.first_step if is_first else port.step, is_first)
        if guard and is_first and k % COLLAPSE_CHECK_EVERY == 0:
            w = _separated(w)
    return w


@shared
def _resume(port: Port, descend: Descend, start: int, stop: int, guard: bool) -> None:
    w = load_matrix(port.state, 0, 0) if start else inverse(load_matrix(port.initial, 0, 0))
    store_matrix(port.state, 0, 0, follow(port, descend, w, start, stop, guard))


@shared
def ddlms(port: Port, start: int, stop: int) -> None:
    _resume(port, descend_lms, start, stop, True)


@shared
def mcma(port: Port, start: int, stop: int) -> None:
    _resume(port, _descend_modulus, start, stop, port.constants[1] > 0)


@shared
def dd_czegledi(port: Port, start: int, stop: int) -> None:
    _resume(port, descend_unitary, start, stop, True)


@shared
def rings(port: Port, start: int, stop: int) -> None:
    """RDE, and CMA as the case of one ring."""
    _resume(port, _descend_rings, start, stop, True)
