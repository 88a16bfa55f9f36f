"""Reference receivers that are given the true channel."""

from torch import Tensor

from torchpol.core.matrices import apply_each, inverse, most_likely
from torchpol.trackers.base import Output, Tracker, Window


def detect(channel: Tensor, window: Window, maximum_likelihood: bool) -> Output:
    """With one channel matrix per symbol. The equalized symbols are zero-forcing either way."""
    weights = inverse(channel)
    equalized = apply_each(weights, window.received)
    if not maximum_likelihood:
        return Output(equalized, window.decide(equalized), weights)
    decisions = most_likely(channel, window.received, window.constellation)
    return Output(equalized, window.decide(decisions), weights)


class KnownChannel(Tracker):
    window = stride = 256
    sees = "channel"
    pilots_optional = True
    maximum_likelihood = False

    def update(self, state: Tensor, window: Window) -> tuple[Tensor, Output]:
        assert window.truth is not None
        return state, detect(window.truth.movedim(-1, 1), window, self.maximum_likelihood)


class KnownZf(KnownChannel):
    """Decisions on H⁻¹·x."""

    pilot_aided = True


class KnownDiff(KnownChannel):
    """Decisions on H⁻¹·x, for the differentially coded signal."""


class KnownMl(KnownChannel):
    """The pair c with the least ‖x - H·c‖."""

    pilot_aided = True
    two_modes_only = True
    maximum_likelihood = True
