"""Turns a kernel's statements into LLVM code: where each value is computed, and control flow."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from torchpol.compiler.instructions import I64, Instructions
from torchpol.compiler.kernel import Block, Kernel, Statement
from torchpol.compiler.values import INDEX, Value


class Lowering:
    """A value is computed where it is first needed, or before the loop that does not change it."""

    def __init__(self, kernel: Kernel, code: Instructions) -> None:
        self._code, self._builder = code, code.builder
        self._done: ChainMap[Value, Any] = ChainMap()
        self._open: list[object] = [kernel.body]
        with self._builder.goto_block(self._builder.function.entry_basic_block):
            self._builder.position_at_start(self._builder.block)
            self._variables = [
                self._builder.alloca(code.type_of(kind, kind != INDEX)) for kind in kernel.variables
            ]
        self._compute(kernel.slots.values())
        self._statements(kernel.body)

    @contextmanager
    def _scope(self, name: object) -> Iterator[None]:
        self._done.maps.insert(0, {})
        self._open.append(name)
        yield
        del self._done.maps[0], self._open[-1]

    def _compute(self, roots: Iterable[Value]) -> None:
        """In the order in which they were written."""
        needed, waiting = set(), list(roots)
        while waiting:
            if (value := waiting.pop()) not in needed and value not in self._done:
                needed.add(value)
                waiting += _needed_at_once(value)
        for value in sorted(needed, key=lambda each: each.serial):
            if value in self._done:
                continue
            if value.op in ("rarely", "fold", "get"):
                self._done[value] = getattr(self, f"_{value.op}")(value)
            else:
                self._done[value] = self._code.value(value, [self._done[a] for a in value.args])

    def _values(self, values: Sequence[Value], varying: bool = False) -> list[Any]:
        self._compute(values)
        spread = self._code.spread
        return [spread(self._done[v]) if varying else self._done[v] for v in values]

    def _hoist(self, roots: Iterable[Value]) -> None:
        seen, steady, waiting, scopes = set(), [], list(roots), set(self._open)
        while waiting:
            if (value := waiting.pop()) not in seen:
                seen.add(value)
                if value.scopes <= scopes:
                    steady.append(value)
                else:
                    waiting += value.args
        self._compute(steady)

    def _get(self, value: Value) -> Any:
        return self._builder.load(self._variables[value.data])

    def _rarely(self, group: Value) -> list[Any]:
        builder, (mask, *both) = self._builder, group.args
        if_true, if_false = both[: len(both) // 2], both[len(both) // 2 :]
        usual, before = self._values(if_false, group.varying), builder.block
        condition = self._done[mask]
        with builder.if_then(self._code.any_lane(condition), likely=False), self._scope(group):
            pairs = zip(self._values(if_true, group.varying), usual, strict=True)
            chosen, inside = [builder.select(condition, a, b) for a, b in pairs], builder.block
        return [self._merged((a, inside), (b, before)) for a, b in zip(chosen, usual, strict=True)]

    def _merged(self, *sources: tuple[Any, Any]) -> Any:
        merged = self._builder.phi(sources[0][0].type)
        for value, block in sources:
            merged.add_incoming(value, block)
        return merged

    @contextmanager
    def _counting(self, start: Any, stop: Any, step: Any, carried: list[Any]) -> Iterator[list]:
        """Gives the counter and `carried`; the body replaces the latter by their next values."""
        builder, before = self._builder, self._builder.block
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        merged = [self._merged((each, before)) for each in (start, *carried)]
        builder.cbranch(builder.icmp_signed("<", merged[0], stop), body, after)
        builder.position_at_end(body)
        yield merged
        following = (builder.add(merged[0], step, flags=["nsw"]), *carried)
        for phi, value in zip(merged, following, strict=True):
            phi.add_incoming(value, builder.block)
        builder.branch(head)
        builder.position_at_end(after)

    def _fold(self, group: Value) -> list[Any]:
        count = len(group.args) // 3
        own, first, following = (
            group.args[: 1 + count],
            group.args[1 + count : -count],
            group.args[-count:],
        )
        self._hoist(following)
        carried = self._values(first, True)
        counting = self._counting(I64(0), I64(group.data), I64(1), carried)
        with counting as merged, self._scope(own[0]):
            self._done.update(zip(own, merged, strict=True))
            carried[:] = self._values(following, True)
        return merged[1:]

    def _statements(self, block: Block) -> None:
        for statement in block.statements:
            getattr(self, f"_{statement.op}")(statement)

    def _pin(self, statement: Statement) -> None:
        self._compute(statement.values)

    def _set(self, statement: Statement) -> None:
        self._compute(statement.values)
        for value, number in zip(statement.values, statement.data, strict=True):
            self._builder.store(
                *self._values([value], value.kind != INDEX), self._variables[number]
            )

    def _store(self, statement: Statement) -> None:
        address, value = self._values(statement.values)
        self._code.store(address, statement.data[0], value)

    def _scatter(self, statement: Statement) -> None:
        place = self._values(statement.values[:4])
        self._code.scatter(place, self._values(statement.values[4:], True))

    def _loop(self, statement: Statement) -> None:
        (counter, *bounds), (body,) = statement.values, statement.blocks
        self._hoist(body.used_values())
        start, stop, step = self._values(bounds)
        with self._counting(start, stop, step, []) as merged, self._scope(body):
            self._done[counter] = merged[0]
            self._statements(body)

    def _branch(self, statement: Statement) -> None:
        with self._builder.if_else(*self._values(statement.values)) as arms:
            for arm, block in zip(arms, statement.blocks, strict=True):
                with arm, self._scope(block):
                    self._statements(block)


def _needed_at_once(value: Value) -> Sequence[Value]:
    if value.op == "rarely":
        return (value.args[0], *value.args[1 + len(value.args) // 2 :])
    if value.op == "fold":
        count = len(value.args) // 3
        return value.args[1 + count : -count]
    return value.args


def lower(kernel: Kernel, builder: ir.IRBuilder, width: int, job: Any, launch: list[Any]) -> None:
    """Appends its code, for `width` lanes at once. `launch` is row, lane, start, stop and flags."""
    Lowering(kernel, Instructions(builder, width, job, launch))
