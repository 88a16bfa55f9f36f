"""One step of `pmd_smoother`: block LMS, with fast loops on the few directions that drift moves.

Every gain tunes itself. Corrections that keep their direction mean that a loop lags; those that
undo each other mean that it follows noise. docs/pmd.md explains the loops.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchpol.compiler.along_time import stored
from torchpol.compiler.control import rarely_where, scan
from torchpol.core.constellation import Constellation
from torchpol.core.matrices import identity_like, nearest_rotation, power
from torchpol.trackers.butterfly import centre_response, delayed, filtered, gradient
from torchpol.trackers.modulus import godard_modulus
from torchpol.trackers.rotations import angles_of, exact_turn, generator_of, small_turn

BLOCK = 8
ONE_SHAPE_UP_TO = 11  # taps
SETTLED, TUNED, TRAINED = 512, 1024, 2048  # symbols of training before each stage ends
EARLY_STEP = 6.0  # over the symbols seen
FIRST_NOISE, LEAST_NOISE, NOISE_RATE, NOISE_CLIP = 0.03, 1e-6, 0.03, 3.0
SLIP, SLIP_NOISES = 1.6, 20.0  # what a turn must gain on the pilots, to be made at once
MISFIT, MISFIT_NOISES = 0.06, 1.5  # the pilots' mean squared error that means lost lock
DISTRUST = 4.0  # the outer quarter of a decision region counts less
TUNING_CLIP, SPIN_GAIN, SPIN_KEPT, PULL_DECAY = 0.2, 0.3, 0.99, 12.0
MOST_STEP_TIMES_TAPS = 0.13


class Limits(NamedTuple):
    first: float
    least: float
    most: float
    blind: float  # in its place while lock is lost
    rate: float = 0.06


TURN = Limits(0.05, 0.002, 0.3, 0.03)
PHASE = Limits(0.02, 0.002, 0.3, 0.02)
SHAPE = Limits(0.01, 1e-4, 0.08, 0.012)
FRONT = Limits(0.02, 1e-4, 0.06, 0.012)
STEP = Limits(0.002, 3e-4, 0.012, 0.002, 0.006)


class Loop(NamedTuple):
    gain: Tensor
    trend: Tensor  # its recent corrections

    def tuned(self, agreement: Tensor, trend: Tensor, limits: Limits) -> "Loop":
        change = (limits.rate * agreement).clamp(-TUNING_CLIP, TUNING_CLIP)
        return Loop((self.gain + self.gain * change).clamp(limits.least, limits.most), trend)


class Lock(NamedTuple):
    """What the last eight known symbols s say about the outputs u."""

    cross: Tensor  # Σ s·u†
    energy: Tensor  # Σ |s|² + |u|²
    is_lost: Tensor
    misfit: Tensor  # their mean squared error after the best unitary turn


class Filter(NamedTuple):
    """Single numbers are `(batch, 1, 1)`."""

    taps: Tensor
    step: Loop
    turn: Loop
    phase: Loop
    front: Loop
    shapes: tuple[Loop, ...]
    spin: Tensor  # the front's steady turn in a block
    noise: Tensor
    lock: Lock
    turned: Tensor  # the phase loop's sum

    @staticmethod
    def fresh(taps: Tensor) -> "Filter":
        matrix = taps[:, 0]
        zero = torch.zeros_like(matrix[:, :1, :1].real)
        three, count = zero.repeat(1, 1, 3), 1 if taps.shape[1] <= ONE_SHAPE_UP_TO else 3
        return Filter(
            taps,
            Loop(zero + STEP.first, torch.zeros_like(taps)),
            Loop(zero + TURN.first, three),
            Loop(zero + PHASE.first, zero),
            Loop(zero + FRONT.first, three),
            (Loop(zero + SHAPE.first, three),) * count,
            three,
            zero + FIRST_NOISE,
            Lock(BLOCK * identity_like(matrix), zero + 4 * BLOCK, zero > 0, zero),
            zero,
        )

    def turned_back(self, is_turning: Tensor) -> "Filter":
        """For going on against time, where `is_turning`."""

        def still(loop: Loop) -> Loop:
            return Loop(loop.gain, torch.where(is_turning, 0, loop.trend))

        return self._replace(
            step=still(self.step),
            turn=still(self.turn),
            phase=still(self.phase),
            front=still(self.front),
            shapes=tuple(map(still, self.shapes)),
            spin=torch.where(is_turning, -self.spin, self.spin),
        )

    def replaced(self, mask: Tensor, other: "Filter") -> "Filter":
        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(mask if old.ndim == 3 else mask[..., None], new, old)

        return tree_map(chosen, other, self)


def squared_spacings(constellation: Constellation) -> float:
    """Against 16-QAM's, for which the thresholds are given."""
    return 2.5 * constellation.spacing**2


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)[:, None, None]


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return _total((first * second.conj()).real)


