"""Recursive least squares."""

from torchpol.fused.algebra import (
    add_outer,
    add_square,
    apply,
    inverse,
    load_complex,
    load_matrix,
    load_pair,
    power,
    scale_gram,
    store_complex,
    store_matrix,
)
from torchpol.fused.kernels.port import Port, emit
from torchpol.fused.lanes import conj, fma, join, real, shared
from torchpol.fused.slicing import decide, pilot
from torchpol.trackers.rls import LOADING, START_WEIGHT

STATE_FLOATS = 12


@shared
def rls(port: Port, start: int, stop: int) -> None:
    """With pilots, it is called with whole frames."""
    state, sizes, keep = port.state, port.sizes, 1.0 - port.step
    w = load_matrix(state, 0, 0) if start else inverse(load_matrix(port.initial, 0, 0))
    if start and not sizes.frame:
        r = (state[0, 8], state[0, 9], load_complex(state, 0, 10))
    else:
        weight = real(port.lane, START_WEIGHT if sizes.frame else 1.0)
        r = (weight, weight, join(real(port.lane, 0.0), 0.0))
    for k in range(start, stop):
        x = load_pair(port.received, k, 0)
        y = apply(w, x)
        if k - start < sizes.pilots:
            d = pilot(port.lane, port.pilots, start // sizes.frame, k - start)
        else:
            d = decide(port.grid, y)
        emit(port, k, y, d, w)
        r = add_square(scale_gram(r, keep), x)
        r = (r[0] + LOADING, r[1] + LOADING, r[2])
        shrink = 1.0 / (r[0] * r[1] - power(r[2]))
        gain = (
            fma(-r[2], x[1], x[0] * r[1]) * shrink,
            fma(-conj(r[2]), x[0], x[1] * r[0]) * shrink,
        )
        w = add_outer(w, (d[0] - y[0], d[1] - y[1]), gain)
    store_matrix(state, 0, 0, w)
    state[0, 8], state[0, 9] = r[0], r[1]
    store_complex(state, 0, 10, r[2])
