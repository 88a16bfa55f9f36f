"""The expressions that kernels are made of.

A kernel describes one trajectory. A *varying* value has a lane for each trajectory: a SIMD register
on a CPU, and one register of one thread on CUDA. Any other is one number for all lanes. Equal
expressions are one object, so nothing is computed twice.
"""

import math
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

REAL, WORD, MASK, INDEX, GROUP = "real", "word", "mask", "index", "group"  # f32, i32, bool, i64
MOST_VALUES = 400_000
NO_SCOPES: frozenset[object] = frozenset()
_building = threading.local()


class Untraceable(Exception):
    """Code that cannot become a kernel. The message continues "it ..."."""

    place = ""  # the line of the user's file


class Value:
    """`scopes` holds the loops and blocks within which it means something."""

    __slots__ = ("args", "data", "kind", "op", "scopes", "serial", "varying")

    def __init__(
        self, op: str, kind: str, args: tuple["Value", ...], data: Any, varying: bool,
        scopes: frozenset[object],
    ) -> None:  # fmt: skip
        self.op, self.kind, self.args, self.data = op, kind, args, data
        self.varying, self.scopes = varying, scopes
        values = graph().values
        self.serial = len(values)
        values.append(self)
        if self.serial > MOST_VALUES:
            raise Untraceable(f"unrolls into more than {MOST_VALUES:,} operations")

    def __bool__(self) -> bool:
        raise TypeError("A kernel's value is not known yet: use select or when.")

    def __add__(self, other: Any) -> Any:
        return add(*alike(self, other)) if _is_operand(other) else NotImplemented

    def __mul__(self, other: Any) -> Any:
        return multiply(*alike(self, other)) if _is_operand(other) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> "Value":
        return -self + other

    def __neg__(self) -> "Value":
        if self.op == "constant":
            return constant(-self.data, self.kind)
        return self.args[0] if self.op == "neg" else make("neg", self.kind, (self,))

    def __truediv__(self, other: "Operand") -> "Value":
        a, b = alike(self, other)
        if b.op == "constant" and b.data:
            return a * (1 / b.data)
        return make("div", REAL, (a, b))

    def __rtruediv__(self, other: float) -> "Value":
        return constant(other) / self

    def __floordiv__(self, other: "Operand") -> "Value":
        return _binary("floordiv", self, other)

    def __mod__(self, other: "Operand") -> "Value":
        return _binary("mod", self, other)

    def __and__(self, other: "Operand") -> "Value":
        return _binary("and", self, other)

    def __or__(self, other: "Operand") -> "Value":
        return _binary("or", self, other)

    def __xor__(self, other: "Operand") -> "Value":
        return _binary("xor", self, other)

    def __lshift__(self, other: "Operand") -> "Value":
        return _binary("shl", self, other)

    def __rshift__(self, other: "Operand") -> "Value":
        """Zeros come in from the left."""
        return _binary("lshr", self, other)

    def __invert__(self) -> "Value":
        return self ^ (True if self.kind == MASK else -1)

    def __lt__(self, other: "Operand") -> "Value":
        return _binary("<", self, other, MASK)

    def __le__(self, other: "Operand") -> "Value":
        return _binary("<=", self, other, MASK)

    def __gt__(self, other: "Operand") -> "Value":
        return _binary("<", other, self, MASK)

    def __ge__(self, other: "Operand") -> "Value":
        return _binary("<=", other, self, MASK)

    def __abs__(self) -> "Value":
        if self.kind != REAL or self.op == "constant":
            return maximum(self, -self)
        return self if self.op == "sqrt" else from_bits(bits_of(self) & 0x7FFFFFFF)


Operand: TypeAlias = Value | float | int
Term: TypeAlias = tuple[Value, Value]


class Graph:
    def __init__(self) -> None:
        self.values: list[Value] = []
        self.known: dict[tuple, Value] = {}

    @contextmanager
    def building(self) -> Iterator[None]:
        outer, _building.graph = getattr(_building, "graph", None), self
        try:
            yield
        finally:
            _building.graph = outer


def graph() -> Any:
    """The one that this thread is building."""
    return _building.graph


def make(
    op: str, kind: str, args: Sequence[Value] = (), data: Any = None, varying: bool = False,
    binds: object = None,
) -> Value:  # fmt: skip
    """`binds` is a scope that ends at this value."""
    key, known = (op, kind, data, *args), graph().known
    if (value := known.get(key)) is None:
        scopes = NO_SCOPES
        for each in args:
            varying |= each.varying
            if not each.scopes <= scopes:
                scopes = scopes | each.scopes if scopes else each.scopes
        scopes = scopes if binds is None else scopes - {binds}
        value = known[key] = Value(op, kind, tuple(args), data, varying, scopes)
    return value


def unknown(kind: str, varying: bool, scope: object = None) -> Value:
    """A value that a loop gives meaning to. Without `scope`, it is the scope."""
    value = Value("unknown", kind, (), None, varying, NO_SCOPES)
    value.scopes = frozenset([value if scope is None else scope])
    return value


