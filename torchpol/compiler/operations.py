"""What each of torch's operations does to the codes of its operands.

The real operation has run already, and so has checked the arguments and found the result's shape.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpol.compiler import fourier, linalg, pointwise
from torchpol.compiler.elements import COMPLEX, KINDS, Codes, Elements, Shadows, kind_of
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.loops import Loops
from torchpol.compiler.numbers import Complex, as_complex, choose, leaves, paired
from torchpol.compiler.values import MASK, REAL, WORD, Value, constant, convert, equal, make

MOST_CHOICES = 256  # of an index that depends on the signal
MOVES = frozenset(
    """clone cat stack flip roll repeat tril triu diag_embed constant_pad_nd _unsafe_view index
    index_select gather take index_put diagonal_copy unfold_copy""".split()  # noqa: SIM905
)


@dataclass
class Call:
    name: str
    function: Any
    given: dict[str, Any]  # by their names in ATen, with the defaults
    results: list[Tensor]

    @property
    def kind(self) -> str:
        return kind_of(self.results[0])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.results[0].shape)


def _numbers(flat: list[Value], kind: str) -> list[Any]:
    return list(paired(flat) if kind == COMPLEX else flat)


def _parts(number: Value | Complex, kind: str) -> list[Value]:
    if kind == COMPLEX:
        return leaves(as_complex(number if isinstance(number, Complex) else convert(number, REAL)))
    if isinstance(number, Complex):
        number = pointwise.truth(number) if kind == MASK else number.real
    return [convert(number, kind)]


def _side_by_side(arrays: Sequence[Codes], shape: tuple[int, ...]) -> Codes:
    return np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays], -1)


def _fills_by_mask(given: dict[str, Any]) -> bool:
    """As `x[x > 1] = 0` does."""
    is_mask = [each is not None and kind_of(each) == MASK for each in given["indices"]]
    return is_mask == [True] and given["values"].numel() == 1 and not given["accumulate"]


def _best(values: list[Value], is_largest: bool) -> list[Value]:
    """The extreme and its first place."""
    best = [values[0], constant(0, WORD)]
    for place, value in enumerate(values[1:], 1):
        is_better = value > best[0] if is_largest else value < best[0]
        best = choose(is_better | pointwise.is_nan(value), [value, constant(place, WORD)], best)
    return best


FOLDS: dict[str, Callable[[list[Any]], Any]] = {
    "prod": lambda values: [functools.reduce(operator.mul, values)],
    "all": lambda values: [functools.reduce(operator.and_, map(pointwise.truth, values))],
    "any": lambda values: [functools.reduce(operator.or_, map(pointwise.truth, values))],
    "amax": lambda values: _best(values, True),
    "amin": lambda values: _best(values, False),
    "max": lambda values: _best(values, True),
    "min": lambda values: _best(values, False),
    "argmax": lambda values: _best(values, True)[1:],
    "argmin": lambda values: _best(values, False)[1:],
}


class Operations:
    """Raises `NotImplementedError` for what it does not cover."""

    def __init__(self, kernel: Kernel, elements: Elements, shadows: Shadows, loops: Loops) -> None:
        self._kernel, self._elements, self._shadows, self._loops = kernel, elements, shadows, loops
        self._read, self._combine = shadows.read, elements.combine
        self._polar_factors: dict[tuple[bytes, bytes], Codes] = {}
        self.refusal: Callable[[], int] = int  # notes the operation that is being traced

    def __call__(self, call: Call) -> list[Codes]:
        """For each of its results."""
        name = call.name
        if function := pointwise.POINTWISE.get(name) or pointwise.LOGICAL.get(name):
            return [self._pointwise(call, function)]
        if name == "index_put" and _fills_by_mask(call.given):
            target, (mask,), value = (call.given[key] for key in ("self", "indices", "values"))
            mask = mask.reshape(*mask.shape, *[1] * (target.ndim - mask.ndim))
            given = {"self": target, "mask": mask, "value": value.reshape(())}
            return self(Call("masked_fill", None, given, call.results))
        if name in MOVES:
            return [self._move(call)]
        if name in FOLDS:
            return self._fold(call)
        if method := getattr(self, f"do_{name.removeprefix('_')}", None):
            return method(call)
        raise NotImplementedError

    def _pointwise(self, call: Call, function: Callable[..., Any]) -> Codes:
        names = function.__code__.co_varnames[: function.__code__.co_argcount]
        given = {name: call.given[name] for name in names if name in call.given}
        operands = {n: v for n, v in given.items() if v is not None and not isinstance(v, str)}
        least = MASK if call.name in pointwise.LOGICAL else WORD
        least = REAL if call.kind in (REAL, COMPLEX) else least
        common = max([least, *map(kind_of, operands.values())], key=KINDS.index)
        kinds = {name: MASK if name in ("condition", "mask") else common for name in operands}

        def compute(flat: list[Value]) -> list[Value]:
            parts = iter(flat)
            numbers = {
                name: Complex(next(parts), next(parts)) if kind == COMPLEX else next(parts)
                for name, kind in kinds.items()
            }
            return _parts(function(**given | numbers), call.kind)

        codes = [self._read(operands[name], kind) for name, kind in kinds.items()]
        return self._combine(_side_by_side(codes, call.shape), compute)

    def _move(self, call: Call) -> Codes:
        indices = call.given.get("indices") or [call.given.get("index")]
        traced = [at for at, index in enumerate(indices) if self._shadows.is_traced(index)]
        if not traced:
            return self._moved(call, call.given)
        (at, *more), source = traced, call.given["self"]
        index, is_listed = indices[at], "indices" in call.given
        count = source.numel() if call.name == "take" else source.shape[call.given.get("dim", at)]
        has_others = sum(each is not None for each in indices) > 1 and call.name != "index"
        is_whole = kind_of(index) == WORD and call.name != "index_put"
        if more or has_others or not is_whole or count > MOST_CHOICES:
            raise NotImplementedError

        def with_index(value: Tensor) -> dict[str, Any]:
            listed = [*indices[:at], value, *indices[at + 1 :]]
            return call.given | ({"indices": listed} if is_listed else {"index": value})

        options = [self._moved(call, with_index(torch.full_like(index, n))) for n in range(count)]
        owners = self._index_of_each(call, with_index, index, count)

        def compute(flat: list[Value]) -> list[Value]:
            best, *rest = _numbers(flat[1:], call.kind)
            place = choose(flat[0] < 0, flat[0] + count, flat[0])
            for number, option in enumerate(rest, 1):
                best = choose(equal(place, number), option, best)
            return leaves(best)

        return self._combine(_side_by_side([owners, *options], call.shape), compute)

    def _index_of_each(
        self, call: Call, with_index: Callable[[Tensor], dict[str, Any]], index: Tensor, count: int
    ) -> Codes:
        """For each element of the result, the code of the index that chose it, a bit at a time."""
        source, codes = call.given["self"], self._read(index).reshape(-1)
        table = torch.arange(source.numel()).reshape(source.shape)
        places = torch.arange(index.numel()).reshape(index.shape)
        first = call.function(**with_index(0 * places) | {"self": table})
        owner = torch.zeros_like(first)
        for bit in range((index.numel() - 1).bit_length() if count > 1 else 0):
            moved = call.function(**with_index((places >> bit) & 1) | {"self": table})
            owner |= (moved != first).long() << bit
        return codes[owner.numpy()][..., None]

    def _moved(self, call: Call, given: dict[str, Any]) -> Codes:
        """Runs the operation on the codes themselves. Where it fills in a 0, that is no code."""
        if given.get("accumulate"):
            raise NotImplementedError
        filler = self._read(given.get("value", 0), call.kind)
        data = {name: given[name] for name in ("self", "tensors", "values") if name in given}
        rest = given | ({"value": 0} if "value" in given else {})

        def part_of(operand: Any, part: int) -> Any:
            if isinstance(operand, Sequence):
                return [part_of(each, part) for each in operand]
            return torch.from_numpy(self._read(operand, call.kind)[..., part].copy())

        parts = [
            call.function(**rest | {name: part_of(each, part) for name, each in data.items()})
            for part in range(len(filler))
        ]
        codes = torch.stack(parts, -1).numpy()
        return np.where(codes == 0, filler, codes)

    def _lined_up(self, call: Call, kind: str) -> Codes:
        """`(result's shape, reduced elements, parts)`."""
        codes, dim = self._read(call.given["self"], kind), call.given.get("dim")
        rank = codes.ndim - 1
        dims = [dim] if isinstance(dim, int) else dim or range(rank)
        axes = [axis % rank for axis in dims] if rank else []
        if not codes.size:
            raise NotImplementedError
        codes = np.moveaxis(codes, axes, range(rank - len(axes), rank))
        return codes.reshape(*call.shape, -1, codes.shape[-1])

    def _fold(self, call: Call) -> list[Codes]:
        kind = call.kind if call.name == "prod" else kind_of(call.given["self"])
        kind = WORD if kind == MASK and call.name not in ("all", "any") else kind
        rows = self._lined_up(call, kind).reshape(*call.shape, -1)

        def compute(flat: list[Value]) -> list[Value]:
            pairs = zip(FOLDS[call.name](_numbers(flat, kind)), call.results, strict=False)
            return [part for number, result in pairs for part in _parts(number, kind_of(result))]

        return np.split(self._combine(rows, compute), len(call.results), axis=-1)

    def _summed(self, first: Codes, second: Codes, kind: str) -> Codes:
        return self._loops.sums(np.stack(np.broadcast_arrays(first, second), -2), kind)

    def do_sum(self, call: Call) -> list[Codes]:
        return [self._summed(self._lined_up(call, call.kind), self._read(1, call.kind), call.kind)]

    def do_mean(self, call: Call) -> list[Codes]:
        share = math.prod(call.shape) / call.given["self"].numel()
        return [self._combine(self.do_sum(call)[0], lambda flat: [each * share for each in flat])]

    def do_linalg_vector_norm(self, call: Call) -> list[Codes]:
        if call.given["ord"] != 2:
            raise NotImplementedError
        parts = self._lined_up(call, kind_of(call.given["self"])).reshape(*call.shape, -1, 1)
        squares = self._summed(parts, parts, REAL)
        return [self._combine(squares, lambda flat: [pointwise.sqrt(flat[0])])]

    def do_trace(self, call: Call) -> list[Codes]:
        diagonal = self._read(call.given["self"].diagonal(), call.kind)
        return [self._summed(diagonal, self._read(1, call.kind), call.kind)]

    def _along(self, call: Call, compute: Callable[[list[Any]], list[Any]]) -> list[Codes]:
        axis = call.given["dim"] % len(call.shape)
        codes = np.moveaxis(self._read(call.given["self"], call.kind), axis, -2)
        rows = codes.reshape(*codes.shape[:-2], -1)
        done = self._combine(rows, lambda flat: leaves(compute(_numbers(flat, call.kind))))
        return [np.moveaxis(done.reshape(codes.shape), -2, axis)]

    def do_cumsum(self, call: Call) -> list[Codes]:
        return self._along(call, lambda terms: list(np.cumsum(np.array(terms, dtype=object))))

    def do_softmax(self, call: Call) -> list[Codes]:
        def shares(values: list[Value]) -> list[Value]:
            top = _best(values, True)[0]
            weights = [pointwise.exp(value - top) for value in values]
            return [weight * (1 / sum(weights)) for weight in weights]

        return self._along(call, shares)

    def do_fft_c2c(self, call: Call) -> list[Codes]:
        axis, *more = call.given["dim"]
        if more or (size := call.shape[axis]).bit_count() != 1:
            raise NotImplementedError
        codes = np.moveaxis(self._read(call.given["self"]), axis, -2)
        sign, scale = -1 if call.given["forward"] else 1, size ** (-call.given["normalization"] / 2)
        done = fourier.transform(
            self._kernel, self._elements, self._loops, codes.reshape(-1, size, 2), sign, scale
        )
        return [np.moveaxis(done.reshape(codes.shape), -2, axis)]

    def do_mm(self, call: Call) -> list[Codes]:
        first, second = (self._read(each) for each in list(call.given.values())[:2])
        if (polar := self._polar_factors.get((first.tobytes(), second.tobytes()))) is not None:
            return [polar.reshape(first.shape)]
        if call.name == "vdot":
            first = self._read(call.given["self"].conj())
        if second.ndim > 2:
            first, second = first[..., None, :, :], second.swapaxes(-2, -3)[..., None, :, :, :]
        return [self._summed(first, second, call.kind)]

    do_bmm = do_mv = do_dot = do_vdot = do_mm

    def _of_matrices(
        self, call: Call, matrices: Sequence[Tensor], compute: Callable[..., Sequence[Any]],
        shapes: Sequence[tuple[int, ...]],
    ) -> list[Codes]:  # fmt: skip
        """`compute` gives nests of these shapes, for the first results. The rest are refused."""
        batch = np.broadcast_shapes(*(tuple(each.shape[:-2]) for each in matrices))
        kinds = [kind_of(result) for result in call.results]
        if matrices[0].shape[-1] != matrices[0].shape[-2]:
            raise NotImplementedError

        def on_values(flat: list[Value]) -> list[Value]:
            entries, operands = iter(paired(flat)), []
            for each in matrices:
                own = [next(entries) for _ in range(each.shape[-2:].numel())]
                operands.append(linalg.rows_of(own, each.shape[-1]))
            results = (np.ravel(np.array(nest, dtype=object)) for nest in compute(*operands))
            pairs = zip(results, kinds, strict=False)
            return [part for numbers, kind in pairs for z in numbers for part in _parts(z, kind)]

        rows = [self._read(each, COMPLEX).reshape(*each.shape[:-2], -1) for each in matrices]
        done = self._combine(_side_by_side(rows, batch), on_values)
        sizes = [math.prod(s) * (1 + (k == COMPLEX)) for s, k in zip(shapes, kinds, strict=False)]
        pieces = zip(np.split(done, np.cumsum(sizes)[:-1], -1), shapes, strict=True)
        refused = [self._refused(result) for result in call.results[len(shapes) :]]
        return [piece.reshape(*batch, *shape, -1) for piece, shape in pieces] + refused

    def _refused(self, result: Tensor) -> Codes:
        """Values that make the tracing fail only if they are used."""
        kind = kind_of(result)
        count, place = result.numel() * (1 + (kind == COMPLEX)), self.refusal()
        first = len(self._elements.values)
        kind = REAL if kind == COMPLEX else kind
        values = [make("refused", kind, (), (place, first + at)) for at in range(count)]
        return self._elements.codes(values).reshape(*result.shape, 1 + result.is_complex())

    def _failed(self, matrix: Tensor, call: Call) -> Codes:
        """LAPACK's `info`, which is not 0 for a singular matrix."""
        only = Call(call.name, call.function, call.given, call.results[-1:])
        return self._of_matrices(
            only, [matrix], lambda m: [~pointwise.truth(linalg.determinant(m))], [()]
        )[0]

    def do_linalg_det(self, call: Call) -> list[Codes]:
        return self._of_matrices(call, [call.given["A"]], lambda m: [linalg.determinant(m)], [()])

    def do_linalg_inv_ex(self, call: Call) -> list[Codes]:
        matrix = call.given["A"]
        found = self._of_matrices(call, [matrix], lambda m: [linalg.inverse(m)], [call.shape[-2:]])
        return [found[0], self._failed(matrix, call)]

    def do_linalg_solve_ex(self, call: Call) -> list[Codes]:
        matrix, right, is_left = (call.given[name] for name in ("A", "B", "left"))
        right = right[..., None] if right.ndim == 1 or right.shape == matrix.shape[:-1] else right
        flip = (lambda m: m) if is_left else linalg.transposed
        solution, *rest, _ = self._of_matrices(
            call,
            [matrix, right],
            lambda m, r: [flip(linalg.solve(flip(m), flip(r)))],
            [tuple(right.shape[-2:])],
        )
        return [solution.reshape(*call.shape, -1), *rest, self._failed(matrix, call)]

    def do_linalg_svd(self, call: Call) -> list[Codes]:
        """Beyond 2×2, only the product U·V† is known."""
        matrix = call.given["A"]
        square = tuple(matrix.shape[-2:])
        only = Call(call.name, call.function, call.given, [matrix])
        (polar,) = self._of_matrices(only, [matrix], lambda m: [linalg.polar_factor(m)], [square])
        if square == (2, 2):
            u, values, vh = self._of_matrices(call, [matrix], linalg.svd, [square, (2,), square])
        else:
            u, values, vh = map(self._refused, call.results)
        self._polar_factors[u.tobytes(), vh.tobytes()] = polar
        return [u, values, vh]
