"""The blind receiver on one stretch of symbols.

In order: a butterfly filter; the carrier and the SOP; a few directions of the filter that follow
drift; the phase; and the transmitter's I/Q image and leaked carrier. All are fitted to the
decisions, and each symbol is served by fits to other symbols only.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import linalg

from torchpol.core.constellation import Constellation
from torchpol.receiver import coarse
from torchpol.receiver.blocks import (
    Regressors,
    cellwise,
    followed,
    for_all_folds,
    in_cells,
    mean_power,
    phasor,
    shrunk,
)
from torchpol.receiver.coarse import CELL
from torchpol.receiver.grid import decided
from torchpol.receiver.opening import by_phase, first_image, in_time

PHASE_CELL = 4
SHAPES = 3  # across the band: flat, a slope (delay and PMD) and a bend
MOST_PASSES = 14
STALLED = 0.997  # of the error, from one pass to the next
CHANCE_GAINS, SMALL_GAIN = 3.0, 1.4  # that the filters and the tracking may make in a last pass
FREQUENCIES = np.linspace(-0.4, 0.4, 9)  # at which the response is kept
RESPONSE_CELLS = 16
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


@dataclass(frozen=True)
class Settings:
    """What a stretch hands to its neighbour."""

    modulation: str
    taps: np.ndarray  # (outputs, rows of `by_phase`, symbols)
    image: np.ndarray  # (outputs, outputs, symbols), on the conjugate
    leak: np.ndarray  # (outputs, 1)
    frequency: float  # in radians a symbol
    phase_width: int
    blur: float  # of the phase search
    error: float = 0  # mean squared, against the decisions


@lru_cache
def _directions(modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Real coordinates of the matrices that drift, but for the phases; and which move alike."""
    units = PAULI / 2**0.5 if modes == 2 else np.ones((1, 1, 1))
    basis, kinds, is_kept = [], [], []
    for shape in range(SHAPES):
        for factor in (1, 1j):
            for index, unit in enumerate(units):
                matrix = np.kron(np.eye(SHAPES)[shape], factor * unit).astype(np.complex64)
                basis.append(matrix.view(np.float32).ravel())
                kinds.append(4 * shape + 2 * (factor == 1) + (index > 0))
                is_kept.append(shape > 0 or factor == 1 or index > 1)
    kept = np.array(kinds)[is_kept]
    return np.array(basis)[is_kept], (kept[:, None] == kept).astype(np.float32)


def _with_half_steps(filters: np.ndarray) -> np.ndarray:
    """More outputs, which lie half a symbol later."""
    folds, modes, rows, count = filters.shape
    both = np.zeros((folds, 2 * modes, rows, count + 1), np.complex64)
    both[:, :modes, :, :-1] = filters
    both[:, modes:, modes:, :-1] = filters[:, :, :modes]
    both[:, modes:, :modes, 1:] = filters[:, :, modes:]
    return both


