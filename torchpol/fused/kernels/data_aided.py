"""The data-aided reference. It is called with whole frames."""

from torchpol.fused.algebra import (
    Gram,
    Matrix,
    add,
    add_outer,
    add_square,
    apply,
    inverse,
    invert_fit,
    load_complex,
    load_matrix,
    load_pair,
    scale,
    scale_gram,
    store_complex,
    store_matrix,
)
from torchpol.fused.kernels.port import Port, emit
from torchpol.fused.lanes import Strip, join, real, shared
from torchpol.fused.slicing import most_likely, pilot, unpack
from torchpol.trackers.data_aided import AHEAD, PRIOR_WEIGHT

Sums = tuple[Matrix, Gram]
SUM_FLOATS = 12


@shared
def _load(source: Strip, k: int) -> Sums:
    return load_matrix(source, k, 0), (source[k, 8], source[k, 9], load_complex(source, k, 10))


@shared
def _store(target: Strip, k: int, sums: Sums) -> None:
    store_matrix(target, k, 0, sums[0])
    target[k, 8], target[k, 9] = sums[1][0], sums[1][1]
    store_complex(target, k, 10, sums[1][2])


@shared
def _include(port: Port, sums: Sums, k: int, start: int) -> Sums:
    frame, place = start // port.sizes.frame, k - start
    if place >= port.sizes.frame:
        frame, place = divmod(k, port.sizes.frame)
    if place < port.sizes.pilots:
        sent = pilot(port.lane, port.pilots, frame, place)
    else:
        sent = unpack(port.grid, port.sent[k, 0])
    keep = 1.0 - port.step
    cross = add_outer(scale(sums[0], keep), load_pair(port.received, k, 0), sent)
    return cross, add_square(scale_gram(sums[1], keep), sent)


@shared
def data_aided(port: Port, start: int, stop: int) -> None:
    weight, zero = real(port.lane, PRIOR_WEIGHT), real(port.lane, 0.0)
    prior = (scale(load_matrix(port.initial, 0, 0), weight), (weight, weight, join(zero, zero)))
    after = prior
    for k in range(min(stop + AHEAD, port.sizes.end) - 1, start - 1, -1):
        if k < stop:
            _store(port.scratch, k, after)
        after = _include(port, after, k, start)
    before = _load(port.state, 0) if start else prior
    for k in range(start, stop):
        (cross, gram), (past_cross, past) = _load(port.scratch, k), before
        both = (gram[0] + past[0], gram[1] + past[1], gram[2] + past[2])
        weights = invert_fit(add(cross, past_cross), both)[0]
        y = apply(weights, load_pair(port.received, k, 0))
        emit(port, k, y, most_likely(port.grid, inverse(weights), y), weights)
        before = _include(port, before, k, start)
    _store(port.state, 0, before)