class Pass(NamedTuple):
    constellation: Constellation
    training: int

    def _checked(
        self, f: Filter, u: Tensor, is_known: Tensor, known: Tensor
    ) -> tuple[Lock, Tensor, Tensor]:
        """The lock after these symbols, the turn that undoes a slip, and what the slip cost."""
        scale, identity = squared_spacings(self.constellation), identity_like(f.lock.cross)
        known, weight = rarely_where(is_known, known, 0 * known), is_known.to(f.noise.dtype)
        count = weight.sum(-1, keepdim=True)
        kept = 1 - count / BLOCK
        cross = kept * f.lock.cross + known @ u.mH
        energies = (power(known) + weight * power(u)).sum(1, keepdim=True)
        energy = kept * f.lock.energy + energies.sum(-1, keepdim=True)
        best, _ = nearest_rotation(cross)
        fit = _inner(cross, best)
        gain, misfit = 2 * (fit - _inner(cross, identity)), (energy - 2 * fit) / (2 * BLOCK)
        has_slipped = gain > SLIP * min(scale, 1) + SLIP_NOISES * f.noise
        turn = torch.where(has_slipped, best, identity)
        is_lost = ~(misfit < MISFIT * scale + MISFIT_NOISES * f.noise)
        found = (cross @ turn.mH, is_lost, misfit, turn, gain * has_slipped)
        held = (cross, f.lock.is_lost, f.lock.misfit, identity, torch.zeros_like(gain))
        cross, is_lost, misfit, turn, cost = (
            rarely_where(count > 0, new, old) for new, old in zip(found, held, strict=True)
        )
        return Lock(cross, energy, is_lost, misfit), turn, cost

    def _error(self, y: Tensor, miss: Tensor, is_lost: Tensor) -> Tensor:
        """For the payload. A near miss may be a wrong decision, and in lost lock all are."""
        half, parts = self.constellation.spacing / 2, torch.view_as_real(miss)
        trust = (DISTRUST - parts.abs() * (DISTRUST / half)).clamp(max=1)
        is_outside = torch.view_as_real(y).abs() > self.constellation.amplitudes[-1]
        softened = torch.view_as_complex(torch.where(is_outside, parts, parts * trust))
        blind = y * (godard_modulus(self.constellation) - power(y)).clamp(min=-2)
        return rarely_where(is_lost, blind, softened)

    def _symbols(
        self, trend: Tensor, gains: Tensor, turn: Tensor, is_lost: Tensor, inputs: Any
    ) -> tuple[tuple[Tensor, ...], tuple[Tensor, Tensor]]:
        """Follows the rotation and phase of the filter's output, from symbol to symbol."""

        def visit(before: tuple[Tensor, ...], now: tuple[Tensor, ...]) -> tuple[Any, Any]:
            (turn, trend, agreement, turned, cost), (u, is_known, known) = before, now
            y = turn @ u
            miss = rarely_where(is_known, known, self.constellation.decide(y)) - y
            error = torch.where(is_known, miss, self._error(y, miss, is_lost))
            angles = angles_of(error @ y.mH)
            steps = gains * angles
            after = (
                small_turn(steps) @ turn,
                trend + gains * (angles - trend),
                agreement + angles * trend,
                turned + steps[..., 3:],
                cost + power(miss).sum(1, keepdim=True),
            )
            return after, (y, turn.mH @ error)

        zeros = torch.zeros_like(trend)
        first = (turn, trend, zeros, zeros[..., :1], zeros[..., :1])
        return scan(visit, first, inputs)

    def visit(
        self, f: Filter, x: Tensor, is_known: Tensor, known: Tensor, age: Tensor
    ) -> tuple[Filter, tuple[Tensor, ...]]:
        """A block's outputs, its cost, and the filter's response; the last two for each symbol."""
        count = f.taps.shape[1]
        is_settled = age >= min(SETTLED, self.training)
        u = stored(filtered(f.taps, x))
        lock, turn, slip_cost = self._checked(f, u, is_known & is_settled, known)
        # Blind errors are noisy, so their gains fall as the eye opens.
        caution = (lock.misfit / MISFIT).clamp(max=1)

        def gain_of(loop: Loop, limits: Limits) -> Tensor:
            return torch.where(lock.is_lost, limits.blind * caution, loop.gain)

        gains = torch.cat([gain_of(f.turn, TURN).expand(-1, -1, 3), f.phase.gain], -1)
        trend = torch.cat([f.turn.trend, f.phase.trend], -1)
        (turn, trend, agreement, turned, cost), (y, errors) = self._symbols(
            trend, gains, turn, lock.is_lost, (u, is_known, known)
        )
        seen = (cost / (2 * BLOCK)).clamp(max=NOISE_CLIP * f.noise)
        noise = (f.noise + NOISE_RATE * (seen - f.noise)).clamp(min=LEAST_NOISE)
        precision = (is_settled & ~lock.is_lost) / noise

        slopes = gradient(errors, x)
        early = (EARLY_STEP / (age + 1)).clamp(max=min(0.02, 0.2 / count))
        step = gain_of(f.step, STEP).clamp(min=early * (age < min(TRAINED, self.training)))
        step = step[..., None]
        pull = (1 - PULL_DECAY * step) * f.step.trend + step * slopes
        rate = precision * (age >= min(TUNED, self.training))
        limits = STEP._replace(most=min(STEP.most, MOST_STEP_TIMES_TAPS / count))
        step_loop = f.step.tuned(rate * _inner(slopes, f.step.trend), pull, limits)
        taps = f.taps + step * slopes

        def followed(loop: Loop, pulls: Tensor, gain: Tensor, decay: int, limits: Limits) -> Loop:
            trend = loop.trend + gain * (pulls - decay * loop.trend)
            return loop.tuned(precision * _total(pulls * loop.trend), trend, limits)

        shapes = []
        for shift, loop in enumerate(f.shapes, 1):  # turns that vary over the band as a sine
            earlier, later = delayed(f.taps, -shift), delayed(f.taps, shift)
            shape = 1j * (earlier - later) if shift % 2 else earlier + later
            pulls = angles_of(_side_by_side(slopes) @ _side_by_side(shape).mH, 3)
            gain = gain_of(loop, SHAPE) * is_settled / 2
            taps = taps + generator_of(gain * pulls)[:, None] @ shape
            shapes.append(followed(loop, pulls, gain, 2 * BLOCK, SHAPE))

        # A turn after the fibre acts on the filter's input, and may be steady.
        pulls = angles_of(f.taps.flatten(1, 2).mH @ slopes.flatten(1, 2), 3)
        gain = gain_of(f.front, FRONT)
        pushed = f.spin + SPIN_GAIN * gain.square() * pulls
        spin = torch.where(lock.is_lost, SPIN_KEPT * f.spin, pushed)
        after = Filter(
            turn[:, None] @ taps @ exact_turn(gain * pulls + spin)[:, None],
            step_loop,
            f.turn.tuned(precision * _total(agreement[..., :3]), trend[..., :3], TURN),
            f.phase.tuned(precision * agreement[..., 3:], trend[..., 3:], PHASE),
            followed(f.front, pulls, gain, BLOCK, FRONT),
            tuple(shapes),
            spin,
            noise,
            lock,
            f.turned + turned * ~lock.is_lost,
        )
        response = centre_response(f.taps)[..., None].expand(-1, -1, -1, BLOCK)
        return after, (y, (cost + slip_cost).expand(-1, -1, BLOCK), response)


def _side_by_side(taps: Tensor) -> Tensor:
    return taps.transpose(1, 2).flatten(2)
