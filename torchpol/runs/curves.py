"""The axes along which an error rate crosses a target, and the curves of a run along them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from torchpol.engines.fields import BIT_ERRORS, ERRORS
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point, Series, digest


class Located(Protocol):
    @property
    def point(self) -> Point: ...

    @property
    def series(self) -> Series: ...


Member = TypeVar("Member", bound=Located)


class Sample(NamedTuple):
    """A series' error rate in each trajectory."""

    indices: np.ndarray
    rates: np.ndarray
    burst: float  # the rate that one lost block gives a trajectory
    floor: float  # half an error in all, which stands in for none


def ser_sample(ledger: Ledger, series: Series) -> Sample:
    (indices, counts), counted = ledger.sample(series), ledger.point.blocks(series).counted
    floor = 0.5 / (counted * max(len(indices), 1))
    return Sample(indices, counts[:, ERRORS] / counted, ledger.burst(series) / counted, floor)


def ber_sample(ledger: Ledger, series: Series) -> Sample:
    indices, counts = ledger.sample(series)
    _, _, burst, floor = ser_sample(ledger, series)
    bits, counted = ledger.point.bits, ledger.point.blocks(series).counted
    return Sample(indices, counts[:, BIT_ERRORS] / (counted * bits), burst / 2, floor / bits)


@dataclass(frozen=True)
class Axis:
    name: str  # `snr_db`, or one of a point's settings
    target_name: str
    is_rising: bool
    is_logarithmic: bool
    resolution: float  # the default of `refine_to`, in positions

    def is_of_bits(self, point: Point) -> bool:
        return self.name == "snr_db" and point.reporting.get("target_ber") is not None

    def target(self, point: Point) -> float:
        name = "target_ber" if self.is_of_bits(point) else self.target_name
        return (point.method | point.reporting)[name]

    def sample(self, ledger: Ledger, series: Series) -> Sample:
        """Of the rate that the target is for."""
        return (ber_sample if self.is_of_bits(ledger.point) else ser_sample)(ledger, series)

    def value(self, member: Located) -> float | None:
        return member.series.snr_db if self.name == "snr_db" else member.point.settings[self.name]

    def position(self, member: Located) -> float:
        """Its value on the scale of interpolation; not finite if it has no place on a curve."""
        value = self.value(member)
        if value is None or (self.is_logarithmic and value <= 0):
            return math.nan
        return math.log(value) if self.is_logarithmic else value

    def positions(self, curve: Sequence[Located]) -> np.ndarray:
        return np.array([self.position(member) for member in curve])

    def value_at(self, position: float) -> float:
        return math.exp(position) if self.is_logarithmic else float(position)

    def moved(self, member: Located, value: float) -> Point:
        """A point that holds only this series, at another value."""
        point, series = member.point, member.series
        if self.name == "snr_db":
            return replace(point, series=[replace(series, snr_db=value)])
        return replace(point, settings=point.settings | {self.name: value}, series=[series])

    def curve_key(self, member: Located) -> tuple:
        point = self.moved(member, 0.0)
        return point.experiment, digest([point.settings, point.method]), point.series[0].name

    def curves(self, members: Iterable[Member]) -> list[list[Member]]:
        """Those that differ only along this axis, in order, if two or more were asked for."""
        groups = defaultdict(list)
        for member in members:
            if math.isfinite(self.position(member)):
                groups[self.curve_key(member)].append(member)
        return [
            sorted(group, key=self.position)
            for group in groups.values()
            if sum(not member.series.added for member in group) > 1
        ]


DRIFT = Axis("drift", "tolerance_ser", is_rising=True, is_logarithmic=True, resolution=0.05)
SNR = Axis("snr_db", "target_ser", is_rising=False, is_logarithmic=False, resolution=0.05)
AXES = {axis.name: axis for axis in (DRIFT, SNR)}
