"""Which kernel serves which tracker. A subclass has none, as it may behave differently."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchpol.fused.kernels import gradients, hybrids, known, windows
from torchpol.fused.kernels.receive import Algorithm
from torchpol.link.constellation import Constellation
from torchpol.trackers.base import Tracker
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.mcma import axis_modulus


class Kernel(NamedTuple):
    algorithm: Algorithm
    state: int = 8  # floats per trajectory
    scratch: int = 0  # floats per symbol
    scratch_symbols: Callable[[Tracker, int], int] = lambda tracker, extent: tracker.window
    constants: Callable[[Any, Constellation], Sequence[float]] = lambda *_: [0.0]


_BY_NAME = {
    "sw_ls": Kernel(windows.sw_ls, scratch=4),
    "sw_kabsch": Kernel(windows.sw_kabsch, scratch=4),
    "dd_kabsch": Kernel(windows.sw_kabsch, scratch=4),
    "ddlms": Kernel(gradients.ddlms),
    "mcma": Kernel(gradients.mcma, constants=lambda _, points: [axis_modulus(points)]),
    "dd_czegledi": Kernel(gradients.dd_czegledi),
    "ls_ddlms": Kernel(hybrids.ls_ddlms),
    "ls_sw_kabsch": Kernel(hybrids.ls_sw_kabsch, scratch=4),
    "ls_dd_czegledi": Kernel(hybrids.ls_dd_czegledi),
    "known_ml": Kernel(known.known_ml),
    "known_zf": Kernel(known.known_zf),
    "known_diff": Kernel(known.known_zf),
}
KERNELS: dict[type[Tracker], Kernel] = {
    tracker_class(name): kernel for name, kernel in _BY_NAME.items()
}
