"""A row's segments in a kernel, and the two walks that move them.

The fibres of a job differ only in PDL, so they share their segments. The job gives `losses`: for
each fibre and segment, Γ's diagonal over its first entry; and `gains`: each fibre's product of
those first entries. `matrices` has all rows for the first fibre, then for the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel, Strip, Variable
from torchpol.compiler.linalg import Matrix
from torchpol.compiler.numbers import Complex, paired
from torchpol.compiler.values import REAL, Operand, Value, constant, equal
from torchpol.link.kernels.random import Draws
from torchpol.link.kernels.segments import SLOW_DEVIATION, Quaternion, Segment, Unitary
from torchpol.link.philox import START_STREAM

REPAIR_EVERY = 32  # steps of a segment


def scheduled(kernel: Kernel, name: str, time: Value, columns: int) -> list[Value]:
    """From a table that is a ring in time."""
    return kernel.look_up(name, time & (kernel.size(name, 0) - 1), columns)


def matrices_of(kernel: Kernel, modes: int, fibre: Value, row: Value) -> Strip:
    return kernel.strip("matrices", 2 * modes**2, fibre * kernel.index("rows") + row)


def turn_place(kernel: Kernel, segment: Operand, time: Value) -> Strip:
    """Of a state in `turns`, which has a ring as long as `outer` for each segment.

    A spare place after each ring keeps the states of one time out of one set of the cache.
    """
    length = kernel.size("outer", 1)
    return kernel.floats("turns").shifted(((length + 1) * segment + (time & (length - 1))) * 4)


class Entries:
    """Memory for many states or matrices, of `size` complex numbers each."""

    def __init__(self, memory: Strip, size: int) -> None:
        self._memory, self._floats = memory, 2 * size

    def __getitem__(self, place: Operand) -> list[Complex]:
        return paired(self._memory.shifted(place * self._floats).load(0, [REAL] * self._floats))

    def __setitem__(self, place: Operand, entries: list) -> None:
        self._memory.shifted(place * self._floats).store(0, entries)


class Fibre(ABC):
    """`states` are in the job's `segments`, and the steps' angles in its `draws`."""

    def __init__(self, kernel: Kernel, modes: int, row: Value) -> None:
        self._kernel, self._modes, self._row = kernel, modes, row
        self._draws, self._angles = Draws(kernel, row), kernel.floats("draws")
        self.segment: Segment = Quaternion() if modes == 2 else Unitary(kernel, modes)
        self.count, self._fibres = kernel.index("segment_count"), kernel.size("gains", 0)
        self.states = Entries(kernel.floats("segments"), self.segment.entries)
        self._phase = common_phase(self._draws, self.count)

    def segments(self) -> Iterator[Value]:
        return self._kernel.loop(0, self.count)

    def draw_start(self, states: Entries) -> None:
        for n in self.segments():
            normals = self._draws.normal_pairs(START_STREAM, n, self.segment.entries)
            states[n] = self.segment.repaired(self.segment.first(normals))

    def save(self, time: Value) -> None:
        """For the waveform link."""
        for n in self.segments():
            turn_place(self._kernel, n, time).store(0, self.states[n])

    def _input(self, fibre: Value) -> Matrix:
        """What the segments multiply."""
        (gain,) = self._kernel.look_up("gains", fibre)
        return linalg.scaled(linalg.identity(self._modes), self._phase * gain)

    def _lossy(self, fibre: Value, n: Value, matrix: Matrix) -> Matrix:
        """Γ_n·matrix."""
        _, *losses = self._kernel.look_up("losses", fibre * self.count + n, self._modes)
        rows = zip(matrix, [constant(1), *losses], strict=True)
        return [linalg.scaled([row], loss)[0] for row, loss in rows]

    def _through(self, fibre: Value, n: Value, matrix: Matrix) -> Matrix:
        """Γ_n·J_n·matrix."""
        return self._lossy(fibre, n, linalg.product(self.segment.matrix(self.states[n]), matrix))

    def _output(self, fibre: Value) -> Strip:
        return matrices_of(self._kernel, self._modes, fibre, self._row)

    def _draw_angles(self, time: Value, deviation: Value) -> None:
        self._draws.store_drift(time, self.count * (self._modes**2 - 1), deviation, self._angles)

    def _angles_of(self, n: Value) -> list[Value]:
        axes = self._modes**2 - 1
        return self._angles.shifted(n * axes).load(0, [REAL] * axes)

    def _speeds(self, deviation: Value) -> Iterator[bool]:
        """The code that follows is written for slow steps, and again for any."""
        if self._modes == 2:
            with self._kernel.when(deviation < SLOW_DEVIATION):
                yield True
            with self._kernel.otherwise():
                yield False
        else:
            yield False

    def _repair_after(self, steps: Value) -> None:
        with self._kernel.when(equal(steps % REPAIR_EVERY, REPAIR_EVERY - 1)):
            for n in self.segments():
                self.states[n] = self.segment.repaired(self.states[n])

    @abstractmethod
    def write(self, time: Value) -> None:
        """Each fibre's H."""

    @abstractmethod
    def step(self, time: Value) -> None: ...


