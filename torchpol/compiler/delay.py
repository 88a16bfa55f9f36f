"""A delay line, for code that runs on torch and is also traced.

On torch it is a tuple. A kernel has a ring in memory, so its code and its work do not depend on the
delay. It has one such ring, which moves on once a window, or once a step inside a `scan`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpol.compiler.tracing import active_tracer
from torchpol.compiler.values import WORD, convert

RING = "delay line"


class Line(NamedTuple):
    entries: tuple[Tensor, ...]  # oldest first; a kernel keeps only the first of all here
    age: Tensor  # tells a kernel whether its ring is full yet


def new_line(first: Tensor) -> Line:
    return Line((first,), first.new_zeros((), dtype=torch.int64))


def delayed(line: Line, value: Tensor, turns: int) -> tuple[Line, Tensor]:
    """The value of `turns` calls ago, or the line's first until there is one."""
    if not (tracer := active_tracer()):
        entries = (*line.entries, value)[-1 - turns :]
        return line._replace(entries=entries), entries[0]
    kernel, codes = tracer.kernel, tracer.read(value)
    kernel.rings[RING] = (turns + 1, codes.size)
    ring, back = kernel.strip(RING, codes.size), kernel.index(kernel.give(turns))
    assert tracer.loops.position is not None
    start, stride = tracer.loops.position
    old = tracer.tensor(ring.load(start // stride - back), value.shape, value.dtype)
    tracer.loops.finish_sums()
    ring.store(start // stride, tracer.elements.decoded(codes))
    is_filling = line.age < tracer.tensor([convert(back, WORD)], (), torch.int64)
    return line._replace(age=line.age + is_filling), torch.where(is_filling, line.entries[0], old)
