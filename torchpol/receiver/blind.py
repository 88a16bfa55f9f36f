"""The blind receiver on a whole waveform: it finds lock in the middle, and works outwards."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchpol.core.constellation import Constellation
from torchpol.receiver import coarse
from torchpol.receiver.blocks import Regressors, cellwise, for_all_folds, mean_power, phasor
from torchpol.receiver.frontend import Progress, unwatched
from torchpol.receiver.grid import looks_locked, scrambled, sharpness
from torchpol.receiver.opening import by_phase, opening_filter
from torchpol.receiver.stretch import MOST_PASSES, Settings, Stretch

MARGIN = 192  # symbols at each end of a stretch, which its neighbour decides
TAPS, SYMBOLS_A_TAP, LEAST_TAPS = 31, 250, 7
IMAGE_TAPS = 15
OPENING_SYMBOLS = 8192
CAREFUL_SYMBOLS = 2**17  # a shorter record can afford more passes
LOST = 1.5  # times the neighbour's error, from which lock is checked
COPIED = 0.5  # the correlation of two outputs that carry one polarization


class Plan(NamedTuple):
    """In symbols."""

    stretch: int
    opening_taps: int
    taps: int = TAPS

    def within(self, symbols: int) -> "Plan":
        stretch = min(self.stretch, symbols // coarse.STOKES_CELL * coarse.STOKES_CELL)
        taps = min(self.taps, max(stretch // SYMBOLS_A_TAP, LEAST_TAPS)) | 1
        return Plan(stretch, min(self.opening_taps, taps) | 1, taps)


class Equalized(NamedTuple):
    symbols: np.ndarray
    filtered: np.ndarray | None  # after the filter and the offset, with the SOP and phase left in
    times: np.ndarray
    responses: np.ndarray  # at those symbols, as `Stretch.responses`
    frequencies: np.ndarray  # of the carrier in each stretch, in radians a symbol
    settings: Settings  # of the middle
    can_lock: bool


def opened(waveform: np.ndarray, plan: Plan) -> np.ndarray:
    """The filter that the constant modulus finds, at its full length."""
    skipped = max(waveform.shape[1] // 2 - OPENING_SYMBOLS, 0) // 2 * 2
    taps = opening_filter(waveform[:, skipped:][:, : 2 * OPENING_SYMBOLS], plan.opening_taps)
    return np.pad(taps, ((0, 0), (0, 0), ((plan.taps - plan.opening_taps) // 2,) * 2))


def through(taps: np.ndarray, waveform: np.ndarray) -> np.ndarray:
    return Regressors(by_phase(waveform), taps.shape[2]).filtered(for_all_folds(taps))


def _fit(symbols: np.ndarray, modulation: str) -> tuple[float, float]:
    """The log likelihood of symbols of unit power, and their likeliest noise in spacings."""
    axis, fits = coarse.pixel_centres(128), []
    counts = np.bincount(coarse.pixels_of(symbols, len(axis)).ravel(), minlength=len(axis) ** 2)
    for deviation in np.geomspace(0.02, 0.5, 20):
        power = 1 + 2 * deviation**2
        density = coarse.log_density(modulation, axis * power**0.5, deviation) + np.log(power)
        fits.append((counts @ density.ravel(), deviation / Constellation(modulation).spacing))
    return max(fits)


def first_settings(taps: np.ndarray, symbols: np.ndarray, formats: Sequence[str]) -> list[Settings]:
    """For each format, the likeliest first. `symbols` are the output of `taps`."""
    symbols = symbols / (mean_power(symbols) + 1e-30) ** 0.5
    separated, modes = cellwise(coarse.separating_rotations(symbols), symbols), len(symbols)
    image, found = (
        np.zeros((modes, modes, min(IMAGE_TAPS, taps.shape[2] // 2 | 1)), np.complex64),
        [],
    )
    for name in formats:
        frequency = coarse.carrier_frequency(separated, name)
        steady = separated * phasor(np.arange(symbols.shape[1]) * -frequency)
        scores = coarse.phase_scores(steady, name, coarse.SHARP)
        width = coarse.phase_width(scores)
        steady *= np.repeat(phasor(coarse.searched_phases(scores, width)), coarse.CELL, 1)
        likelihood, noise = _fit(steady, name)
        blur = coarse.BLURRED if noise > coarse.SMEARED else coarse.SHARP
        found.append(
            (likelihood, Settings(name, taps, image, image[:, 0, :1], frequency, width, blur))
        )
    return [settings for _, settings in sorted(found, key=lambda each: -each[0])]


def likeliest_format(waveform: np.ndarray, plan: Plan, formats: Sequence[str]) -> str:
    plan = plan.within(waveform.shape[1] // 2)
    part = waveform[:, : 2 * plan.stretch]
    taps = opened(part, plan)
    return first_settings(taps, through(taps, part), formats)[0].modulation


def are_copies(symbols: np.ndarray) -> bool:
    """Whether both outputs carry one polarization, at any delay that a filter could make."""
    lags, most = range(-(TAPS // 2), TAPS // 2 + 1), COPIED * symbols.shape[1]
    return len(symbols) == 2 and any(
        abs(np.vdot(symbols[0], np.roll(symbols[1], lag))) > most for lag in lags
    )


def is_locked(symbols: np.ndarray, modulation: str) -> bool:
    constellation = Constellation(modulation)
    baseline = sharpness(scrambled(symbols), constellation)
    return looks_locked(symbols, constellation, baseline) and not are_copies(symbols)


def _starts(length: int, stretch: int) -> np.ndarray:
    count = 1 + -(-(length - stretch) // (stretch - 2 * MARGIN))
    return np.linspace(0, length - stretch, count).round().astype(int)


def _outwards(count: int) -> Iterator[tuple[int, int]]:
    """Each index, with that of the neighbour that comes before it."""
    middle = count // 2
    yield middle, middle
    yield from ((index, index - 1) for index in range(middle + 1, count))
    yield from ((index, index + 1) for index in reversed(range(middle)))


def _afresh(
    part: np.ndarray, plan: Plan, modulation: str, shared: tuple[slice, np.ndarray] | None
) -> Stretch:
    taps = opened(part, plan)
    (settings,) = first_settings(taps, through(taps, part), [modulation])
    # The second start searches the phase behind a better filter.
    settings = Stretch(part, settings, shared).converge(3).settings if shared else settings
    return Stretch(part, settings, shared).converge(4)


def equalize(
    waveform: np.ndarray,
    plan: Plan,
    modulation: str,
    keep_filtered: bool,
    can_lock: bool,
    progress: Progress = unwatched,
) -> Equalized:
    """Unless it `can_lock`, it does not spend time on trying."""
    modes, length = len(waveform), waveform.shape[1] // 2
    plan = plan.within(length)
    starts = _starts(length, plan.stretch)
    joints = np.r_[0, (starts[1:] + starts[:-1] + plan.stretch) // 2, length]
    symbols = np.empty((modes, length), np.complex64)
    filtered = np.empty_like(symbols) if keep_filtered else None
    handed: dict[int, Settings] = {}
    responses, least_passes = {}, 3 if length < CAREFUL_SYMBOLS else 1
    for index, neighbour in _outwards(len(starts)):
        start, (low, high) = starts[index], joints[index : index + 2]
        part = waveform[:, 2 * start : 2 * (start + plan.stretch)]
        seam = slice(low - 128, low) if neighbour < index else slice(high, high + 128)
        own_seam, own = (
            slice(seam.start - start, seam.stop - start),
            slice(low - start, high - start),
        )
        if index == neighbour:
            stretch = _afresh(part, plan, modulation, None)
        else:
            given, shared = handed[neighbour], (own_seam, symbols[:, seam])
            stretch = Stretch(part, given, shared).converge(
                least_passes, MOST_PASSES if can_lock else 1
            )
            if (
                can_lock
                and stretch.error > LOST * handed[len(starts) // 2].error
                and not is_locked(stretch.equalized, modulation)
            ):
                stretch = min(
                    stretch, _afresh(part, plan, modulation, shared), key=lambda each: each.error
                )
        handed[index], symbols[:, low:high] = stretch.settings, stretch.equalized[:, own]
        if filtered is not None:
            match = (
                np.vdot(stretch.filtered[:, own_seam], filtered[:, seam])
                if index != neighbour
                else 1
            )
            filtered[:, low:high] = stretch.filtered[:, own] * np.exp(1j * np.angle(match))
        times, response = stretch.responses()
        is_own = (times >= own.start) & (times < own.stop)
        responses[index] = (start + times[is_own], response[is_own].astype(np.complex64))
        progress(1 / len(starts))
    order = range(len(starts))
    times, response = (np.concatenate([responses[index][i] for index in order]) for i in (0, 1))
    frequencies = np.array([handed[index].frequency for index in order])
    return Equalized(
        symbols, filtered, times, response, frequencies, handed[len(starts) // 2], can_lock
    )
