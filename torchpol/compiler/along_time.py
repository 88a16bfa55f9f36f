"""Helpers for long windows. As those of `control`, they are plain on torch and shape a kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler.kernel import Variable
from torchpol.compiler.loops import check_consecutive
from torchpol.compiler.position import Position
from torchpol.compiler.tracing import active_tracer
from torchpol.compiler.values import MASK, REAL, Value, convert, minimum


def positions(like: Tensor) -> Tensor:
    """0, 1, 2 and so on along its last axis, as reals. `torch.arange` would unroll a kernel."""
    length, dtype = like.shape[-1], like.dtype.to_real()
    if not (tracer := active_tracer()):
        return torch.arange(length, dtype=dtype, device=like.device)
    elements = tracer.elements
    return tracer.tensor_of(elements.over_time([convert(elements.time, REAL)], length), dtype)


def given_number(number: int, like: Tensor) -> Tensor:
    """The number as a real tensor. Kernels that differ only in such numbers share their code."""
    dtype = like.dtype.to_real()
    if not (tracer := active_tracer()):
        return torch.full((), number, dtype=dtype, device=like.device)
    kernel = tracer.kernel
    return tracer.tensor([convert(kernel.index(kernel.give(number)), REAL)], (), dtype)


def _retimed(values: Tensor, length: int, time_of: Callable[[Value, Value], Value]) -> Tensor:
    """`time_of(time, last)` says which of `values` stands at each of `length` times."""
    tracer = active_tracer()
    assert tracer is not None
    elements, codes = tracer.elements, tracer.read(values)
    check_consecutive(codes)
    first = codes[..., 0, :]
    last = tracer.kernel.index(tracer.kernel.give(length - 1))
    codes = elements.over_time(elements.decoded(first, time_of(elements.time, last)), length)
    return tracer.tensor_of(np.moveaxis(codes.reshape(length, *first.shape), 0, -2), values.dtype)


def flipped(values: Tensor) -> Tensor:
    """Along the last axis. `flip` would unroll a kernel."""
    if not active_tracer():
        return values.flip(-1)
    return _retimed(values, values.shape[-1], lambda time, last: last - time)


def there_and_back(values: Tensor) -> Tensor:
    """The values, then their flip. One scan over it serves both ways, with one copy of the code."""
    if not active_tracer():
        return torch.cat([values, values.flip(-1)], -1)
    return _retimed(values, 2 * values.shape[-1], lambda time, last: minimum(time, last - time))


def stored(values: Tensor) -> Tensor:
    """The same values. A kernel computes them once, along the last axis, and not at each use."""
    if not (tracer := active_tracer()):
        return values
    codes = np.moveaxis(tracer.read(values), -2, 0)
    kept = tracer.loops.stored(codes.reshape(len(codes), -1)).reshape(codes.shape)
    return tracer.tensor_of(np.moveaxis(kept, 0, -2), values.dtype)


def only_if(condition: Any, compute: Callable[[], Tensor], otherwise: Tensor) -> Tensor:
    """A branch on `window.start` after which a kernel's code goes on as one path, not two."""
    if not isinstance(condition, Position):
        return compute() if condition else otherwise
    tracer = condition.path.tracer
    before, decoded = tracer.read(otherwise), tracer.elements.decoded
    tracer.loops.finish_sums()
    result = Variable(tracer.kernel, decoded(before))
    with tracer.kernel.when(convert(condition.value, MASK)):
        found = decoded(tracer.read(compute().expand_as(otherwise)))
        tracer.loops.finish_sums()
        result.set(found)
    codes = tracer.elements.codes(result.get()).reshape(before.shape)
    return tracer.tensor_of(codes, otherwise.dtype)
