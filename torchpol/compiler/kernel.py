"""Builds a kernel: its arguments, memory, variables, loops and branches.

The Python code of a kernel runs once, and leaves statements behind. A loop's body is written as
`for k in kernel.loop(start, stop)`, and what it changes is kept in a `Variable`.
"""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

from torchpol.compiler.numbers import leaves, shaped_like
from torchpol.compiler.values import (
    GROUP,
    INDEX,
    MASK,
    REAL,
    WORD,
    Graph,
    Operand,
    Value,
    constant,
    convert,
    make,
    members,
    reachable,
    unknown,
)

BYTES = 4  # of a real or a word


class Statement(NamedTuple):
    op: str
    values: tuple[Value, ...]
    data: Any = None
    blocks: tuple["Block", ...] = ()


class Block:
    __slots__ = ("statements",)

    def __init__(self) -> None:
        self.statements: list[Statement] = []

    def walk(self) -> Iterator[Statement]:
        for statement in self.statements:
            yield statement
            for block in statement.blocks:
                yield from block.walk()

    def used_values(self) -> list[Value]:
        return [value for statement in self.walk() for value in statement.values]


class Slot(NamedTuple):
    """One number of a launch's job: an argument, a tensor's address, or its size on an axis."""

    name: str
    part: str | int  # INDEX, REAL, "address" or the axis


def as_index(value: Operand) -> Value:
    return value if isinstance(value, Value) else constant(value, INDEX)


