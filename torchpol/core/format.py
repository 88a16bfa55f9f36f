"""What a signal is. Free of torch, so that a config is refused quickly."""

from typing import NamedTuple

LEVELS = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}  # the square ones, which are simulated
CROSS = "32qam"
MODULATIONS = ("qpsk", "16qam", CROSS, "64qam", "256qam")  # those that can be tracked


class Format(NamedTuple):
    """Frames that begin with pilots or, with no frames, differential coding."""

    modulation: str = "16qam"
    modes: int = 2
    frame: int = 0
    pilots: int = 0
    samples: int = 1  # a symbol; symbol k lies at sample k·samples
    training: int = 0  # the record's first symbols, which the receiver knows
    is_equalized: bool = False  # by the MMSE filter of the true waveform link

    @property
    def is_differential(self) -> bool:
        return not self.frame

    @property
    def equalized(self) -> "Format":
        return self._replace(samples=1, is_equalized=True)

    @property
    def as_sent(self) -> "Format":
        """Without what only the receiver's side decides."""
        return self._replace(samples=1, is_equalized=False)
