"""A row's segments in a kernel, and the two walks that move them.

The fibres of a job differ only in drift and PDL. All share their normals, and those of one drift,
a *group*, also their segments. The job's tables are:

- `groups`: for each, its first fibre, the next group's, and its `series_sizes`;
- `deviations`: a ring in time of each group's σ_p;
- `losses`: for each fibre and segment, Γ's diagonal over its first entry;
- `gains`: each fibre's product of those first entries.

`matrices` has all rows for the first fibre, then for the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel, Strip, Variable
from torchpol.compiler.linalg import Matrix
from torchpol.compiler.numbers import Complex, complex_dot, paired
from torchpol.compiler.values import INDEX, REAL, WORD, Operand, Value, constant, convert, equal
from torchpol.link.kernels.random import Draws
from torchpol.link.kernels.segments import SLOW_DEVIATION, Quaternion, Segment, Step, Unitary
from torchpol.link.philox import START_STREAM

REPAIR_EVERY = 32  # steps of a segment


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

    def after(self, count: Operand) -> "Entries":
        return Entries(self._memory.shifted(count * self._floats), self._floats // 2)


class Group(NamedTuple):
    number: Value
    fibres: tuple[Value, Value]  # from and to
    states: Entries
    series: list[Value]


class Fibre(ABC):
    """`states` has each group's segments in turn, in the job's `segments`."""

    def __init__(self, kernel: Kernel, modes: int, row: Value) -> None:
        self._kernel, self._modes, self._row = kernel, modes, row
        self._draws, self._normals = Draws(kernel, row), kernel.floats("draws")
        self.segment: Segment = Quaternion() if modes == 2 else Unitary(kernel, modes)
        self.count, self._group_count = kernel.index("segment_count"), kernel.size("groups", 0)
        self.states = Entries(kernel.floats("segments"), self.segment.entries)
        self._phase = common_phase(self._draws, self.count)

    def segments(self) -> Iterator[Value]:
        return self._kernel.loop(0, self.count)

    def all_segments(self) -> Iterator[Value]:
        """Of all groups."""
        return self._kernel.loop(0, self._group_count * self.count)

    def _groups(self) -> Iterator[Group]:
        for number in self._kernel.loop(0, self._group_count):
            first, last, *series = self._kernel.look_up("groups", number, 4, WORD)
            fibres = convert(first, INDEX), convert(last, INDEX)
            yield Group(number, fibres, self.states.after(number * self.count), series)

    def draw_start(self, states: Entries) -> None:
        for n in self.all_segments():
            normals = self._draws.normal_pairs(START_STREAM, n % self.count, self.segment.entries)
            states[n] = self.segment.repaired(self.segment.first(normals))

    def save(self, time: Value) -> None:
        """For the waveform link, which has one fibre."""
        for n in self.segments():
            turn_place(self._kernel, n, time).store(0, self.states[n])

    def _input(self, fibre: Value) -> Matrix:
        """What the segments multiply."""
        (gain,) = self._kernel.look_up("gains", fibre)
        return linalg.scaled(linalg.identity(self._modes), self._phase * gain)

    def _losses(self, fibre: Value, n: Value) -> list[Value]:
        _, *losses = self._kernel.look_up("losses", fibre * self.count + n, self._modes)
        return [constant(1), *losses]

    def _lossy(self, fibre: Value, n: Value, matrix: Matrix) -> Matrix:
        """Γ_n·matrix."""
        rows = zip(matrix, self._losses(fibre, n), strict=True)
        return [linalg.scaled([row], loss)[0] for row, loss in rows]

    def _through(self, group: Group, fibre: Value, n: Value, matrix: Matrix) -> Matrix:
        """Γ_n·J_n·matrix."""
        return self._lossy(fibre, n, linalg.product(self.segment.matrix(group.states[n]), matrix))

    def _output(self, fibre: Value) -> Strip:
        return matrices_of(self._kernel, self._modes, fibre, self._row)

    def _draw_normals(self, time: Value) -> None:
        self._draws.store_drift(time, self.count * (self._modes**2 - 1), self._normals)

    def _move(self, group: Group, time: Value, segments: Callable[[], Iterable[Value]]) -> None:
        """Two modes get code for slow steps, beside that for any."""
        kernel, axes = self._kernel, self._modes**2 - 1
        moment = time & (kernel.size("deviations", 0) - 1)
        (deviation,) = kernel.look_up("deviations", moment * self._group_count + group.number)

        def move(is_slow: bool) -> None:
            for n in segments():
                normals = self._normals.shifted(n * axes).load(0, [REAL] * axes)
                step = Step(normals, deviation, is_slow, group.series)
                group.states[n] = self.segment.stepped(group.states[n], step)

        if self._modes > 2:
            move(is_slow=False)
            return
        with kernel.when(deviation < SLOW_DEVIATION):
            move(is_slow=True)
        with kernel.otherwise():
            move(is_slow=False)

    def _repair_after(self, steps: Value) -> None:
        with self._kernel.when(equal(steps % REPAIR_EVERY, REPAIR_EVERY - 1)):
            for n in self.all_segments():
                self.states[n] = self.segment.repaired(self.states[n])

    @staticmethod
    @abstractmethod
    def products(modes: int, segments: int, fibres: int) -> int:
        """The complex numbers that it needs in the job's `products`."""

    @abstractmethod
    def write(self, time: Value) -> None:
        """Each fibre's H."""

    @abstractmethod
    def step(self, time: Value) -> None: ...