class Kernel(Graph):
    """It runs on one `row` of `lanes` trajectories, with a job and a launch's three numbers."""

    def __init__(self, name: str, lanes: int) -> None:
        super().__init__()
        self.name, self.lanes = name, lanes
        self.body = self.block = Block()
        self.slots: dict[Slot, Value] = {}
        self.variables: list[str] = []  # their kinds
        self.given: dict[str, Any] = {}  # arguments whose values were known while it was built
        self.scratch: dict[str, tuple[int, int]] = {}  # rings of its own: length and components
        self.rings: dict[str, tuple[int, int]] = {}  # likewise, but the job keeps them for each row
        self.memory: dict[str, int] = {}  # the values that it keeps between launches
        self._local: tuple[Block, dict[Value, Value]] | None = None
        with self.building():
            self.row, self.lane, self.start, self.stop, self.flags = (
                make("launch", INDEX, (), place) for place in range(5)
            )

    def __getstate__(self) -> dict[str, Any]:
        """Once it is whole, it needs only the values that its statements lead to."""
        return vars(self) | {"digest": self.digest, "values": [], "known": {}}

    def _slot(self, slot: Slot) -> Value:
        if slot not in self.slots:
            kind = REAL if slot.part == REAL else INDEX
            self.slots[slot] = make("job", kind, (), len(self.slots))
        return self.slots[slot]

    def index(self, name: str) -> Value:
        return self._near(self._slot(Slot(name, INDEX)))

    def real(self, name: str) -> Value:
        return self._slot(Slot(name, REAL))

    def size(self, name: str, axis: int) -> Value:
        return self._near(self._slot(Slot(name, axis)))

    def address(self, name: str) -> Value:
        return self._near(self._slot(Slot(name, "address")))

    def _near(self, slot: Value) -> Value:
        if self._local is None:
            return slot
        block, known = self._local
        if slot not in known:
            known[slot] = Value(slot.op, slot.kind, (), slot.data, False, frozenset([block]))
        return known[slot]

    @contextmanager
    def local_arguments(self) -> Iterator[None]:
        """Arguments named within are read in this block, and take no register outside it."""
        outer, self._local = self._local, (self.block, {})
        yield
        self._local = outer

    def give(self, value: Any) -> str:
        """The name of an argument with this value. Kernels that differ only in it share code."""
        name = f"given {len(self.given)}"
        self.given[name] = value
        return name

    def lane_numbers(self) -> Value:
        """The places of the lanes in their row."""
        return make("lane_numbers", WORD, (self.lane,), varying=True)

    def floats(self, name: str, row: Value | None = None) -> "Strip":
        """A row's memory in a `(rows, 1, components, lanes)` tensor of any such size."""
        size = self.size(name, 2) * (self.lanes * BYTES)
        row = (self.row if row is None else row) % self.size(name, 0)
        first = self.address(name) + row * size + self.lane * BYTES
        return Strip(self, name, first, as_index(0), 0)

    def strip(self, name: str, components: int, row: Value | None = None) -> "Strip":
        """One row of a `(rows, time, components, lanes)` tensor. If it has too few, they repeat."""
        length, moment = self.size(name, 1), components * self.lanes * BYTES
        row = (self.row if row is None else row) % self.size(name, 0)
        first = self.address(name) + row * length * moment + self.lane * BYTES
        return Strip(self, name, first, length - 1, components)

    def look_up(self, name: str, place: Operand, count: int = 1, kind: str = REAL) -> list[Value]:
        """Row `place` of a table with `count` columns, which no kernel writes."""
        address = self.address(name) + as_index(place) * (count * BYTES)
        return [make("load", kind, (address,), (at * BYTES, name)) for at in range(count)]

    def add(self, op: str, *values: Value, data: Any = None, blocks: Sequence[Block] = ()) -> None:
        self.block.statements.append(Statement(op, values, data, tuple(blocks)))

    def unplaced(
        self, op: str, kind: str, args: tuple[Value, ...], data: Any, varying: bool
    ) -> Value:
        """A value that depends on when it is taken. `add("pin", value)` says when."""
        return Value(op, kind, args, data, varying, frozenset([self.block]))

    def pinned(
        self, op: str, kind: str, args: tuple[Value, ...], data: Any = None, varying: bool = True
    ) -> Value:
        value = self.unplaced(op, kind, args, data, varying)
        self.add("pin", value)
        return value

    @contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        outer, self.block = self.block, block
        try:
            yield block
        finally:
            self.block = outer

    def loop(self, start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
        """`step` is positive."""
        outer, body = self.block, Block()
        counter = unknown(INDEX, False, body)
        self.add("loop", counter, *map(as_index, (start, stop, step)), blocks=[body])
        self.block = body
        yield counter
        self.block = outer

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """`condition` is the same in all lanes."""
        assert not condition.varying
        self.add("branch", condition, blocks=[body := Block(), Block()])
        with self.inside(body):
            yield

    @contextmanager
    def otherwise(self) -> Iterator[None]:
        with self.inside(self.block.statements[-1].blocks[1]):
            yield

    @contextmanager
    def kept(
        self, name: str, first: Any, is_first: Value, is_kept: Value | None = None
    ) -> Iterator["Variable"]:
        """A variable that starts as `first`, and that later launches find as this one leaves it."""
        kinds = [leaf.kind for leaf in leaves(first)]
        self.memory[name] = len(kinds)
        variable, memory = Variable(self, first, is_set=False), self.strip(name, len(kinds))
        with self.when(is_first):
            variable.set(first)
        with self.otherwise():
            variable.set(memory.load(0, kinds))
        yield variable
        with self.when(constant(True, MASK) if is_kept is None else is_kept):
            memory.store(0, variable.get())

    def gather(self, address: Value, spacing: Value, last: Value, count: int) -> list[Value]:
        """`count` reals, a power of two, from `address + spacing·min(lane, last)`."""
        group = self.pinned("gather", GROUP, (address, spacing, last, self.lane), count)
        return members(group, [REAL] * count)

    def scatter(self, address: Value, spacing: Value, last: Value, nest: Any) -> None:
        self.add("scatter", address, spacing, last, self.lane, *leaves(nest))

    @cached_property
    def digest(self) -> str:
        """Of all that the code follows from, once the kernel is whole."""
        used = reachable(self.body.used_values(), lambda value: False)
        numbers = {value: number for number, value in enumerate(used)}
        text = [
            (value.op, value.kind, value.varying, value.data, [numbers[a] for a in value.args])
            for value in used
        ]
        statements = [
            (op, data, [numbers[value] for value in values], [len(b.statements) for b in blocks])
            for op, values, data, blocks in self.body.walk()
        ]
        content = repr((self.lanes, text, statements, self.variables))
        return hashlib.sha256(content.encode()).hexdigest()[:24]


class Strip(NamedTuple):
    """Its time axis is a ring whose length is a power of two, so kernels use absolute times."""

    kernel: Kernel
    name: str
    first: Value
    mask: Value
    components: int

    def label(self, component: int) -> tuple[int, str]:
        """What its loads and stores carry: an offset in bytes, and the name."""
        return component * self.kernel.lanes * BYTES, self.name

    def _places(self, time: Operand, at: int) -> Iterator[tuple[Value, tuple[int, str]]]:
        address = self.first + (self.mask & time) * self.label(self.components)[0]
        return ((address, self.label(component)) for component in itertools.count(at))

    def _load(self, time: Operand, kinds: Sequence[str], at: int, take: Any) -> list[Value]:
        places = zip(kinds, self._places(time, at), strict=False)
        return [
            convert(take("load", WORD if kind == MASK else kind, (address,), data, True), kind)
            for kind, (address, data) in places
        ]

    def _kinds(self, kinds: str | Sequence[str]) -> Sequence[str]:
        return [kinds] * self.components if isinstance(kinds, str) else kinds

    def read(self, time: Operand, kinds: str | Sequence[str] = REAL, at: int = 0) -> list[Value]:
        """Whenever the values are needed: for memory that no longer changes."""
        return self._load(time, self._kinds(kinds), at, make)

    def load(self, time: Operand, kinds: str | Sequence[str] = REAL, at: int = 0) -> list[Value]:
        """Here and now."""
        return self._load(time, self._kinds(kinds), at, self.kernel.pinned)

    def store(self, time: Operand, nest: Any, at: int = 0) -> None:
        for value, (address, data) in zip(leaves(nest), self._places(time, at), strict=False):
            stored = convert(value, WORD) if value.kind == MASK else value
            self.kernel.add("store", address, stored, data=data)

    def shifted(self, components: Operand) -> "Strip":
        return self._replace(first=self.first + components * self.label(1)[0])

    def from_now(self) -> "Strip":
        """For `read`, after the stores so far."""
        return self._replace(first=self.kernel.pinned("copy", INDEX, (self.first,), varying=False))


class Variable:
    """A nest of values that loops and branches may change."""

    def __init__(self, kernel: Kernel, first: Any, is_set: bool = True) -> None:
        self._kernel, self._like = kernel, first
        kinds = [leaf.kind for leaf in leaves(first)]
        self._numbers = tuple(range(len(kernel.variables), len(kernel.variables) + len(kinds)))
        kernel.variables += kinds
        if is_set:
            self.set(first)

    def later(self) -> list[Value]:
        """Its leaves as they will be where they are pinned."""
        kinds = self._kernel.variables
        return [
            self._kernel.unplaced("get", kinds[n], (), n, kinds[n] != INDEX) for n in self._numbers
        ]

    def get(self) -> Any:
        flat = self.later()
        self._kernel.add("pin", *flat)
        return shaped_like(self._like, flat)

    def set(self, nest: Any) -> None:
        self._kernel.add("set", *leaves(nest), data=self._numbers)

    def add(self, nest: Any) -> None:
        self.set([a + b for a, b in zip(leaves(self.get()), leaves(nest), strict=True)])