def _nearest_relabelling(symbols: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The swap and quarter turns that bring the symbols nearest to the reference."""
    match = reference @ symbols.conj().T
    order = linalg.block_diag(*[1] * len(match))
    order = max(order, order[::-1], key=lambda each: (each * abs(match)).sum())
    return (order * 1j ** np.round(np.angle(match) / (np.pi / 2))).astype(np.complex64)


class Stretch:
    """`waveform` has two samples a symbol, and a multiple of 64 symbols."""

    def __init__(
        self,
        waveform: np.ndarray,
        settings: Settings,
        shared: tuple[slice, np.ndarray] | None = None,
    ) -> None:
        """`shared` holds a neighbour's outputs for some of the same symbols, to agree with."""
        self._given, self._modes = settings, len(waveform)
        self._constellation, self._length = (
            Constellation(settings.modulation),
            waveform.shape[1] // 2,
        )
        self._inputs = Regressors(by_phase(waveform), settings.taps.shape[2])
        self._inverse_gram = self._inputs.inverse_gram()
        self._taps, self._image = for_all_folds(settings.taps), for_all_folds(settings.image)
        self._leak, self.error = settings.leak, settings.error
        self._ramp = phasor(np.arange(self._length, dtype="f4") * -settings.frequency)
        self._filter()
        self._find_turns(shared)
        if not settings.image.any():
            self._image = for_all_folds(
                first_image(cellwise(self._turns, self.filtered), settings.image.shape[2])
            )

    def _filter(self) -> None:
        outputs = self._inputs.filtered(_with_half_steps(self._taps))
        self.filtered, self._halves = outputs[: self._modes] * self._ramp, outputs[self._modes :]
        self._halves *= self._ramp * complex(np.exp(-0.5j * self._given.frequency))

    def _find_turns(self, shared: tuple[slice, np.ndarray] | None) -> None:
        rotations = coarse.separating_rotations(self.filtered)
        separated = cellwise(rotations, self.filtered)
        scores = coarse.phase_scores(separated, self._given.modulation, self._given.blur)
        phases = coarse.searched_phases(scores, self._given.phase_width)
        self._turns = phasor(phases).T[..., None] * rotations
        if shared is not None:
            own = cellwise(self._turns, self.filtered)[:, shared[0]]
            relabelling = _nearest_relabelling(own, shared[1])
            self._turns, phases = relabelling @ self._turns, abs(relabelling) @ phases
        self._coarse = np.repeat(phases, CELL // PHASE_CELL, 1).astype(np.float32)
        self._fine = np.zeros_like(self._coarse)
        self._drift = np.zeros((len(rotations), self._modes, SHAPES * self._modes), np.complex64)

    def _shapes(self) -> np.ndarray:
        """Three versions of the outputs, of unit power and nearly uncorrelated."""
        shapes = np.empty((SHAPES, self._modes, self._length), np.complex64)
        later, earlier = self._halves, np.roll(self._halves, 1, 1)
        shapes[0] = self.filtered
        np.subtract(later, earlier, out=shapes[1])
        np.add(later, earlier, out=shapes[2])
        self._overlap = float(
            np.vdot(shapes[0], shapes[2]).real / np.vdot(shapes[0], shapes[0]).real
        )
        shapes[2] -= self._overlap * shapes[0]
        self._scales = np.array(
            [1, *((mean_power(each) + 1e-9) ** -0.5 for each in shapes[1:])], "f4"
        )
        for shape, scale in zip(shapes, self._scales, strict=True):
            shape[:] = cellwise(self._turns * scale, shape)
        return shapes.reshape(-1, self._length)

    def _rotor(self) -> np.ndarray:
        return np.repeat(phasor(self._fine), PHASE_CELL, 1)

    def _follow_phase(self, errors: np.ndarray, outputs: np.ndarray) -> None:
        leads = (errors * outputs.conj()).imag.reshape(self._modes, -1, PHASE_CELL)
        walks = self._coarse + self._fine + leads @ np.full(PHASE_CELL, 1 / PHASE_CELL, "f4")
        trend = np.linspace(walks[:, 0], walks[:, -1], walks.shape[1], axis=1, dtype="f4")
        # The lasers move both outputs together, and much faster than the fibre parts them.
        mixing = (
            np.array([[1, 1], [1, -1]], "f4") / 2**0.5
            if self._modes == 2
            else np.ones((1, 1), "f4")
        )
        self._fine = mixing @ followed(mixing @ (walks - trend)) + trend - self._coarse

    def _follow_drift(self, errors: np.ndarray, shapes: np.ndarray) -> None:
        basis, alike = _directions(self._modes)
        pulls = in_cells(errors.conj(), CELL) @ in_cells(shapes, CELL).swapaxes(1, 2)
        wanted = (self._drift + pulls.conj() / CELL).reshape(len(pulls), -1).view(np.float32)
        smooth = shrunk(basis @ wanted.T, alike).T @ basis
        self._drift = smooth.view(np.complex64).reshape(self._drift.shape)

    def _pass(self) -> bool:
        """Decides, tracks, and refits the filters for the next pass. Says if little was gained."""
        shapes, rotor = self._shapes(), self._rotor()
        plain = shapes[: self._modes]
        self._drift -= self._drift.mean(0)  # the filter has taken that over
        tracked = plain + cellwise(self._drift, shapes) if self._drift.any() else plain
        turned = tracked * rotor
        mirrored = Regressors(turned.conj(), self._image.shape[3])
        added = mirrored.filtered(self._image) + self._leak
        # Least squares shrinks its output by its error.
        unbiasing = 1 / (1 - min(self.error, 0.3))
        wanted = decided((turned + added) * unbiasing, self._constellation) - added
        errors = wanted - turned
        first_error = mean_power(errors)

        self._follow_phase(errors, wanted)
        rotor = self._rotor()
        errors = wanted * rotor.conj() - tracked
        self._follow_drift(errors, shapes)
        turned = (plain + cellwise(self._drift, shapes)) * rotor
        self.equalized = (turned + added) * unbiasing
        left = wanted - turned
        self.error, self._leak = mean_power(left), self._leak + left.mean(1, keepdims=True)

        self.input_errors = cellwise(self._turns.conj().swapaxes(1, 2), errors) * self._ramp.conj()
        edge = self._taps.shape[3] // 2
        self.input_errors[:, :edge] = self.input_errors[:, -edge:] = 0
        self._applied = self._taps.mean(0)
        self._taps, saved = self._inputs.refitted(self._taps, self.input_errors, self._inverse_gram)
        white = np.eye(self._image[0, 0].size, dtype=np.complex64) / self._length
        self._image, also = mirrored.refitted(self._image, left, white)
        saved -= self._length * float(np.sum(abs(self._drift.mean(0)) ** 2))  # gained already
        chance = self.error * (self._taps[0].size / 2 + self._image[0].size)
        return saved + also < CHANCE_GAINS * chance and first_error < SMALL_GAIN * self.error

    def converge(self, least_passes: int = 1, most_passes: int = MOST_PASSES) -> "Stretch":
        before = np.inf
        for count in range(1, most_passes + 1):
            if count > 1:
                self._filter()
            is_done = self._pass() or self.error > STALLED * before
            if is_done and count >= least_passes:
                break
            before = self.error
        return self

    @property
    def strain(self) -> float:
        """How far drift takes the filter from its mean across the band, against the error."""
        return mean_power(self._drift[..., self._modes :]) * (SHAPES - 1) * self._modes / self.error

    @property
    def settings(self) -> Settings:
        phases = (self._coarse + self._fine).mean(0)
        slope = float(phases[-16:].mean() - phases[:16].mean()) / (self._length - 16 * PHASE_CELL)
        return replace(
            self._given, taps=self._taps.mean(0), image=self._image.mean(0), leak=self._leak,
            frequency=self._given.frequency - slope, error=self.error,
        )  # fmt: skip

    def responses(self) -> tuple[np.ndarray, np.ndarray]:
        """Some symbols, and the linear response at each: `(symbols, FREQUENCIES, 2, 2)`."""
        cells = np.arange(RESPONSE_CELLS // 2, len(self._turns), RESPONSE_CELLS)
        fixed = response_of(self._applied, FREQUENCIES + self._given.frequency / (2 * np.pi))
        angles = np.pi * FREQUENCIES
        shapes = np.stack([angles**0, 2j * np.sin(angles), 2 * np.cos(angles) - self._overlap], 1)
        drift = self._drift[cells].reshape(len(cells), 1, self._modes, SHAPES, -1).swapaxes(3, 4)
        moving = (drift * (shapes * self._scales)[:, None, None]).sum(-1) + np.eye(self._modes)
        moving *= phasor(self._fine[:, cells * (CELL // PHASE_CELL)]).T[:, None, :, None]
        return cells * CELL, times(times(moving, self._turns[cells, None]), fixed)


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product, quicker than `@` for many tiny matrices."""
    return sum(left[..., :, [i]] * right[..., [i], :] for i in range(left.shape[-1]))  # type: ignore[return-value]


def response_of(taps: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """`(frequencies, outputs, inputs)`, for frequencies in symbol rates."""
    delays = np.arange(2 * taps.shape[2]) / 2 - taps.shape[2] // 2
    return np.moveaxis(in_time(taps) @ np.exp(2j * np.pi * np.outer(delays, frequencies)), 2, 0)