def constant(number: Any, kind: str = REAL) -> Value:
    if kind == REAL:
        number = math.nan if math.isnan(number) else float(number) + 0.0
    elif kind == MASK:
        number = bool(number)
    else:
        number = (int(number) + 2**31) % 2**32 - 2**31 if kind == WORD else int(number)
    return make("constant", kind, (), number)


def _is_operand(value: Any) -> bool:
    return isinstance(value, Value | float | int)


def alike(a: Operand, b: Operand) -> Term:
    """A plain number takes the other's kind, and an index becomes a word or a real."""
    if not isinstance(a, Value):
        if not isinstance(b, Value):
            b = constant(b, WORD if isinstance(a, int) and isinstance(b, int) else REAL)
        return constant(a, b.kind), b
    if not isinstance(b, Value):
        return a, constant(b, a.kind)
    return (convert(a, b.kind), b) if a.kind == INDEX else (a, convert(b, a.kind))


def _is(value: Value, number: float) -> bool:
    return value.op == "constant" and abs(value.data - number) <= 1e-12 * abs(number)


def is_zero(value: Value) -> bool:
    return _is(value, 0)


def _unsigned(value: Value) -> tuple[int, Value]:
    is_negative = value.op == "neg" or (value.op == "constant" and value.data < 0)
    return (-1, -value) if is_negative else (1, value)


def _ordered(a: Value, b: Value) -> Term:
    """Constants come second."""
    return (a, b) if (a.op == "constant", a.serial) <= (b.op == "constant", b.serial) else (b, a)


def multiply(a: Value, b: Value) -> Value:
    (first_sign, a), (second_sign, b) = _unsigned(a), _unsigned(b)
    a, b = _ordered(a, b)
    if a.op == "constant":
        product = constant(a.data * b.data, a.kind)
    elif _is(b, 0) or _is(b, 1):
        product = b if _is(b, 0) else a
    elif a is b and a.op == "sqrt":
        product = a.args[0]
    elif b.op == "constant" and a.op == "mul" and a.args[1].op == "constant":
        product = a.args[0] * (a.args[1].data * b.data)
    else:
        product = make("mul", a.kind, (a, b))
    return product if first_sign == second_sign else -product


def as_term(value: Value) -> Term:
    """Two factors whose product it is."""
    sign, size = _unsigned(value)
    if size.op == "mul":
        return size.args[0] if sign > 0 else -size.args[0], size.args[1]
    return value, constant(1, value.kind)


def as_terms(value: Value) -> list[Term]:
    """Also of a sum of two products, as each part of a complex product is."""
    sign, size = _unsigned(value)
    if size.op == "fma" and _unsigned(size.args[2])[1].op == "mul":
        return [(size.args[0] * sign, size.args[1]), as_term(size.args[2] * sign)]
    return [as_term(value)]


def add(a: Value, b: Value) -> Value:
    """A product is fused into the sum. No sum is reordered, so rounding follows the source."""
    a, b = _ordered(a, b)
    if a.op == "constant":
        return constant(a.data + b.data, a.kind)
    if _is(b, 0):
        return a
    if (a.op == "neg" and a.args[0] is b) or (b.op == "neg" and b.args[0] is a):
        return constant(0, a.kind)
    if a.kind == REAL:
        for product, rest in ((b, a), (a, b)):
            if _unsigned(product)[1].op == "mul":
                return make("fma", REAL, (*as_term(product), rest))
    elif b.op == "constant" and a.op == "add" and a.args[1].op == "constant":
        return a.args[0] + (a.args[1].data + b.data)
    return make("add", a.kind, (a, b))


def canonical(terms: Iterable[Term]) -> tuple[int, tuple[tuple[int, Value, Value], ...]]:
    """A sum of products as a sign and weighted terms, the same however it was written.

    So a Hermitian product gets a real diagonal, and each pair of its entries is computed once.
    """
    weights: dict[Term, int] = {}
    for a, b in terms:
        (first_sign, a), (second_sign, b) = _unsigned(a), _unsigned(b)
        if not (_is(a, 0) or _is(b, 0)):
            pair = _ordered(a, b)
            weights[pair] = weights.get(pair, 0) + first_sign * second_sign
    kept = [(weight, *pair) for pair, weight in weights.items() if weight]
    kept.sort(key=lambda term: sorted((term[1].serial, term[2].serial), reverse=True))
    sign = -1 if kept and kept[0][0] < 0 else 1
    return sign, tuple((sign * weight, a, b) for weight, a, b in kept)


