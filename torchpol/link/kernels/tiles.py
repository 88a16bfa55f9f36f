"""The exact walk spread over time, for a GPU: a thread to each trajectory and tile of symbols.

A tile's steps do not depend on where the segments are. So `leap` multiplies them up in all tiles
at once, `chain` joins those products into each tile's first states, and `fill` walks all tiles
again from there. Tiles lie at fixed times, so no result depends on the chunks.

The job's `firsts` is a ring of tiles, with all rows for each. A launch's start and stop are
symbols, and it has all rows for each tile that it works on.
"""

from functools import cache

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel, as_index
from torchpol.compiler.values import Value, equal, minimum
from torchpol.link.kernels.fibre import REPAIR_EVERY, Entries, ExactFibre, Fibre

TILE = REPAIR_EVERY


def _firsts(kernel: Kernel, fibre: Fibre, tile: Value) -> Entries:
    rows = kernel.index("rows")
    return Entries(kernel.floats("firsts", tile * rows + kernel.row % rows), fibre.segment.entries)


def _own_tile(kernel: Kernel, modes: int) -> tuple[Fibre, Value]:
    rows = kernel.index("rows")
    return ExactFibre(kernel, modes, kernel.row % rows), kernel.start // TILE + kernel.row // rows


@cache
def leap_kernel(lanes: int, modes: int) -> Kernel:
    """For the tiles that end by the stop. Each leaves its product in the next tile's place."""
    kernel = Kernel("leap", lanes)
    with kernel.building():
        fibre, tile = _own_tile(kernel, modes)
        for n in fibre.all_segments():
            fibre.states[n] = fibre.segment.state(linalg.identity(modes))
        for k in kernel.loop(tile * TILE, (tile + 1) * TILE):
            fibre.step(k)
        for n in fibre.all_segments():
            _firsts(kernel, fibre, tile + 1)[n] = fibre.states[n]
    return kernel


@cache
def chain_kernel(lanes: int, modes: int) -> Kernel:
    """A thread to a trajectory."""
    kernel = Kernel("chain", lanes)
    with kernel.building():
        fibre = ExactFibre(kernel, modes, kernel.row)
        segment = fibre.segment
        with kernel.when(equal(kernel.start, 0)):
            fibre.draw_start(_firsts(kernel, fibre, as_index(0)))
        for tile in kernel.loop(kernel.start // TILE, kernel.stop // TILE):
            before, after = (_firsts(kernel, fibre, tile + later) for later in (0, 1))
            for n in fibre.all_segments():
                product = linalg.product(segment.matrix(after[n]), segment.matrix(before[n]))
                after[n] = segment.repaired(segment.state(product))
    return kernel


@cache
def fill_kernel(lanes: int, modes: int) -> Kernel:
    """For the tiles that hold any of the symbols."""
    kernel = Kernel("fill", lanes)
    with kernel.building():
        fibre, tile = _own_tile(kernel, modes)
        for n in fibre.all_segments():
            fibre.states[n] = _firsts(kernel, fibre, tile)[n]
        for k in kernel.loop(tile * TILE, minimum((tile + 1) * TILE, kernel.stop)):
            with kernel.when(k >= kernel.start):
                fibre.write(k)
            fibre.step(k)
    return kernel
