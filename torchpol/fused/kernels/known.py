"""The receivers that are given the true channel."""

from torchpol.fused.algebra import apply, inverse, load_matrix, load_pair
from torchpol.fused.kernels.port import Port, emit
from torchpol.fused.lanes import shared
from torchpol.fused.slicing import decide, most_likely


@shared
def known_zf(port: Port, start: int, stop: int) -> None:
    for k in range(start, stop):
        weights = inverse(load_matrix(port.matrices, k, 0))
        y = apply(weights, load_pair(port.received, k, 0))
        emit(port, k, y, decide(port.grid, y), weights)


@shared
def known_ml(port: Port, start: int, stop: int) -> None:
    for k in range(start, stop):
        channel = load_matrix(port.matrices, k, 0)
        weights = inverse(channel)
        y = apply(weights, load_pair(port.received, k, 0))
        emit(port, k, y, most_likely(port.grid, channel, y), weights)