def common_phase(draws: Draws, segments: Value) -> Complex:
    """With it, the link starts as Haar on U(2), though its segments lie in SU(2)."""
    return draws.normal_pairs(START_STREAM, segments, 1)[0].unit()


class ExactFibre(Fibre):
    """Every segment steps after every symbol."""

    def write(self, time: Value) -> None:
        for fibre in self._kernel.loop(0, self._fibres):
            total = Variable(self._kernel, self._input(fibre))
            for n in self.segments():
                total.set(self._through(fibre, n, total.get()))
            self._output(fibre).store(time, total.get())

    def step(self, time: Value) -> None:
        (deviation,) = scheduled(self._kernel, "deviations", time, 1)
        self._draw_angles(time, deviation)
        for is_slow in self._speeds(deviation):
            for n in self.segments():
                self.states[n] = self.segment.stepped(self.states[n], self._angles_of(n), is_slow)
        self._repair_after(time)


class StaggeredFibre(Fibre):
    """After symbol k only segment k mod N steps, with N times the variance.

    The job's `products` has N + 1 matrices for each fibre. Matrix n is the product of the segments
    from n on, as a round began. The last is that of the segments which have stepped since.
    """

    def __init__(self, kernel: Kernel, modes: int, row: Value) -> None:
        super().__init__(kernel, modes, row)
        self._products = Entries(kernel.floats("products"), modes**2)

    def _place(self, fibre: Value, n: Value) -> Value:
        return fibre * (self.count + 1) + n

    def _product(self, fibre: Value, n: Value) -> Matrix:
        return linalg.rows_of(self._products[self._place(fibre, n)], self._modes)

    def _begin_round(self) -> None:
        kernel, identity = self._kernel, linalg.identity(self._modes)
        for fibre in kernel.loop(0, self._fibres):
            self._products[self._place(fibre, self.count)] = self._input(fibre)
            total = Variable(kernel, identity)
            for done in self.segments():
                n = self.count - 1 - done
                lossy = self._lossy(fibre, n, self.segment.matrix(self.states[n]))
                total.set(product := linalg.product(total.get(), lossy))
                self._products[self._place(fibre, n)] = product

    def write(self, time: Value) -> None:
        n = time % self.count
        with self._kernel.when(equal(n, 0)):
            self._begin_round()
        for fibre in self._kernel.loop(0, self._fibres):
            whole = linalg.product(self._product(fibre, n), self._product(fibre, self.count))
            self._output(fibre).store(time, whole)

    def step(self, time: Value) -> None:
        kernel, n = self._kernel, time % self.count
        with kernel.when(equal(n, 0) | equal(time, kernel.start)):
            self._draw_angles(time - n, constant(1))
        (deviation,) = scheduled(kernel, "deviations", time, 1)
        for is_slow in self._speeds(deviation):
            angles = [angle * deviation for angle in self._angles_of(n)]
            self.states[n] = self.segment.stepped(self.states[n], angles, is_slow)
        for fibre in kernel.loop(0, self._fibres):
            before = self._product(fibre, self.count)
            self._products[self._place(fibre, self.count)] = self._through(fibre, n, before)
        with kernel.when(equal(n, self.count - 1)):
            self._repair_after(time // self.count)


FIBRES: dict[str, type[Fibre]] = {"exact": ExactFibre, "staggered": StaggeredFibre}
