"""How a record is cut up for scoring. Both engines follow this file."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpol.link.spec import Link, Receives

BLIND_BLOCK = 1000  # symbols per use of the genie that undoes a swap of outputs
STRETCH = 50  # a stretch with more than half of its symbols wrong is out of lock
DIVERGED_POWER = 1e12  # an output beyond this, or NaN, is wrong in every bit
SQUARED_ERROR_CAP = 16.0
GMI_EVERY = 32
MIN_VARIANCE = 1e-6
MAX_TIME_BINS = 200


def gmi_place(first: Any, symbols: Any) -> Any:
    """Which of the `symbols` from `first` on is rated. A fixed place would alias with a stride."""
    mixed = (first * 0x9E3779B1) & 0xFFFFFFFF
    return first + (((mixed ^ (mixed >> 16)) * 0x45D9F3B >> 16) & 0xFFFF) % symbols


class Blocks(NamedTuple):
    """Block j covers `origin + j·period` up to the next; its first `skip` symbols are pilots."""

    origin: int
    period: int
    skip: int
    end: int
    first_counted: int  # the blocks before it are the warm-up, or all training
    training: int = 0  # no symbol before it is scored

    @property
    def total(self) -> int:
        return -((self.origin - self.end) // self.period)

    def span(self, block: int) -> tuple[int, int]:
        start = self.origin + block * self.period
        return max(start, 0), min(start + self.period, self.end)

    def complete(self, available: int) -> int:
        """How many blocks end within the first `available` symbols."""
        if available >= self.end:
            return self.total
        return max(available - self.origin, 0) // self.period

    def first_scored(self, block: int) -> int:
        """It may lie beyond the block."""
        return max(self.span(block)[0] + self.skip, self.training)

    def _payload_before(self, time: int) -> int:
        blocks, rest = divmod(time, self.period)
        return time - blocks * self.skip - min(rest, self.skip)

    def scored_in(self, first: int, last: int) -> int:
        """The scored symbols of the blocks `first` to `last - 1`."""
        start, stop = max(self.span(first)[0], self.training), self.span(last - 1)[1]
        return max(self._payload_before(stop) - self._payload_before(start), 0)

    @property
    def counted(self) -> int:
        return self.scored_in(self.first_counted, self.total)

    @property
    def counted_blocks(self) -> int:
        is_last_empty = self.scored_in(self.total - 1, self.total) == 0
        return self.total - self.first_counted - is_last_empty

    @property
    def blocks_per_bin(self) -> int:
        return -(-self.total // MAX_TIME_BINS)

    def time_bins(self) -> list[tuple[int, int]]:
        step = self.blocks_per_bin
        return [(first, min(first + step, self.total)) for first in range(0, self.total, step)]


@dataclass(frozen=True)
class Record:
    """What each trajectory of a point is."""

    link: Link
    symbols: int
    warmup: int = 10_000
    timeline: bool = False

    def blocks(self, receiver: Receives) -> Blocks:
        form = self.link.format_for(receiver)
        if not form.is_differential:
            trained = form.training // form.frame
            return Blocks(0, form.frame, form.pilots, self.symbols, trained, form.training)
        warm_blocks = -(-self.warmup // BLIND_BLOCK)
        origin = self.warmup - warm_blocks * BLIND_BLOCK
        return Blocks(origin, BLIND_BLOCK, 0, self.symbols, warm_blocks)
