"""SW-Kabsch and SW-LS."""

from collections.abc import Callable

from torchpol.fused.algebra import (
    Gram,
    Matrix,
    add_outer,
    add_square,
    adjoint,
    apply,
    choose,
    inverse,
    invert_fit,
    is_invertible,
    load_matrix,
    load_pair,
    multiply,
    polar_factor,
    scalar_matrix,
    store_matrix,
    store_pair,
    zero_gram,
)
from torchpol.fused.kernels.port import Port, count_singular, emit
from torchpol.fused.lanes import Mask, shared
from torchpol.fused.slicing import decide, pilot

Anchor = tuple[Matrix, Matrix]
Refit = Callable[[Matrix, Gram, Anchor], tuple[Matrix, Mask]]


@shared
def _decide_window(
    port: Port, weights: Matrix, start: int, stop: int, place: int, frame: int
) -> None:
    """Leaves Ŝ in the scratch, and emits the first `stride` symbols."""
    emitted = min(start + port.sizes.stride, stop)
    for k in range(start, emitted):
        y = apply(weights, load_pair(port.received, k, 0))
        d = decide(port.grid, y)
        store_pair(port.scratch, k, 0, d)
        emit(port, k, y, d, weights)
    for k in range(emitted, stop):
        y = apply(weights, load_pair(port.received, k, 0))
        store_pair(port.scratch, k, 0, decide(port.grid, y))
    if port.sizes.pilots and (place < port.sizes.pilots or place + stop - start > port.sizes.frame):
        for k in range(start, stop):
            if place < port.sizes.pilots:
                store_pair(port.scratch, k, 0, pilot(port.lane, port.pilots, frame, place))
            place += 1
            if place == port.sizes.frame:
                frame, place = frame + 1, 0


@shared
def _window_sums(port: Port, start: int, stop: int) -> tuple[Matrix, Gram]:
    """X·Ŝ† and Ŝ·Ŝ†. In one loop with the decisions, they would outgrow the registers."""
    cross, gram = scalar_matrix(port.lane, 0.0), zero_gram(port.lane)
    for k in range(start, stop):
        d = load_pair(port.scratch, k, 0)
        cross, gram = add_outer(cross, load_pair(port.received, k, 0), d), add_square(gram, d)
    return cross, gram


@shared
def slide(
    port: Port, refit: Refit, anchor: Anchor, weights: Matrix, start: int, stop: int, end: int
) -> Matrix:
    """Windows from `start`, cut at `end`. One that `stop` splits is left for the next call."""
    frame, place = divmod(start, max(port.sizes.frame, 1))
    for k in range(start, stop, port.sizes.stride):
        window_stop = min(k + port.sizes.window, end)
        _decide_window(port, weights, k, window_stop, place, frame)
        if min(k + port.sizes.stride, end) <= stop:
            cross, gram = _window_sums(port, k, window_stop)
            fitted, is_sound = refit(cross, gram, anchor)
            weights = choose(is_sound, fitted, weights)
            count_singular(port, is_sound)
        place += port.sizes.stride
        while port.sizes.frame and place >= port.sizes.frame:
            frame, place = frame + 1, place - port.sizes.frame
    return weights


@shared
def _refit_least_squares(cross: Matrix, gram: Gram, anchor: Anchor) -> tuple[Matrix, Mask]:
    return invert_fit(cross, gram)


@shared
def _refit_rotation(cross: Matrix, gram: Gram, anchor: Anchor) -> tuple[Matrix, Mask]:
    first_channel, first_weights = anchor
    cross = multiply(cross, adjoint(first_channel))
    return multiply(first_weights, adjoint(polar_factor(cross))), is_invertible(cross)


@shared
def refit_residual(cross: Matrix, gram: Gram, anchor: Anchor) -> tuple[Matrix, Mask]:
    """The rotation that remains after the equalizer `anchor[1]`."""
    cross = multiply(anchor[1], cross)
    return multiply(adjoint(polar_factor(cross)), anchor[1]), is_invertible(cross)


@shared
def _resume(port: Port, refit: Refit, start: int, stop: int) -> None:
    first_channel = load_matrix(port.initial, 0, 0)
    anchor = (first_channel, inverse(first_channel))
    weights = load_matrix(port.state, 0, 0) if start else anchor[1]
    start -= start % port.sizes.stride
    store_matrix(port.state, 0, 0, slide(port, refit, anchor, weights, start, stop, port.sizes.end))


@shared
def sw_kabsch(port: Port, start: int, stop: int) -> None:
    _resume(port, _refit_rotation, start, stop)


@shared
def sw_ls(port: Port, start: int, stop: int) -> None:
    _resume(port, _refit_least_squares, start, stop)
