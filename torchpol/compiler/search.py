"""What a search over hypotheses needs, for code that runs on torch and is also traced."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchpol.compiler.control import rarely_where
from torchpol.compiler.kernel import Variable
from torchpol.compiler.shelf import from_rows, rows_of
from torchpol.compiler.tracing import Tracer, active_tracer
from torchpol.compiler.values import MASK, Value, bits_of, from_bits, maximum, minimum


def _spread(mask: Tensor, like: Tensor) -> Tensor:
    return mask.reshape(-1, *[1] * (like.ndim - 1))


def where_each(mask: Tensor, if_true: Any, if_false: Any) -> Any:
    """`torch.where` over nests, by a `mask` of `(batch, 1)`."""
    return tree_map(lambda a, b: torch.where(_spread(mask, b), a, b), if_true, if_false)


def where_needed(mask: Tensor, compute: Callable[[], Any], usual: Any) -> Any:
    """`compute()` for the trajectories of `mask`, `(batch, 1)`, and `usual` for the rest.

    Both are `(state, outputs)`, as from a `scan`. A kernel skips `compute` and all its loops unless
    some trajectory of the row needs it.
    """

    def along_time(new: Tensor, old: Tensor) -> Tensor:
        each_time = _spread(mask, old).expand(*[-1] * (old.ndim - 1), old.shape[-1])
        return rarely_where(each_time, new, old)

    if not (tracer := active_tracer()):
        is_spared = mask.is_cpu and not mask.any()  # another device would have to be waited for
        return usual if is_spared else where_each(mask, compute(), usual)
    state, outputs = _traced_branch(tracer, mask, compute, usual)
    return where_each(mask, state, usual[0]), tree_map(along_time, outputs, usual[1])


def _traced_branch(tracer: Tracer, mask: Tensor, compute: Callable[[], Any], usual: Any) -> Any:
    """What it gives means nothing where the branch was not taken."""
    kernel, elements, (flat, layout) = tracer.kernel, tracer.elements, tree_flatten(usual[0])

    def values_of(nest: Any) -> list[list[Value]]:
        return [elements.decoded(tracer.read(each)) for each in tree_leaves(nest)]

    tracer.loops.finish_sums()
    variable, has_outputs = Variable(kernel, values_of(flat)), bool(tree_leaves(usual[1]))
    with kernel.when(kernel.pinned("any_lane", MASK, tuple(*values_of(mask)), varying=False)):
        with kernel.local_arguments():
            state, outputs = compute()
        if has_outputs:
            rows, name = rows_of(tracer, outputs), f"branch {len(kernel.scratch)}"
            kinds = [each.kind for each in elements.decoded(rows[0])]
            kernel.scratch[name] = rows.shape
            with kernel.local_arguments():
                memory = kernel.strip(name, len(kinds))
            tracer.loops.for_each_time(rows, memory.store)
        tracer.loops.finish_sums()
        variable.set(values_of(state))
    pairs = zip(variable.get(), flat, strict=True)
    state = tree_unflatten([tracer.tensor(v, like.shape, like.dtype) for v, like in pairs], layout)
    if has_outputs:
        with kernel.local_arguments():
            stored = kernel.strip(name, len(kinds)).from_now().read(elements.time, kinds)
        outputs = from_rows(tracer, elements.over_time(stored, len(rows)), outputs)
    return state, outputs


def smallest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` smallest of `values` along axis 1, rising, and their places. None is negative.

    A kernel sorts their bits as integers, with each place in the last ones. It clears those, and
    may so take either of two values that differ only there.
    """
    if not (tracer := active_tracer()):
        ordered, places = values.sort(dim=1, stable=True)
        return ordered[:, :count], places[:, :count]
    low_bits = (1 << (values.shape[1] - 1).bit_length()) - 1

    def select(row: list[Value]) -> list[Value]:
        # Rounding may leave a zero slightly negative, so the sign goes too.
        keys = [bits_of(value) & (2**31 - 1 - low_bits) | place for place, value in enumerate(row)]
        best = _least(keys, count)
        return [*(from_bits(key & ~low_bits) for key in best), *(key & low_bits for key in best)]

    codes = tracer.elements.combine(np.moveaxis(tracer.read(values)[..., 0], 1, -1), select)
    least, found = np.split(np.moveaxis(codes, -1, 1)[..., None], 2, axis=1)
    return tracer.tensor_of(least, values.dtype), tracer.tensor_of(found, torch.int64)


def _least(keys: Sequence[Value], count: int) -> list[Value]:
    """A merge sort that keeps no more than `count` at any level."""
    if len(keys) == 1:
        return list(keys)
    half = len(keys) // 2
    return list(_merged(_least(keys[:half], count), _least(keys[half:], count)))[:count]


def _merged(a: Sequence[Value], b: Sequence[Value]) -> Iterator[Value]:
    """Batcher's odd-even merge of two rising lists."""
    if not (a and b):
        yield from (*a, *b)
    elif len(a) == len(b) == 1:
        yield from (minimum(a[0], b[0]), maximum(b[0], a[0]))
    else:
        (first, *even), odd = _merged(a[::2], b[::2]), list(_merged(a[1::2], b[1::2]))
        yield first
        for at in range(max(len(even), len(odd))):
            yield from _merged(even[at : at + 1], odd[at : at + 1])
