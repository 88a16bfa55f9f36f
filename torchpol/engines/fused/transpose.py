"""Moves users' records, `(batch, modes, K)` in complex64, into lanes and back.

A launch's flags are the record in the first lane of the first row.
"""

from collections.abc import Iterator
from functools import cache

from torchpol.compiler.kernel import BYTES, Kernel
from torchpol.compiler.values import REAL, WORD, Value
from torchpol.link.kernels.symbols import Grid, word_count

CACHE_LINE = 8  # in samples


def _runs(kernel: Kernel, name: str, mode: int) -> Iterator[tuple[Value, int, list[Value]]]:
    """Loops over the times: each run's first, its length, and where its lanes' records are."""
    first, line = kernel.flags + kernel.row * kernel.lanes, kernel.size(name, 2) * (2 * BYTES)
    last, spacing = kernel.size(name, 0) - 1 - first, line * kernel.size(name, 1)
    origin = kernel.address(name) + first * spacing + line * mode
    at_once = min(kernel.lanes // 2, CACHE_LINE)
    tail = kernel.stop - (kernel.stop - kernel.start) % at_once
    for start, stop, count in ((kernel.start, tail, at_once), (tail, kernel.stop, 1)):
        for k in kernel.loop(start, stop, count):
            yield k, count, [origin + k * (2 * BYTES), spacing, last]


@cache
def import_kernel(lanes: int, modes: int) -> Kernel:
    kernel = Kernel("import", lanes)
    with kernel.building():
        received = kernel.strip("received", 2 * modes)
        for mode in range(modes):
            for k, count, (address, spacing, last) in _runs(kernel, "records", mode):
                values = kernel.gather(address, spacing, last, 2 * count)
                for at in range(count):
                    received.store(k + at, values[2 * at : 2 * at + 2], 2 * mode)
    return kernel


@cache
def export_kernel(lanes: int, modulation: str, modes: int) -> Kernel:
    kernel = Kernel("export", lanes)
    with kernel.building():
        grid, equalized = Grid(modulation), kernel.strip("equalized", 2 * modes)
        decisions = kernel.strip("decisions", word_count(modes))
        for mode in range(modes):
            for k, count, (address, spacing, last) in _runs(kernel, "equalized_records", mode):
                values = [equalized.read(k + at, [REAL] * 2, 2 * mode) for at in range(count)]
                kernel.scatter(address, spacing, last, values)
            for k, count, (address, spacing, last) in _runs(kernel, "decision_records", mode):
                points = [grid.unpack(decisions.read(k + at, WORD), modes) for at in range(count)]
                kernel.scatter(address, spacing, last, [each[mode] for each in points])
    return kernel
