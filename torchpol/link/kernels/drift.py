"""The kernels that write H for each symbol into the ring `matrices`, a thread to a trajectory."""

from functools import cache

from torchpol.compiler import linalg
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.numbers import leaves, paired
from torchpol.compiler.values import constant, equal
from torchpol.link.effects import Effect
from torchpol.link.kernels.fibre import FIBRES, common_phase, matrices_of
from torchpol.link.kernels.random import Draws


@cache
def drift_kernel(lanes: int, modes: int, walk: str, in_parts: bool) -> Kernel:
    """`in_parts` also writes the ring `turns`."""
    kernel = Kernel("drift", lanes)
    with kernel.building():
        fibre = FIBRES[walk](kernel, modes, kernel.row)
        with kernel.when(equal(kernel.start, 0)):
            fibre.draw_start(fibre.states)
        for k in kernel.loop(kernel.start, kernel.stop):
            if in_parts:
                fibre.save(k)
            fibre.write(k)
            fibre.step(k)
    return kernel


def table_name(effect: Effect) -> str:
    return type(effect).__name__


@cache
def effects_kernel(lanes: int, modes: int, effects: tuple[Effect, ...], in_parts: bool) -> Kernel:
    """Adds them to each fibre. `in_parts` also writes `outer`: all that follows the segments."""
    kernel = Kernel("effects", lanes)
    with kernel.building():
        draws = Draws(kernel)
        first = [[constant(each) for each in effect.first_state] for effect in effects]
        with kernel.kept("effects", first, equal(kernel.start, 0)) as states:
            for k in kernel.loop(kernel.start, kernel.stop):
                outer, moved = linalg.identity(modes), []
                for effect, state in zip(effects, states.get(), strict=True):
                    ring = table_name(effect)
                    schedule = kernel.look_up(ring, k & (kernel.size(ring, 0) - 1), effect.columns)
                    normals = leaves(draws.normal_pairs(effect.stream, k, -(-effect.normals // 2)))
                    state, outer = effect.on_lanes(state, outer, schedule, normals)
                    moved.append(state)
                states.set(moved)
                if in_parts:
                    phase = common_phase(draws, kernel.index("segment_count"))
                    kernel.strip("outer", 2 * modes**2).store(k, linalg.scaled(outer, phase))
                for fibre in kernel.loop(0, kernel.size("gains", 0)):
                    matrices = matrices_of(kernel, modes, fibre, kernel.row)
                    matrix = linalg.rows_of(paired(matrices.load(k)), modes)
                    matrices.store(k, linalg.product(outer, matrix))
    return kernel
