"""One segment's J on lanes: its start, its step, and the repair of its rounding."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch

from torchpol.compiler import linalg
from torchpol.compiler.elementary import turn_terms
from torchpol.compiler.kernel import Kernel, Variable
from torchpol.compiler.linalg import Matrix
from torchpol.compiler.numbers import Complex, complex_dot, power
from torchpol.compiler.values import INDEX, REAL, Value, constant, convert, dot, sqrt
from torchpol.link.channel import generators
from torchpol.link.spec import Channel

SLOW_DEVIATION = 0.02  # below it, two terms of a step's series are good to float32
SERIES_ERROR = 1e-7


class Step(NamedTuple):
    """Its angles α are the normals times the deviation."""

    normals: list[Value]
    deviation: Value
    is_slow: bool
    series: list[Value]  # for more than two modes, its `series_sizes`


class Segment(ABC):
    """Its state is `entries` complex numbers."""

    entries: int

    @abstractmethod
    def first(self, normals: list[Complex]) -> list[Complex]:
        """Haar, from `entries` pairs of normals."""

    @abstractmethod
    def matrix(self, state: list[Complex]) -> Matrix: ...

    def state(self, matrix: Matrix) -> list[Complex]:
        return [z for row in matrix for z in row][: self.entries]

    @abstractmethod
    def stepped(self, state: list[Complex], step: Step) -> list[Complex]:
        """exp(-j·α·σ)·J."""

    @abstractmethod
    def repaired(self, state: list[Complex]) -> list[Complex]: ...


class Quaternion(Segment):
    """For two modes: the first row of an SU(2) matrix."""

    entries = 2

    def first(self, normals: list[Complex]) -> list[Complex]:
        (p, q), shrink = normals, 1 / sqrt(power(normals))
        return [p.conj() * shrink, Complex(-q.imag, -q.real) * shrink]

    def matrix(self, state: list[Complex]) -> Matrix:
        return linalg.quaternion(state)

    def stepped(self, state: list[Complex], step: Step) -> list[Complex]:
        (x, y, z), deviation = step.normals, step.deviation
        square, variance = dot(zip(step.normals, step.normals, strict=True)), deviation * deviation
        if step.is_slow:
            cosine = square * (variance * -0.5) + 1
            sine = square * (variance * deviation * (-1 / 6)) + deviation
        else:
            versine, sinc = turn_terms(sqrt(square * variance))
            cosine, sine = versine + 1, sinc * deviation
        top = [Complex(cosine, -(x * sine)), Complex(-(z * sine), -(y * sine))]
        return linalg.product([top], self.matrix(state))[0]

    def repaired(self, state: list[Complex]) -> list[Complex]:
        return linalg.scaled([state], 1.5 - 0.5 * power(state))[0]


class Unitary(Segment):
    """For more modes. A step is `parts` equal ones, each a Taylor series of `terms` terms."""

    def __init__(self, kernel: Kernel, modes: int) -> None:
        self._kernel, self._modes, self.entries = kernel, modes, modes**2

    def first(self, normals: list[Complex]) -> list[Complex]:
        columns: Matrix = []
        for column in linalg.transposed(self.matrix(normals)):
            for done in columns:
                share = complex_dot((a.conj(), b) for a, b in zip(done, column, strict=True))
                column = [b - a * share for a, b in zip(done, column, strict=True)]
            columns += linalg.scaled([column], 1 / sqrt(power(column)))
        return self.state(linalg.transposed(columns))

    def matrix(self, state: list[Complex]) -> Matrix:
        return linalg.rows_of(state, self._modes)

    def stepped(self, state: list[Complex], step: Step) -> list[Complex]:
        kernel, (parts, terms) = self._kernel, (convert(each, INDEX) for each in step.series)
        size = step.deviation / convert(parts, REAL)
        shares = [Complex(normal * size) for normal in step.normals]
        basis = (-1j * generators(self._modes, torch.device("cpu"))).flatten(1).T.tolist()
        exponent = self.matrix([
            complex_dot((a, Complex(z.real, z.imag)) for a, z in zip(shares, entry, strict=True))
            for entry in basis
        ])  # fmt: skip
        stepped = []
        for column in linalg.transposed(self.matrix(state)):
            total = Variable(kernel, column)
            for _ in kernel.loop(0, parts):
                start = total.get()
                for done in kernel.loop(0, terms):
                    moved = linalg.applied(exponent, total.get())
                    share = constant(1) / convert(terms - done, REAL)
                    total.set([a + b * share for a, b in zip(start, moved, strict=True)])
            stepped.append(total.get())
        return self.state(linalg.transposed(stepped))

    def repaired(self, state: list[Complex]) -> list[Complex]:
        """Newton and Schulz's step towards the nearest unitary matrix."""
        j = self.matrix(state)
        gram = linalg.scaled(linalg.product(linalg.adjoint(j), j), -0.5)
        change = linalg.added(gram, linalg.scaled(linalg.identity(self._modes), 0.5))
        return self.state(linalg.added(j, linalg.product(j, change)))


def series_sizes(channel: Channel) -> tuple[int, int]:
    """A step's parts and terms, for steps up to four times the usual largest angle."""
    drift = channel.drift + sum(burst.drift for burst in channel.bursts)
    angle = 4 * math.sqrt(2 * math.pi * drift / channel.steps_per_symbol * 3)
    parts = max(math.ceil(angle), 1)
    errors = ((n, (angle / parts) ** (n + 1) / math.factorial(n + 1)) for n in range(1, 20))
    return parts, next(n for n, error in errors if error < SERIES_ERROR)
