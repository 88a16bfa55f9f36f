"""Loops and shortcuts for code that runs on torch and is also traced.

On torch they are plain Python. Traced, they keep a kernel short, or let it skip work.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchpol.compiler.elements import Codes, kind_of
from torchpol.compiler.numbers import choose
from torchpol.compiler.tracing import Tracer, active_tracer
from torchpol.compiler.values import INDEX, Value, constant, fold, rarely, unknown

Carry = TypeVar("Carry")
CANDIDATES_AT_ONCE = 2**17


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    inputs: Any,
    reverse: bool = False,
    window: int = 1,
    stride: int = 1,
) -> tuple[Carry, Any]:
    """Runs `step(carry, inputs)` on windows along the last axis, and joins its outputs on theirs.

    All three are tensors or nests of them. An output is cut to the stride. In `reverse`, the
    windows must all be whole.
    """
    if tracer := active_tracer():
        return _traced_scan(tracer, step, carry, inputs, (reverse, window, stride))
    (flat, layout), outputs = tree_flatten(inputs), []
    for k in range(0, flat[0].shape[-1], stride)[:: -1 if reverse else 1]:
        carry, output = step(carry, tree_unflatten([x[..., k : k + window] for x in flat], layout))
        outputs.append(output)

    def joined(*parts: Tensor) -> Tensor:
        cut = [part[..., :stride] for part in parts] if window > stride else list(parts)
        return torch.cat(cut[::-1] if reverse else cut, -1)

    return carry, tree_map(joined, *outputs)


def _traced_scan(
    tracer: Tracer, step: Callable, carry: Any, inputs: Any, how: tuple[bool, int, int]
) -> tuple[Any, Any]:
    last_output = None

    def codes_of(nest: Any) -> list[Codes]:
        return [tracer.read(each) for each in tree_leaves(nest)]

    def like(nest: Any, codes: list[Codes]) -> Any:
        flat, layout = tree_flatten(nest)
        pairs = zip(codes, flat, strict=True)
        return tree_unflatten([tracer.tensor_of(own, each.dtype) for own, each in pairs], layout)

    def on_codes(before: list[Codes], now: list[Codes]) -> tuple[list[Codes], list[Codes]]:
        nonlocal last_output
        after, last_output = step(like(carry, before), like(inputs, now))
        return codes_of(after), codes_of(last_output)

    final, outputs = tracer.loops.scan(on_codes, codes_of(carry), codes_of(inputs), *how)
    return like(carry, final), like(last_output, outputs)


def rarely_where(mask: Tensor, if_true: Tensor, if_false: Tensor, label: str = "") -> Tensor:
    """`torch.where`. A kernel skips what only `if_true` needs unless some trajectory takes it.

    The axes on which `mask` has one element share one such test.
    """
    if not (tracer := active_tracer()):
        return torch.where(mask, if_true, if_false)
    if_true, if_false, _ = torch.broadcast_tensors(if_true, if_false, mask)
    test, kind = tracer.read(mask), kind_of(if_false)
    both = np.stack([tracer.read(if_true, kind), tracer.read(if_false)], -1)
    test = test.reshape((1,) * (if_false.ndim - mask.ndim) + test.shape[:-1])
    shared = [axis for axis, size in enumerate(test.shape) if size == 1]
    ends = range(test.ndim - len(shared), test.ndim)
    both, own = np.moveaxis(both, shared, ends), test.squeeze(tuple(shared))
    rows = np.concatenate([own[..., None], both.reshape(*own.shape, -1)], -1)
    chosen = tracer.elements.combine(rows, lambda v: rarely(v[0], v[1::2], v[2::2], label))
    codes = np.moveaxis(chosen.reshape(both.shape[:-1]), ends, shared)
    return tracer.tensor_of(codes, if_false.dtype)


def with_shortcuts(exact: Tensor, *shortcuts: Callable[[], tuple[Tensor, Tensor]]) -> Tensor:
    """`exact`. A kernel tries the shortcuts in turn, while some trajectory still needs more.

    Each gives a value, and where that is sure to equal `exact`. Torch calls none of them.
    """
    for shortcut in reversed(shortcuts if active_tracer() else ()):
        value, is_sure = shortcut()
        exact = rarely_where(~is_sure, exact, value)
    return exact


def cheapest(candidates: Tensor, cost: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """For each element of `like`, the first of the constant `candidates` with the least cost.

    `cost` gets some of them on a new first axis.
    """
    column = candidates.reshape(-1, *[1] * like.ndim)
    if tracer := active_tracer():
        return _traced_cheapest(tracer, column, cost)
    best, least = candidates[0].expand_as(like), torch.full_like(like.real, torch.inf)
    for tried in column.split(max(CANDIDATES_AT_ONCE // like.numel(), 1)):
        own, which = cost(tried).min(0)
        best, least = torch.where(own < least, tried.flatten()[which], best), own.fmin(least)
    return best


def _traced_cheapest(tracer: Tracer, column: Tensor, cost: Callable[[Tensor], Tensor]) -> Tensor:
    with tracer.paused():
        table = tracer.kernel.give(column.flatten().numpy())
    counter, parts = unknown(INDEX, False), 1 + column.is_complex()
    tried, first = (tracer.kernel.look_up(table, place, parts) for place in (counter, 0))

    def search(own: list[Value]) -> list[Value]:
        def step(best: list[Value]) -> list[Value]:
            return choose(own[0] < best[0], [own[0], *tried], best)

        return fold(counter, len(column), [constant(math.inf), *first], step)[1:]

    costs = tracer.read(cost(tracer.tensor(tried, column[:1].shape, column.dtype)))[0]
    return tracer.tensor_of(tracer.elements.combine(costs, search), column.dtype)
