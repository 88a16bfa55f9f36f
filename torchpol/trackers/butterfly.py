"""What the receivers for PMD share: a 2×2 "butterfly" filter with taps half a symbol apart.

A filter is `(batch, taps, outputs, inputs)`.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpol.core.errors import InputError, check_count
from torchpol.core.frames import Frames
from torchpol.core.matrices import inverse, power
from torchpol.link.spec import Channel, Link
from torchpol.trackers.base import Tracker
from torchpol.trackers.carrier import LEAST_TRAINING
from torchpol.trackers.gradient import is_collapsed

DEFAULT_TAPS, LEAST_TAPS, MOST_TAPS = 15, 7, 101
OFF_CENTRE, OFF_CENTRE_TAPS = 0.01, 17  # such an offset moves the signal in the matched filter
AMBIGUOUS_DGD = 0.5  # from here, some fibres delay an input by over half a symbol
IN_BAND = {-3: -0.15, -1: 0.62, 0: 1.0, 1: 0.62, 3: -0.15}  # a half-band low-pass, by lag
STRIDE = 1000  # about
MISSING = 50.0  # the power of a sample, where the mean is 1


def taps_for(channel: Channel) -> int:
    """They span the pulse, three times the mean DGD, and the dispersion's spread."""
    dgd, spread = channel.mean_dgd or 0.0, abs(channel.dispersion or 0.0)
    taps = 2 * math.ceil(1.95 + 3 * dgd + 1.1 * spread) + 1
    if taps > MOST_TAPS:
        raise InputError(
            f"A mean DGD of {dgd:.3g} symbols and a dispersion that spreads over {spread:.3g} need "
            f"{taps} taps, and a receiver has at most {MOST_TAPS}. Lower them, or give taps."
        )
    is_off_centre = abs(channel.carrier_offset or 0.0) > OFF_CENTRE
    return max(taps, OFF_CENTRE_TAPS if is_off_centre else LEAST_TAPS)


def caution_for(algorithm: str, pilot_aided: bool, link: Link) -> str | None:
    """Why its errors on this link may say little about its tracking."""
    if not pilot_aided and (link.channel.mean_dgd or 0) > AMBIGUOUS_DGD:
        return (
            f"Above a mean DGD of {AMBIGUOUS_DGD} symbols, some fibres delay an input by over half "
            f"a symbol. A blind {algorithm} may then lock with its outputs whole symbols apart, "
            "and all of them count as errors. See also ser_locked."
        )
    needs_training = algorithm != "pmd_smoother" or link.channel.carrier_offset
    if pilot_aided and needs_training and link.training_count < LEAST_TRAINING:
        return f"With training below {LEAST_TRAINING} symbols, {algorithm} may never find lock."
    return None


@dataclass
class Butterfly(Tracker):
    taps: int = DEFAULT_TAPS

    samples_per_symbol = 2
    two_modes_only = True
    step_times_taps: ClassVar[float] = 0.06  # by default

    def __post_init__(self) -> None:
        check_count("taps", self.taps, 3, MOST_TAPS)
        if self.taps % 2 == 0:
            raise InputError(f"taps must be odd, so that one is in the middle; got {self.taps}.")
        self.default_step = float(f"{self.step_times_taps / self.taps:.2g}")

    @property
    def training_step(self) -> float:
        """LMS is quickest near this step, and diverges from about 0.3 / taps."""
        return min(0.02, 0.2 / self.taps)

    def first_filter(self, channel: Tensor) -> Tensor:
        return pad(inverse(channel)[:, None], (0, 0, 0, 0, self.taps // 2, self.taps // 2))

    def under_taps(self, received: Tensor) -> Tensor:
        """Each symbol's samples, `(batch, taps, inputs, symbols)`."""
        return received.unfold(-1, self.taps, 2).permute(0, 3, 1, 2)


def whole_frames(frames: Frames) -> int:
    """A stride of whole frames, unless they are long."""
    if frames.length > 2 * STRIDE:
        return STRIDE
    return max(round(STRIDE / frames.length), 1) * frames.length


def filtered(taps: Tensor, samples: Tensor) -> Tensor:
    """Tap by tap, so that a kernel loads each sample once for all that it enters."""
    return (taps @ samples).sum(1)


def gradient(error: Tensor, samples: Tensor) -> Tensor:
    """Σ e·x† over the symbols, for each tap."""
    return error[:, None] @ samples.mH


def centre_response(taps: Tensor) -> Tensor:
    """The 2×2 matrix that the filter is at the centre of the band."""
    return taps.sum(1)


def delayed(taps: Tensor, samples: int) -> Tensor:
    """Tap t becomes tap t + `samples`, and zeros move in."""
    count = taps.shape[1]
    wide = pad(taps, (0, 0, 0, 0, abs(samples), abs(samples)))
    return wide.narrow(1, abs(samples) - samples, count)


def separated(taps: Tensor) -> Tensor:
    """Where both outputs follow one polarization, the second restarts as the first's complement.

    That is the other row of a filter which is unitary at every frequency.
    """
    top = taps[:, :, 0]
    lower = torch.stack([-top[..., 1], top[..., 0]], dim=-1).conj().flip(1)
    is_one = is_collapsed(centre_response(taps))[:, None, None, None]
    return torch.where(is_one, torch.stack([top, lower], dim=2), taps)


def _lags(taps: Tensor) -> Tensor:
    """Each output's centre of mass, in symbols from the middle tap, as `(batch, 1, 2, 1)`.

    Only the signal's band counts: outside it, the taps keep the spike that they started with.
    """
    reach = max(IN_BAND)
    wide = pad(taps, (0, 0, 0, 0, reach, reach))
    in_band = torch.stack([gain * delayed(wide, lag) for lag, gain in IN_BAND.items()]).sum(0)
    mass, middle = power(in_band).sum(-1, keepdim=True), wide.shape[1] // 2
    moments = [(tap - middle) / 2 * own for tap, own in enumerate(mass.split(1, 1))]
    return torch.stack(moments).sum(0) / mass.sum(1, keepdim=True)


def recentred(taps: Tensor) -> Tensor:
    """Moves each output a symbol toward the middle tap, where it has locked early or late.

    PMD delays one input as much as it advances the other. So the right filter's two lags add up
    to none, and of all such filters the one whose lags differ least is the likeliest.
    """
    first, second = _lags(taps).split(1, 2)
    both = (first + second).round()
    own = ((both + first - second) / 2).round()
    excess = torch.cat([own, both - own], 2)
    return torch.where(
        excess > 0, delayed(taps, -2), torch.where(excess < 0, delayed(taps, 2), taps)
    )


def cleaned(received: Tensor) -> Tensor:
    """With zeros for NaN, and for samples so large that they would throw a filter off."""
    return torch.where(power(received) < MISSING, received, 0)
