"""Delay lines, for code that runs on torch and is also traced.

On torch a line is a tuple. A kernel has one ring in memory for it, so its code and its work do not
depend on the delay.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.tracing import active_tracer
from torchpol.compiler.values import WORD, Value, convert, equal

RING = "delay line"


class Line(NamedTuple):
    entries: tuple[Tensor, ...]  # oldest first; a kernel keeps only the first of all here
    age: Tensor  # tells a kernel whether its ring is full yet


def new_line(first: Tensor) -> Line:
    return Line((first,), first.new_zeros((), dtype=torch.int64))


def delayed(line: Line, value: Tensor, turns: int) -> tuple[Line, Tensor]:
    """The value of `turns` calls ago, or the line's first until there is one.

    Call it once a window, or once a step of a `scan` with a line that is new in each window.
    """
    if not (tracer := active_tracer()):
        entries = (*line.entries, value)[-1 - turns :]
        return line._replace(entries=entries), entries[0]
    kernel, codes = tracer.kernel, tracer.read(value)
    kernel.rings[RING] = (turns + 1, codes.size)
    ring, back = kernel.strip(RING, codes.size), kernel.index(kernel.give(turns))
    start, stride = tracer.loops.nesting[-1]
    old = tracer.tensor(ring.load(start // stride - back), value.shape, value.dtype)
    tracer.loops.finish_sums()
    ring.store(start // stride, tracer.elements.decoded(codes))
    is_filling = line.age < tracer.tensor([convert(back, WORD)], (), torch.int64)
    return line._replace(age=line.age + is_filling), torch.where(is_filling, line.entries[0], old)


def new_hold(like: Tensor) -> tuple:
    """A line for `held`. A kernel keeps only whether its ring is yet to be filled."""
    return (like.new_ones((), dtype=torch.bool),) if active_tracer() else ()


def held(line: tuple, value: Tensor, start: int, block: int, turns: int) -> tuple[tuple, Tensor]:
    """The value at the start of the block `turns` before this one, or else the first of all.

    Call it at each symbol of a `scan` over each window's stride. `start` is the window's.
    """
    if not (tracer := active_tracer()):
        entries, symbol = line or ((value,), start)
        entries = entries if symbol % block else (*entries, value)[-1 - turns :]
        return (entries, symbol + 1), entries[0]
    kernel, ((first, stride), (offset, _)) = tracer.kernel, tracer.loops.nesting
    size, turn = tracer.read(value).size, (first + offset) // block
    # A window may run twice, and must find again what it read the first time.
    kernel.rings[RING] = (turns + stride // block + 2, size)
    ring, back = kernel.strip(RING, size), kernel.index(kernel.give(turns))

    def load(at: Value) -> Tensor:
        return tracer.tensor(ring.load(at), value.shape, value.dtype)

    def store(at: Value, entry: Tensor) -> None:
        ring.store(at, tracer.elements.decoded(tracer.read(entry)))

    tracer.loops.finish_sums()
    with kernel.when(equal(offset, 0)):
        for age in kernel.loop(0, kernel.index(kernel.give(turns + 1))):
            store(turn - age, torch.where(line[0], value, load(turn - age)))
    with kernel.when(equal((first + offset) % block, 0)):
        store(turn, value)
    return (torch.zeros_like(line[0]),), load(turn - back)
