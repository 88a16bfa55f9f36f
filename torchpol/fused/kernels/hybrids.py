"""The LS hybrids. They are called with whole frames."""

from torchpol.fused.algebra import (
    Matrix,
    add_outer,
    add_square,
    apply,
    choose,
    inverse,
    invert_fit,
    load_matrix,
    load_pair,
    scalar_matrix,
    store_matrix,
    zero_gram,
)
from torchpol.fused.kernels.gradients import descend_lms, descend_unitary, follow
from torchpol.fused.kernels.port import Port, count_singular, emit
from torchpol.fused.kernels.windows import refit_residual, slide
from torchpol.fused.lanes import shared
from torchpol.fused.slicing import pilot


@shared
def _train(port: Port, start: int, stop: int) -> tuple[Matrix, int]:
    """The inverse of the pilots' estimate, and the payload's first index."""
    frame, payload = start // port.sizes.frame, min(start + port.sizes.pilots, stop)
    cross, gram = scalar_matrix(port.lane, 0.0), zero_gram(port.lane)
    for k in range(start, payload):
        known = pilot(port.lane, port.pilots, frame, k - start)
        cross = add_outer(cross, load_pair(port.received, k, 0), known)
        gram = add_square(gram, known)
    fitted, is_sound = invert_fit(cross, gram)
    previous = load_matrix(port.state, 0, 0) if start else inverse(load_matrix(port.initial, 0, 0))
    weights = choose(is_sound, fitted, previous)
    count_singular(port, is_sound)
    store_matrix(port.state, 0, 0, weights)
    for k in range(start, payload):
        y = apply(weights, load_pair(port.received, k, 0))
        emit(port, k, y, y, weights)
    return weights, payload


@shared
def ls_ddlms(port: Port, start: int, stop: int) -> None:
    weights, payload = _train(port, start, stop)
    follow(port, descend_lms, weights, payload, stop, False)


@shared
def ls_dd_czegledi(port: Port, start: int, stop: int) -> None:
    weights, payload = _train(port, start, stop)
    follow(port, descend_unitary, weights, payload, stop, False)


@shared
def ls_sw_kabsch(port: Port, start: int, stop: int) -> None:
    weights, payload = _train(port, start, stop)
    slide(port, refit_residual, (weights, weights), weights, payload, stop, stop)
