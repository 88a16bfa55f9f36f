"""Reads the text that Octave's `save` writes by default."""

import math
import re
from pathlib import Path

import numpy as np

from torchpol.recordings.contents import Contents

SIGNATURE = re.compile(rb"^# name: .*\s+# type: ", re.MULTILINE)
VARIABLE = re.compile(rb"# name: (.*?)\r?\n# type: (.*?)\r?\n((?:#(?! name:).*\n)*)")
NUMERIC = re.compile(r"(global )?(float |u?int\d+ )?(complex )?(scalar|matrix)")
BLANKED = bytes.maketrans(b"(,)", b"   ")


def _array(body: bytes, kind: str, sizes: dict[str, int]) -> np.ndarray:
    values = np.fromstring(body.translate(BLANKED), sep=" ")
    count = sizes.get("ndims", 0)
    shape, values = values[:count].astype(int), values[count:]
    values = values.view(complex) if "complex" in kind else values
    if count:
        return values.reshape(shape, order="F")
    return values.reshape(sizes.get("rows", 1), sizes.get("columns", 1))


def read_octave(path: Path) -> Contents:
    text, contents = path.read_bytes(), Contents()
    heads = list(VARIABLE.finditer(text))
    awaited: list[str] = []  # the names or prefixes of the members that cells and structs still owe
    for head, end in zip(heads, [*(each.start() for each in heads[1:]), len(text)], strict=True):
        name, kind, body = head[1].decode(), head[2].decode(), text[head.end() : end]
        sizes = {key.decode(): int(n) for key, n in re.findall(rb"# (\w+): (\d+)", head[3])}
        if awaited:
            name = awaited.pop() + ("" if name == "<cell-element>" else f".{name}")
        if NUMERIC.fullmatch(kind):
            contents.add(name, _array(body, kind, sizes))
        elif kind.endswith("struct"):
            awaited += [name] * int(body.rpartition(b"# length:")[2])
        elif kind == "cell":
            count = math.prod(map(int, body.split())) * sizes.get("rows", 1)
            awaited += [f"{name}.{i}" for i in range(count * sizes.get("columns", 1), 0, -1)]
        elif kind.endswith("string"):
            contents.add_setting(name, body.strip())
        else:
            contents.dropped.append(f"{name} is not read: it is an Octave {kind}.")
    return contents