def dot(terms: Iterable[Term], start: Value | None = None, kind: str = REAL) -> Value:
    """`start` plus the products, as chains of fused multiply-adds."""
    sign, weighted = canonical(terms)
    # A long chain would wait on itself.
    chains: list[Value | None] = [None] * min(1 + len(weighted) // 16, 4)
    chains[0] = None if start is None or is_zero(start) else start * sign
    for position, (weight, a, b) in enumerate(weighted):
        total, product = chains[position % len(chains)], a * b * weight
        if total is not None and kind == REAL and _unsigned(product)[1].op == "mul":
            product = make("fma", REAL, (*as_term(product), total))
        elif total is not None:
            product = total + product
        chains[position % len(chains)] = product
    return sum((each for each in chains if each is not None), constant(0, kind)) * sign


_FOLDED: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "shl": operator.lshift,
}


def _binary(op: str, first: Operand, second: Operand, kind: str | None = None) -> Value:
    a, b = alike(first, second)
    if a.op == b.op == "constant" and op in _FOLDED:
        return constant(_FOLDED[op](a.data, b.data), kind or a.kind)
    if op in ("or", "xor", "shl", "lshr") and _is(b, 0):
        return a
    return make(op, kind or a.kind, (a, b))


def equal(a: Operand, b: Operand) -> Value:
    return _binary("==", a, b, MASK)


def select(mask: Value, if_true: Operand, if_false: Operand) -> Value:
    a, b = alike(if_true, if_false)
    if mask.op == "constant" or a is b:
        return a if a is b or mask.data else b
    return make("select", a.kind, (mask, a, b))


def minimum(a: Value, b: Operand) -> Value:
    """The smaller one; `b` if either is NaN."""
    return select(a < b, a, b)


def maximum(a: Value, b: Operand) -> Value:
    """The larger one; `b` if either is NaN."""
    return select(a > b, a, b)


def sqrt(value: Value) -> Value:
    if value.op == "constant" and value.data >= 0:
        return constant(math.sqrt(value.data))
    return make("sqrt", REAL, (value,))


def rounded(value: Value, label: Any = None) -> Value:
    """To the nearest whole number, and a half to the even one. `label` is for the caller."""
    return make("round", REAL, (value,), label)


def convert(value: Value, kind: str) -> Value:
    """As a cast does: words are signed, and reals are cut towards zero."""
    if value.kind == kind:
        return value
    if value.op == "constant":
        return constant(value.data, kind)
    if kind == MASK:
        return ~equal(value, 0)
    if value.kind == MASK:
        return select(value, constant(1, kind), 0)
    return make("convert", kind, (value,))


def unsigned_to_real(value: Value) -> Value:
    return make("unsigned", REAL, (value,))


def bits_of(value: Value) -> Value:
    return make("bits", WORD, (value,))


def from_bits(value: Value) -> Value:
    return make("bits", REAL, (value,))


def count_ones(value: Value) -> Value:
    return make("count_ones", WORD, (value,))


def members(group: Value, kinds: Iterable[str]) -> list[Value]:
    return [make("member", kind, (group,), place) for place, kind in enumerate(kinds)]


def multiply_wide(value: Value, factor: int) -> list[Value]:
    """The high and the low half of the unsigned 64-bit product."""
    return members(make("multiply_wide", GROUP, (value, constant(factor, WORD))), (WORD, WORD))


def rarely(
    mask: Value, if_true: Sequence[Value], if_false: Sequence[Value], label: str = ""
) -> list[Value]:
    """`select` for each pair. What only `if_true` needs is skipped unless some lane takes it."""
    if mask.op == "constant":
        return list(if_true if mask.data else if_false)
    group = make("rarely", GROUP, (mask, *if_true, *if_false), label)
    return members(group, (each.kind for each in if_true))


def fold(
    counter: Value,
    count: int,
    first: Sequence[Value],
    step: Callable[[list[Value]], Sequence[Value]],
) -> list[Value]:
    """`step` applied `count` times, as a loop. `counter` is an `unknown` index that it may use."""
    carried = [unknown(each.kind, True, counter) for each in first]
    args = (counter, *carried, *first, *step(carried))
    return members(make("fold", GROUP, args, count, binds=counter), (each.kind for each in first))


def reachable(roots: Iterable[Value], is_known: Callable[[Value], bool]) -> list[Value]:
    """All that `roots` need, operands first, without what `is_known` and what only that needs."""
    found: set[Value] = set()
    waiting = list(roots)
    while waiting:
        if (value := waiting.pop()) not in found and not is_known(value):
            found.add(value)
            waiting += value.args
    return sorted(found, key=operator.attrgetter("serial"))


def substitute(roots: Sequence[Value], scope: object, replaced: dict[Value, Value]) -> list[Value]:
    """`replaced` maps values of `scope` to others, and gains all that is derived from them."""
    for value in reachable(roots, lambda each: scope not in each.scopes or each in replaced):
        args = [replaced.get(each, each) for each in value.args]
        if value.op == "add":
            replaced[value] = add(*args)
        else:
            binds = args[0] if value.op == "fold" else None
            varying = value.op == "load" and value.varying
            replaced[value] = make(value.op, value.kind, args, value.data, varying, binds)
    return [replaced.get(each, each) for each in roots]
