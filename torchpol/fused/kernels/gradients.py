"""DDLMS, MCMA and DD-Czegledi."""

from collections.abc import Callable

from torchpol.fused.algebra import (
    Matrix,
    Pair,
    add,
    add_outer,
    add_power,
    add_scaled,
    apply,
    inverse,
    load_matrix,
    load_pair,
    multiply,
    quaternion,
    store_matrix,
    turn_less_one,
    turn_terms,
)
from torchpol.fused.kernels.port import Port, emit
from torchpol.fused.lanes import Complex, Real, conj, fma, join, real, shared
from torchpol.fused.slicing import decide

Descend = Callable[[Matrix, Pair, Pair, Pair, Real, Real], Matrix]


@shared
def descend_lms(w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, modulus: Real) -> Matrix:
    # The step scales x, which is known early, and so stays off the path from one W to the next.
    return add_outer(w, (d[0] - y[0], d[1] - y[1]), (x[0] * step, x[1] * step))


@shared
def _modulus_error(y: Complex, modulus: Real) -> Complex:
    return join(y.real * fma(-y.real, y.real, modulus), y.imag * fma(-y.imag, y.imag, modulus))


@shared
def _descend_modulus(w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, modulus: Real) -> Matrix:
    error = (_modulus_error(y[0], modulus), _modulus_error(y[1], modulus))
    return add_outer(w, error, (x[0] * step, x[1] * step))


@shared
def descend_unitary(w: Matrix, x: Pair, y: Pair, d: Pair, step: Real, modulus: Real) -> Matrix:
    u = (y[0] * (step + step), y[1] * (step + step))
    e = (y[0] - d[0], y[1] - d[1])
    first, second = (u[0] * conj(e[0])).imag, (u[1] * conj(e[1])).imag
    along, across = first - second, fma(-conj(u[1]), e[0], u[0] * conj(e[1]))
    versine, sinc = turn_terms(add_power(along * along, across))
    w = add(w, multiply(quaternion((join(versine, along * sinc), across * sinc)), w))
    return add_scaled(w, w, turn_less_one(first + second))


@shared
def follow(port: Port, descend: Descend, w: Matrix, start: int, stop: int) -> Matrix:
    modulus = real(port.lane, port.constants[0])
    for k in range(start, stop):
        x = load_pair(port.received, k, 0)
        y = apply(w, x)
        d = decide(port.grid, y)
        emit(port, k, y, d, w)
        step = port.first_step if k < port.sizes.first_stage else port.step
        w = descend(w, x, y, d, step, modulus)
    return w


@shared
def _resume(port: Port, descend: Descend, start: int, stop: int) -> None:
    w = load_matrix(port.state, 0, 0) if start else inverse(load_matrix(port.initial, 0, 0))
    store_matrix(port.state, 0, 0, follow(port, descend, w, start, stop))


@shared
def ddlms(port: Port, start: int, stop: int) -> None:
    _resume(port, descend_lms, start, stop)


@shared
def mcma(port: Port, start: int, stop: int) -> None:
    _resume(port, _descend_modulus, start, stop)


@shared
def dd_czegledi(port: Port, start: int, stop: int) -> None:
    _resume(port, descend_unitary, start, stop)
