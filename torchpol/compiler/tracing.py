"""Runs torch code on small real tensors, and follows each of their elements into a kernel."""

import itertools
import math
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchpol.compiler.elements import Codes, Elements, Shadows
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.loops import Loops
from torchpol.compiler.operations import Call, Operations
from torchpol.compiler.values import REAL, Untraceable, Value, reachable

LEAVING_TORCH = ("numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "__repr__", "__format__")
FLOAT32_RANGE = (1e-38, 3.41e38)
Frame = tuple[str, int]  # a file and a line
_active = threading.local()


def active_tracer() -> "Tracer | None":
    return getattr(_active, "tracer", None)


def stack() -> list[Frame]:
    """From the traced function inwards."""
    frames = traceback.walk_stack(sys._getframe())
    inside = itertools.takewhile(lambda each: each[0].f_code is not Tracer.call.__code__, frames)
    return [(frame.f_code.co_filename, line) for frame, line in inside][::-1]


def users_line(frames: Iterable[Frame]) -> str:
    """The innermost that is in no library, or else the outermost."""
    libraries = [Path(each).parent for each in (torch.__file__, np.__file__, traceback.__file__)]
    here, paths = Path(__file__).parent, [(Path(name), line) for name, line in frames]
    paths = [(path, line) for path, line in paths if path.parent != here]
    own = [
        (path, line)
        for path, line in paths
        if not any(map(path.is_relative_to, [here.parent, *libraries[:2]]))
        and path.parent != libraries[2]
    ]
    found = own[-1:] or paths[:1]
    return f"line {found[0][1]} of {found[0][0].name}" if found else ""


@cache
def _signature(function: Any) -> tuple[list[Any], bool]:
    schema = function._schema
    is_view = any(r.alias_info is not None and not r.alias_info.is_write for r in schema.returns)
    return list(schema.arguments), is_view or torch.Tag.inplace_view in function.tags


class _Operations(TorchDispatchMode):
    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self._tracer = tracer

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # it would import torch's own compiler, which takes seconds

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if self._tracer.is_paused:
            return function(*args, **kwargs or {})
        with self._tracer.paused():
            return self._tracer.dispatch(function, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Sees calls by the names that users know, and those that pass by the dispatcher."""

    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tracer = self._tracer
        if not tracer.is_paused:
            tracer.function = function
            name = getattr(function, "__name__", "")
            if name in LEAVING_TORCH and tracer.shadows.is_traced(args[0]):
                raise Untraceable(f"takes values out of torch with {name.strip('_')}")
        return function(*args, **kwargs or {})


class Tracer:
    """Tensors have a batch of one: a kernel describes one trajectory."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.elements = kernel, Elements()
        self.shadows, self.loops = Shadows(self.elements), Loops(kernel, self.elements)
        self._operations = Operations(kernel, self.elements, self.shadows, self.loops)
        self._operations.refusal = self._refusal
        self.is_paused = True
        self.function: Any = None
        self._refusals: list[tuple[Any, list[Frame]]] = []

    @contextmanager
    def paused(self, is_paused: bool = True) -> Iterator[None]:
        was_paused, self.is_paused = self.is_paused, is_paused
        try:
            yield
        finally:
            self.is_paused = was_paused

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Traces it. Whatever it raises becomes `Untraceable`, with the line."""
        _active.tracer = self
        try:
            with (
                torch.inference_mode(False),
                torch.no_grad(),
                self.paused(False),
                _Functions(self),
                _Operations(self),
            ):
                return function(*arguments)
        except Exception as error:
            cause = (
                f"raises {type(error).__name__} when traced ({str(error).partition(chr(10))[0]})"
            )
            refusal = error if isinstance(error, Untraceable) else Untraceable(cause)
            frames = traceback.walk_tb(error.__traceback__)
            refusal.place = users_line((frame.f_code.co_filename, line) for frame, line in frames)
            raise refusal from None if refusal is error else error
        finally:
            _active.tracer = None

    def tensor(self, values: Sequence[Value], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return self.tensor_of(
            self.elements.codes(values).reshape(*shape, 1 + dtype.is_complex), dtype
        )

    def tensor_of(self, codes: Codes, dtype: torch.dtype) -> Tensor:
        with self.paused():
            return self.shadows.tensor(codes, dtype)

    def read(self, tensor: Any, kind: str | None = None) -> Codes:
        with self.paused():
            return self.shadows.read(tensor, kind)

    @staticmethod
    def _name(function: Any) -> str:
        return resolve_name(function) or getattr(function, "__name__", str(function))

    def _refusal(self) -> int:
        self._refusals.append((self.function, stack()))
        return len(self._refusals) - 1

    def dispatch(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        (parameters, is_view), shadows = _signature(function), self.shadows
        full_name = function._schema.name.removeprefix("aten::")
        name = full_name.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in function.tags:
            raise Untraceable(f"draws random numbers with {self._name(self.function)}")
        if name == "_linalg_check_errors":
            return None
        given = {p.name: p.default_value for p in parameters if p.has_default_value()}
        given |= dict(zip((p.name for p in parameters), args, strict=False)) | kwargs
        written = [given[p.name] for p in parameters if p.alias_info and p.alias_info.is_write]
        if not all(shadows.is_own(tensor) for tensor in tree_leaves(written)):
            raise Untraceable("writes into a tensor that is not in its state")
        is_traced = any(map(shadows.is_traced, tree_leaves(list(given.values()))))
        is_fresh = name.startswith("new_") or name.endswith("_like") or name.startswith("empty")
        if is_traced and name in ("_local_scalar_dense", "equal", "allclose", "is_nonzero"):
            raise Untraceable("branches on the signal, or turns it into a Python number")
        if is_traced and is_view and "dtype" in given:
            raise Untraceable("views a tensor as another dtype")
        result = function(*args, **kwargs)
        results = [each for each in tree_leaves(result) if isinstance(each, Tensor)]
        if is_view and not name.startswith("lift"):
            return result
        for each in results:
            shadows.adopt(each.zero_() if "empty" in name else each)
        if is_traced and not is_fresh and any(each.numel() for each in results):
            if name != full_name:  # the codes are moved out of place
                function = getattr(getattr(torch.ops.aten, name), function._overloadname, None)
            self._follow(Call(name, function, given, results), is_new=not written)
        return result

    def _follow(self, call: Call, is_new: bool) -> None:
        try:
            found = self._operations(call)
        except NotImplementedError:
            raise Untraceable(f"uses {self._name(self.function)}, which has no kernel") from None
        for tensor, codes in zip(call.results, found, strict=True):
            if tensor.numel():
                self.shadows.write(tensor, codes, is_new)
                tensor.zero_()

    def finish(self) -> None:
        """Once the kernel is whole."""
        self.loops.finish()
        for value in reachable(self.kernel.body.used_values(), lambda each: False):
            if value.op == "refused":
                function, frames = self._refusals[value.data[0]]
                refusal = Untraceable(f"uses a result of {self._name(function)} that has no kernel")
                refusal.place = users_line(frames)
                raise refusal
            is_number = value.op == "constant" and value.kind == REAL and math.isfinite(value.data)
            if (
                is_number
                and value.data
                and not FLOAT32_RANGE[0] <= abs(value.data) < FLOAT32_RANGE[1]
            ):
                raise Untraceable(f"uses the number {value.data:g}, which float32 cannot hold")
