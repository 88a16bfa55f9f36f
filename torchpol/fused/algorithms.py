"""Which kernel serves which tracker. A subclass has none, as it may behave differently."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchpol.core.constellation import Constellation
from torchpol.fused.kernels import data_aided, gradients, hybrids, known, rls, smoother, windows
from torchpol.fused.kernels.receive import Algorithm
from torchpol.trackers.base import Tracker
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.mcma import axis_modulus
from torchpol.trackers.modulus import godard_modulus, ring_edges


class Kernel(NamedTuple):
    algorithm: Algorithm
    state: int = 8  # floats per trajectory
    scratch: int = 0  # floats per symbol
    scratch_symbols: Callable[[Tracker, Any], int] = lambda tracker, frames: tracker.window
    constants: Callable[[Any, Constellation, Any], Sequence[float]] = lambda *_: [0.0]


def _rde_constants(tracker: Tracker, points: Constellation, frames: Any) -> list[float]:
    innermost, *outer = points.squared_radii()
    pairs = zip(ring_edges(points), outer, strict=True)
    return [godard_modulus(points), innermost, *(value for pair in pairs for value in pair)]


_BY_NAME = {
    "sw_ls": Kernel(windows.sw_ls, scratch=4),
    "sw_kabsch": Kernel(windows.sw_kabsch, scratch=4),
    "dd_kabsch": Kernel(windows.sw_kabsch, scratch=4),
    "ddlms": Kernel(gradients.ddlms),
    "mcma": Kernel(
        gradients.mcma, constants=lambda tracker, points, _: [axis_modulus(points), tracker.guard]
    ),
    "cma": Kernel(
        gradients.rings, constants=lambda _, points, frames: [godard_modulus(points)] * 2
    ),
    "rde": Kernel(gradients.rings, constants=_rde_constants),
    "rls": Kernel(rls.rls, rls.STATE_FLOATS),
    "dd_czegledi": Kernel(gradients.dd_czegledi),
    "ls_ddlms": Kernel(hybrids.ls_ddlms),
    "ls_sw_kabsch": Kernel(hybrids.ls_sw_kabsch, scratch=4),
    "ls_dd_czegledi": Kernel(hybrids.ls_dd_czegledi),
    "smoother": Kernel(
        smoother.smoother,
        smoother.STATE_FLOATS,
        smoother.VISIT_FLOATS,
        lambda tracker, frames: tracker.extent(frames)[0],
        lambda tracker, _, frames: tracker.extent(frames),
    ),
    "data_aided": Kernel(
        data_aided.data_aided,
        data_aided.SUM_FLOATS,
        data_aided.SUM_FLOATS,
        lambda _, frames: frames.length,
    ),
    "known_ml": Kernel(known.known_ml),
    "known_zf": Kernel(known.known_zf),
    "known_diff": Kernel(known.known_zf),
}
KERNELS: dict[type[Tracker], Kernel] = {
    tracker_class(name): kernel for name, kernel in _BY_NAME.items()
}
