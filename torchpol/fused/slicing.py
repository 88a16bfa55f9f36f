"""Constellations on lanes. A word holds a symbol as four nibbles: I and Q of each mode."""

from typing import NamedTuple

from torchpol.fused.algebra import Matrix, Pair, apply, determinant, pair_power, power
from torchpol.fused.elementary import ROUNDER
from torchpol.fused.lanes import (
    Array,
    Complex,
    Lane,
    Real,
    Word,
    any_lane,
    bits_of,
    conj,
    fma,
    join,
    maximum,
    minimum,
    real,
    select,
    shared,
    signed_to_real,
    sqrt,
    word,
)


class Grid(NamedTuple):
    """The levels of one axis."""

    levels: int
    spacing: Real
    lowest: Real
    per_unit: Real
    middle: Real
    top: Real


@shared
def make_grid(lane: Lane, levels: int) -> Grid:
    top = signed_to_real(word(lane, levels - 1))
    spacing = sqrt(6.0 / (top * (top + 2.0)))
    return Grid(levels, spacing, top * -0.5 * spacing, 1.0 / spacing, top * 0.5, top)


@shared
def nearest_level(grid: Grid, value: Real) -> Real:
    index = minimum(maximum(fma(value, grid.per_unit, grid.middle), 0.0), grid.top)
    return fma((index + ROUNDER) - ROUNDER, grid.spacing, grid.lowest)


@shared
def nearest(grid: Grid, z: Complex) -> Complex:
    return join(nearest_level(grid, z.real), nearest_level(grid, z.imag))


@shared
def decide(grid: Grid, y: Pair) -> Pair:
    return nearest(grid, y[0]), nearest(grid, y[1])


@shared
def pack(grid: Grid, d: Pair) -> Word:
    """The level indices of constellation points."""
    digits = fma(fma(fma(d[1].imag, 16.0, d[1].real), 16.0, d[0].imag), 16.0, d[0].real)
    return bits_of(fma(digits, grid.per_unit, grid.middle * 0x1111) + ROUNDER) & 0xFFFF


@shared
def unpack_point(grid: Grid, indices: Word) -> Complex:
    in_phase, quadrature = signed_to_real(indices & 15), signed_to_real((indices >> 4) & 15)
    return join(
        fma(in_phase, grid.spacing, grid.lowest), fma(quadrature, grid.spacing, grid.lowest)
    )


@shared
def unpack(grid: Grid, indices: Word) -> Pair:
    return unpack_point(grid, indices), unpack_point(grid, indices >> 8)


@shared
def to_gray(indices: Word) -> Word:
    return indices ^ ((indices >> 1) & 0x7777)


@shared
def from_gray(labels: Word) -> Word:
    indices = to_gray(labels)
    return indices ^ ((indices >> 2) & 0x3333)


@shared
def quadrants_of(labels: Word, sign_bit: int) -> Word:
    """Each mode's quadrant, in its byte; see `link.differential`."""
    in_phase, quadrature = (labels >> sign_bit) & 0x101, (labels >> (sign_bit + 4)) & 0x101
    return ((quadrature ^ 0x101) << 1) | (in_phase ^ quadrature)


@shared
def relabel(labels: Word, quadrants: Word, turned_by: Word, sign_bit: int) -> Word:
    inner = labels & (((1 << sign_bit) - 1) * 0x1111)
    odd = turned_by & 0x101
    exchange = (inner ^ (inner >> 4)) & ((odd << 4) - odd)
    quadrature = ((quadrants >> 1) & 0x101) ^ 0x101
    signs = ((quadrants & 0x101) ^ quadrature) | (quadrature << 4)
    return (inner ^ exchange ^ (exchange << 4)) | (signs << sign_bit)


@shared
def pilot(lane: Lane, pilots: Array, frame: int, place: int) -> Pair:
    """From a table `(cycle, count, 4)`."""
    row = frame % pilots.shape[0]
    return (
        join(real(lane, pilots[row, place, 0]), pilots[row, place, 1]),
        join(real(lane, pilots[row, place, 2]), pilots[row, place, 3]),
    )


@shared
def _search(grid: Grid, h: Matrix, y: Pair) -> Pair:
    """Tries all first symbols, and slices the second."""
    second_power = pair_power((h[1], h[3]))
    shrink = 1.0 / second_power
    leak = fma(conj(h[3]), h[2], conj(h[1]) * h[0]) * shrink
    weight = power(determinant(h)) * shrink * shrink
    best, best_cost = join(grid.lowest, grid.lowest), grid.top + 1e30
    in_phase = grid.lowest
    for _ in range(grid.levels):
        quadrature = grid.lowest
        for _ in range(grid.levels):
            point = join(in_phase, quadrature)
            miss = y[0] - point
            second = fma(leak, miss, y[1])
            cost = fma(weight, power(miss), power(second - nearest(grid, second)))
            best, best_cost = select(cost < best_cost, point, best), minimum(cost, best_cost)
            quadrature += grid.spacing
        in_phase += grid.spacing
    return decide(grid, (best, fma(leak, y[0] - best, y[1])))


@shared
def _squared_margin(grid: Grid, miss: Complex) -> Real:
    """A floor under the squared distance to any point but the nearest."""
    largest = maximum(maximum(miss.real, -miss.real), maximum(miss.imag, -miss.imag))
    margin = grid.spacing - largest
    return margin * margin


@shared
def most_likely(grid: Grid, h: Matrix, y: Pair) -> Pair:
    """argmin ‖H·(y - c)‖ for the zero-forcing y.

    Changing cᵢ costs at least |yᵢ - cᵢ|² over the power of row i of H⁻¹. Mostly that proves the
    plain decision the best, and saves the search.
    """
    d = decide(grid, y)
    miss = (y[0] - d[0], y[1] - d[1])
    cost, gain = pair_power(apply(h, miss)), power(determinant(h))
    is_sure = _squared_margin(grid, miss[0]) * gain > cost * pair_power((h[1], h[3]))
    is_sure &= _squared_margin(grid, miss[1]) * gain > cost * pair_power((h[0], h[2]))
    if any_lane(~is_sure):
        best = _search(grid, h, y)
        return select(is_sure, d[0], best[0]), select(is_sure, d[1], best[1])
    return d
