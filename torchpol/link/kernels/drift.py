"""The drifting channel: writes H for each symbol into the ring `matrices`."""

from functools import cache

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel, Variable
from torchpol.compiler.linalg import Matrix
from torchpol.compiler.numbers import leaves, paired
from torchpol.compiler.values import REAL, Value, constant, equal
from torchpol.link.effects import Effect
from torchpol.link.kernels.random import Draws
from torchpol.link.kernels.segments import SLOW_DEVIATION, Quaternion, Segment, Unitary
from torchpol.link.philox import START_STREAM

REPAIR_EVERY = 32


def scheduled(kernel: Kernel, name: str, time: Value, columns: int) -> list[Value]:
    """From a table that is a ring in time."""
    return kernel.look_up(name, time & (kernel.size(name, 0) - 1), columns)


class Fibre:
    """The segments of a row.

    The job gives `segments` and `draws` as memory, and `losses`: each Γ's diagonal over its first
    entry. `gain` is the product of those first entries.
    """

    def __init__(self, kernel: Kernel, modes: int, draws: Draws) -> None:
        self._kernel, self._modes, self._draws = kernel, modes, draws
        self.segment: Segment = Quaternion() if modes == 2 else Unitary(kernel, modes)
        self.count, self._memory = kernel.size("losses", 0), kernel.floats("segments")
        self._angles = kernel.floats("draws")
        with kernel.when(equal(kernel.start, 0)):
            for n in kernel.loop(0, self.count):
                normals = draws.normal_pairs(START_STREAM, n, self.segment.entries)
                self.store(n, self.segment.repaired(self.segment.first(normals)))
        self.phase = draws.normal_pairs(START_STREAM, self.count, 1)[0].unit()
        self.scale = self.phase * kernel.real("gain")

    def load(self, n: Value) -> list:
        floats = 2 * self.segment.entries
        return paired(self._memory.shifted(n * floats).load(0, [REAL] * floats))

    def store(self, n: Value, state: list) -> None:
        self._memory.shifted(n * (2 * self.segment.entries)).store(0, state)

    def save(self, time: Value) -> None:
        """Writes each segment's present state into its row of the ring `turns`."""
        kernel = self._kernel
        for n in kernel.loop(0, self.count):
            ring = kernel.strip("turns", 2 * self.segment.entries, kernel.row * self.count + n)
            ring.store(time, self.load(n))

    def _pass(self, total: Variable, is_slow: bool) -> None:
        """H ← Γ_n·J_n·H, and then J_n steps, for each segment."""
        kernel, modes = self._kernel, self._modes
        for n in kernel.loop(0, self.count):
            state, losses = self.load(n), [constant(1), *kernel.look_up("losses", n, modes)[1:]]
            turned = linalg.product(self.segment.matrix(state), total.get())
            total.set(
                [linalg.scaled([row], loss) for row, loss in zip(turned, losses, strict=True)]
            )
            angles = self._angles.shifted(n * (modes**2 - 1)).load(0, [REAL] * (modes**2 - 1))
            self.store(n, self.segment.stepped(state, angles, is_slow))

    def advance(self, time: Value) -> Matrix:
        kernel, (deviation,) = self._kernel, scheduled(self._kernel, "deviations", time, 1)
        self._draws.store_drift(time, self.count * (self._modes**2 - 1), deviation, self._angles)
        total = Variable(kernel, linalg.scaled(linalg.identity(self._modes), self.scale))
        if self._modes == 2:
            with kernel.when(deviation < SLOW_DEVIATION):
                self._pass(total, True)
            with kernel.otherwise():
                self._pass(total, False)
        else:
            self._pass(total, False)
        with kernel.when(equal(time % REPAIR_EVERY, REPAIR_EVERY - 1)):
            for n in kernel.loop(0, self.count):
                self.store(n, self.segment.repaired(self.load(n)))
        return total.get()


def table_name(effect: Effect) -> str:
    return type(effect).__name__


@cache
def drift_kernel(
    lanes: int, modes: int, effects: tuple[Effect, ...], in_parts: bool = False
) -> Kernel:
    """`in_parts` also writes the rings `turns`, and `outer`: all that follows the segments."""
    kernel = Kernel("drift", lanes)
    with kernel.building():
        draws = Draws(kernel)
        fibre, matrices = Fibre(kernel, modes, draws), kernel.strip("matrices", 2 * modes**2)
        first = [[constant(each) for each in effect.first_state] for effect in effects]
        with kernel.kept("effects", first, equal(kernel.start, 0)) as states:
            for k in kernel.loop(kernel.start, kernel.stop):
                if in_parts:
                    fibre.save(k)
                whole, moved = fibre.advance(k), []
                matrix = linalg.identity(modes) if in_parts else whole
                for effect, state in zip(effects, states.get(), strict=True):
                    schedule = scheduled(kernel, table_name(effect), k, effect.columns)
                    normals = leaves(draws.normal_pairs(effect.stream, k, -(-effect.normals // 2)))
                    state, matrix = effect.on_lanes(state, matrix, schedule, normals)
                    moved.append(state)
                states.set(moved)
                if in_parts:
                    kernel.strip("outer", 2 * modes**2).store(k, linalg.scaled(matrix, fibre.phase))
                matrices.store(k, linalg.product(matrix, whole) if in_parts else matrix)
    return kernel
