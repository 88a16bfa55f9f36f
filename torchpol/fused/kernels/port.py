"""What a tracker's kernel reads and writes.

A kernel is `algorithm(port, start, stop)`. It emits at least those symbols and saves its state, so
that the next call can begin at `stop`.
"""

from typing import NamedTuple

from torchpol.fused.algebra import Matrix, Pair, store_matrix, store_pair
from torchpol.fused.lanes import Array, Lane, Mask, Real, Strip, real, select, shared, strip
from torchpol.fused.slicing import Grid, make_grid, pack


class Sizes(NamedTuple):
    axis_bits: int
    frame: int  # 0 without pilots
    pilots: int
    window: int
    stride: int
    first_stage: int
    end: int  # the record's length
    weights_from: int  # the first symbol whose equalizer is wanted


class TrackJob(NamedTuple):
    """Row `variant·groups + group` runs one choice of SNR and steps on a group of trajectories.

    An array with fewer rows repeats: that shares the truth among variants, and lets a CPU, which
    takes rows in turn, keep scratch and output in its cache.
    """

    received: Array
    matrices: Array
    sent: Array
    pilots: Array
    initial: Array
    sources: Array  # (variants,): which SNR's rows of `received`
    steps: Array  # (variants, 3), in the order of `Steps`
    constants: Array  # the algorithm's own
    state: Array
    scratch: Array
    equalized: Array
    decisions: Array
    weights: Array
    singular: Array
    groups: int
    sizes: Sizes


class Port(NamedTuple):
    lane: Lane
    grid: Grid
    sizes: Sizes
    pilots: Array
    constants: Array
    step: Real
    first_step: Real
    phase_step: Real
    received: Strip
    matrices: Strip
    sent: Strip
    initial: Strip
    state: Strip
    scratch: Strip
    equalized: Strip
    decisions: Strip
    weights: Strip
    singular: Strip


@shared
def repeating(lane: Lane, array: Array, row: int) -> Strip:
    return strip(lane, array, row % array.shape[0])


@shared
def open_port(lane: Lane, row: int, job: TrackJob) -> Port:
    variant, group = divmod(row, job.groups)
    return Port(
        lane,
        make_grid(lane, 1 << job.sizes.axis_bits),
        job.sizes,
        job.pilots,
        job.constants,
        real(lane, job.steps[variant, 0]),
        real(lane, job.steps[variant, 1]),
        real(lane, job.steps[variant, 2]),
        strip(lane, job.received, job.sources[variant] * job.groups + group),
        repeating(lane, job.matrices, row),
        repeating(lane, job.sent, row),
        repeating(lane, job.initial, row),
        strip(lane, job.state, row),
        repeating(lane, job.scratch, row),
        repeating(lane, job.equalized, row),
        repeating(lane, job.decisions, row),
        repeating(lane, job.weights, row),
        strip(lane, job.singular, row),
    )


@shared
def emit(port: Port, k: int, y: Pair, d: Pair, weights: Matrix) -> None:
    store_pair(port.equalized, k, 0, y)
    port.decisions[k, 0] = pack(port.grid, d)
    if k >= port.sizes.weights_from:
        store_matrix(port.weights, k, 0, weights)


@shared
def count_singular(port: Port, is_sound: Mask) -> None:
    count = port.singular[0, 0]
    port.singular[0, 0] = select(is_sound, count, count + 1)
