"""Polarization tracking in coherent optical links.

The names in `__all__` are the public interface; every submodule is private. They load on first
use, so that the command line starts without torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpol.api.checking import check_tracker
    from torchpol.api.simulation import simulate
    from torchpol.api.tracking import TrackResult, track
    from torchpol.core.errors import InputError
    from torchpol.engines.signals import Signal
    from torchpol.link.spec import Burst, Channel
    from torchpol.recordings.drift import measured_drift
    from torchpol.recordings.reception import Reception, receive
    from torchpol.trackers.base import Output, Tracker, Window

__version__ = "0.1.0"
__all__ = [
    "Burst",
    "Channel",
    "InputError",
    "Output",
    "Reception",
    "Signal",
    "TrackResult",
    "Tracker",
    "Window",
    "check_tracker",
    "measured_drift",
    "receive",
    "simulate",
    "track",
]
_MODULES = (
    "core.errors",
    "link.spec",
    "trackers.base",
    "api.tracking",
    "api.simulation",
    "recordings.drift",
    "api.checking",
    "recordings.reception",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if value := getattr(importlib.import_module(f"torchpol.{module}"), name, None):
                return value
    raise AttributeError(f"module 'torchpol' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
