"""The drifting channel on torch tensors, in double precision.

Inside this file matrices are `(modes, modes, ...)`: with the batch last, a product of small
matrices is a few long element-wise operations.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpol.link.effects import effects_of
from torchpol.link.philox import START_STREAM, drift_normals, normals
from torchpol.link.spec import Channel

# Matrix entries made at once: few enough for a CPU's cache, enough to occupy a GPU.
TILE_ENTRIES = {"cpu": 2**19}
LARGE_TILE_ENTRIES = 2**25


def _product(a: Tensor, b: Tensor) -> Tensor:
    total = a[:, 0, None] * b[None, 0]
    for k in range(1, len(a)):
        total.addcmul_(a[:, k, None], b[None, k])
    return total


def _running_products(factors: Tensor) -> Tensor:
    """F_t ⋯ F_1·F_0 for every t on the last axis, in a logarithmic number of passes."""
    length = factors.shape[-1]
    if length == 1:
        return factors
    odd = _running_products(_product(factors[..., 1::2], factors[..., : length - 1 : 2]))
    factors[..., 1::2] = odd
    factors[..., 2::2] = _product(factors[..., 2::2], odd[..., : (length - 1) // 2])
    return factors


def _quaternion(scalar: Tensor, vector: Tensor) -> Tensor:
    """scalar·I - j·vector·σ with the paper's order of the Pauli matrices."""
    a, b = torch.complex(scalar, -vector[0]), torch.complex(-vector[2], -vector[1])
    return torch.stack([a, b, -b.conj(), a.conj()]).unflatten(0, (2, 2))


@cache
def generators(modes: int, device: torch.device) -> Tensor:
    """Generalized Gell-Mann matrices, scaled so that a step moves a mode as far as with two."""
    basis = []
    for row in range(1, modes):
        diagonal = torch.tensor([1.0] * row + [-row] + [0.0] * (modes - row - 1)).double()
        basis.append(torch.diag(diagonal * math.sqrt(2 / (row * (row + 1)))).to(torch.complex128))
        for column in range(row):
            for entry in (1, 1j):
                matrix = torch.zeros(modes, modes, dtype=torch.complex128)
                matrix[row, column] += entry
                basis.append(matrix + matrix.mH)
    return (torch.stack(basis) * math.sqrt(1.5 * modes / (modes**2 - 1))).to(device)


def _rotations(angles: Tensor, modes: int) -> Tensor:
    """exp(-j·α·σ) for `angles` of shape `(modes² - 1, ...)`."""
    if modes == 2:
        size = angles.square().sum(0).sqrt()
        return _quaternion(size.cos(), angles * torch.sinc(size / math.pi))
    exponent = torch.tensordot(-1j * angles, generators(modes, angles.device), dims=([0], [0]))
    return torch.linalg.matrix_exp(exponent).movedim((-2, -1), (0, 1))


class Parts(NamedTuple):
    """The channel taken apart, for the waveform link: `(modes, modes, ..., batch, symbols)`."""

    turns: Tensor  # each segment's J
    effects: Tensor  # all that follows the segments
    whole: Tensor


class DriftingChannel:
    """The channel of some trajectories, read forward in time."""

    def __init__(self, channel: Channel, seed: int, trajectories: Tensor) -> None:
        self._channel, self._seed, self._trajectories = channel, seed, trajectories
        self._device = trajectories.device
        self._gains = torch.as_tensor(channel.segment_gains()).to(self._device)
        self._time = 0
        self._segments, self._phase = self._draw_start()
        self._effects: dict[Any, Any] = dict.fromkeys(effects_of(channel))  # and their states

    def _normals(self, stream: int, start: int, stop: int, count: int) -> Tensor:
        times = torch.arange(start, stop, device=self._device)
        return normals(self._seed, stream, self._trajectories, times, count)

    def _draw_start(self) -> tuple[Tensor, Tensor]:
        """Haar matrices `(modes, modes, segments, batch)`, and one phase for the whole link."""
        modes, segments = self._channel.modes, self._channel.segments
        draws = self._normals(START_STREAM, 0, segments + 1, 4 if modes == 2 else 2 * modes**2)
        phase = torch.atan2(draws[1, :, -1], draws[0, :, -1])
        draws = draws[..., :-1].mT
        if modes == 2:
            unit = draws / draws.square().sum(0).sqrt()
            return _quaternion(unit[0], unit[1:]), phase
        gaussian = torch.complex(draws[0::2], draws[1::2]).movedim(0, -1)
        q, r = torch.linalg.qr(gaussian.unflatten(-1, (modes, modes)))
        haar = q * r.diagonal(dim1=-2, dim2=-1).sgn()[..., None, :]
        return haar.movedim((-2, -1), (0, 1)), phase

    def advance(self, symbols: int) -> Tensor:
        """The next matrices H_k, `(batch, symbols, modes, modes)`."""
        tiles = [self._fibre(turns) for turns in self._walks(symbols)]
        return self._with_effects(torch.cat(tiles, dim=-1).movedim((0, 1), (-2, -1)))

    def advance_parts(self, symbols: int) -> Parts:
        turns = torch.cat([*self._walks(symbols)], dim=-1)
        identity = torch.eye(self._channel.modes).to(turns).expand(*turns.shape[-2:], -1, -1)
        effects = self._with_effects(identity).movedim((-2, -1), (0, 1))
        return Parts(turns, effects, _product(effects, self._fibre(turns)))

    def _walks(self, symbols: int) -> Iterator[Tensor]:
        tile = max(8, TILE_ENTRIES.get(self._device.type, LARGE_TILE_ENTRIES) // self._entries)
        stop = self._time + symbols
        return (self._walk(k, min(k + tile, stop)) for k in range(self._time, stop, tile))

    def _with_effects(self, matrices: Tensor) -> Tensor:
        """It moves the time past these symbols."""
        stop = self._time + matrices.shape[1]
        matrices = matrices * torch.exp(1j * self._phase)[:, None, None, None]
        for effect, state in self._effects.items():
            schedule = torch.as_tensor(effect.schedule(self._channel, self._time, stop))
            draws = self._normals(effect.stream, self._time, stop, effect.normals)
            self._effects[effect], matrices = effect.on_tensors(
                state, matrices, schedule.to(self._device), draws
            )
        self._time = stop
        return matrices.contiguous()

    @property
    def _entries(self) -> int:
        return self._segments.numel()

    def _walk(self, start: int, stop: int) -> Tensor:
        """Each J at these symbols, `(modes, modes, segments, batch, symbols)`."""
        modes, segments = self._channel.modes, self._channel.segments
        times = torch.arange(start, stop, device=self._device)
        is_staggered = self._channel.walk == "staggered"
        keys = times - times % segments if is_staggered else times  # a round draws as one symbol
        draws = drift_normals(self._seed, self._trajectories, keys, segments * (modes**2 - 1))
        deviations = torch.as_tensor(self._channel.step_deviations(start, stop))
        angles = draws.unflatten(0, (segments, -1)).transpose(0, 1) * deviations.to(self._device)
        if is_staggered:
            angles *= times % segments == torch.arange(segments, device=self._device)[:, None, None]
        walk = _running_products(
            torch.cat([self._segments[..., None], _rotations(angles, modes)], dim=-1)
        )
        self._segments = walk[..., -1].clone()
        return walk[..., :-1]

    def _fibre(self, turns: Tensor) -> Tensor:
        lossy = turns * self._gains.T[:, None, :, None, None]
        total = lossy[:, :, 0]
        for segment in range(1, self._channel.segments):
            total = _product(lossy[:, :, segment], total)
        return total