def common_phase(draws: Draws, segments: Value) -> Complex:
    """With it, the link starts as Haar on U(2), though its segments lie in SU(2)."""
    return draws.normal_pairs(START_STREAM, segments, 1)[0].unit()


class ExactFibre(Fibre):
    """Every segment steps after every symbol.

    With two modes, J_(n+1)·Γ_n·J_n is linear in Γ_n's loss, and has only four different
    coefficients. A group's fibres share them, and then take two segments with one product.
    """

    @staticmethod
    def products(modes: int, segments: int, fibres: int) -> int:
        return 2 * segments * (modes == 2)

    def write(self, time: Value) -> None:
        kernel, pairs = self._kernel, Entries(self._kernel.floats("products"), 4)
        pair_count = self.count >> 1 if self._modes == 2 else 0
        for group in self._groups():
            for at in kernel.loop(0, pair_count) if self._modes == 2 else ():
                (a, b), (c, d) = group.states[2 * at], group.states[2 * at + 1]
                pairs[at] = [c * a, d * -b.conj(), c * b, d * a.conj()]
            for fibre in kernel.loop(*group.fibres):
                total = Variable(kernel, self._input(fibre))
                for at in kernel.loop(0, pair_count) if self._modes == 2 else ():
                    total.set(linalg.product(self._pair(fibre, 2 * at, pairs[at]), total.get()))
                for n in kernel.loop(2 * pair_count, self.count):
                    total.set(self._through(group, fibre, n, total.get()))
                self._output(fibre).store(time, total.get())

    def _pair(self, fibre: Value, n: Value, coefficients: list[Complex]) -> Matrix:
        """Γ_(n+1)·J_(n+1)·Γ_n·J_n."""
        (p, q, r, s), loss = coefficients, Complex(self._losses(fibre, n)[1])

        def mixed(kept: Complex, lost: Complex) -> Complex:
            return complex_dot([(lost, loss)], kept)

        inner = [[mixed(p, q), mixed(r, s)], [-mixed(s, r).conj(), mixed(q, p).conj()]]
        return self._lossy(fibre, n + 1, inner)

    def step(self, time: Value) -> None:
        self._draw_normals(time)
        for group in self._groups():
            self._move(group, time, self.segments)
        self._repair_after(time)


class StaggeredFibre(Fibre):
    """After symbol k only segment k mod N steps, with N times the variance.

    The job's `products` has N + 1 matrices for each fibre. Matrix n is the product of the segments
    from n on, as a round began. The last is that of the segments which have stepped since.
    """

    def __init__(self, kernel: Kernel, modes: int, row: Value) -> None:
        super().__init__(kernel, modes, row)
        self._products = Entries(kernel.floats("products"), modes**2)

    @staticmethod
    def products(modes: int, segments: int, fibres: int) -> int:
        return fibres * (segments + 1) * modes**2

    def _place(self, fibre: Value, n: Value) -> Value:
        return fibre * (self.count + 1) + n

    def _product(self, fibre: Value, n: Value) -> Matrix:
        return linalg.rows_of(self._products[self._place(fibre, n)], self._modes)

    def _begin_round(self, group: Group) -> None:
        kernel, identity = self._kernel, linalg.identity(self._modes)
        for fibre in kernel.loop(*group.fibres):
            self._products[self._place(fibre, self.count)] = self._input(fibre)
            total = Variable(kernel, identity)
            for done in self.segments():
                n = self.count - 1 - done
                lossy = self._lossy(fibre, n, self.segment.matrix(group.states[n]))
                total.set(product := linalg.product(total.get(), lossy))
                self._products[self._place(fibre, n)] = product

    def write(self, time: Value) -> None:
        n = time % self.count
        with self._kernel.when(equal(n, 0)):
            for group in self._groups():
                self._begin_round(group)
        for fibre in self._kernel.loop(0, self._kernel.size("gains", 0)):
            whole = linalg.product(self._product(fibre, n), self._product(fibre, self.count))
            self._output(fibre).store(time, whole)

    def step(self, time: Value) -> None:
        kernel, n = self._kernel, time % self.count
        with kernel.when(equal(n, 0) | equal(time, kernel.start)):
            self._draw_normals(time - n)
        for group in self._groups():
            self._move(group, time, lambda: [n])
            for fibre in kernel.loop(*group.fibres):
                moved = self._through(group, fibre, n, self._product(fibre, self.count))
                self._products[self._place(fibre, self.count)] = moved
        with kernel.when(equal(n, self.count - 1)):
            self._repair_after(time // self.count)


FIBRES: dict[str, type[Fibre]] = {"exact": ExactFibre, "staggered": StaggeredFibre}
