"""Whole kernels as bytes. Plain pickling would recurse as deep as their longest chain of values."""

import io
import pickle
import zlib
from typing import Any

from torchpol.compiler.kernel import Block
from torchpol.compiler.values import Value

NODES: tuple[Any, ...] = (Value, Block)


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.nodes: list[Any] = []
        self._numbers: dict[Any, int] = {}

    def persistent_id(self, thing: Any) -> int | None:
        if type(thing) not in NODES:
            return None
        if thing not in self._numbers:
            self._numbers[thing] = len(NODES) * len(self.nodes) + NODES.index(type(thing))
            self.nodes.append(thing)
        return self._numbers[thing]


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.nodes: list[Any] = []

    def persistent_load(self, number: int) -> Any:
        place, kind = divmod(number, len(NODES))
        if place == len(self.nodes):
            self.nodes.append(object.__new__(NODES[kind]))
        return self.nodes[place]


def packed(thing: Any) -> bytes:
    packer = _Packer(file := io.BytesIO())
    packer.dump(thing)
    for node in packer.nodes:  # which grows meanwhile
        packer.dump([getattr(node, name) for name in node.__slots__])
    return zlib.compress(file.getvalue(), 1)


def unpacked(content: bytes) -> Any:
    unpacker = _Unpacker(io.BytesIO(zlib.decompress(content)))
    thing = unpacker.load()
    for node in unpacker.nodes:
        for name, value in zip(node.__slots__, unpacker.load(), strict=True):
            setattr(node, name, value)
    return thing
