"""The CPU driver: a row of trajectories is one SIMD register."""

import ctypes
import logging
import threading
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import llvmlite
import numpy as np
import torch
from llvmlite import binding as llvm
from llvmlite import ir
from torch import Tensor

from torchpol.compiler.backend import Backend, Launch
from torchpol.compiler.cache import keep, recall
from torchpol.compiler.instructions import I64
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.lowering import lower
from torchpol.core.memory import empty_on_cpu

# Takes runs, each of which is its count of launches, its rows, and five numbers for each launch.
# A row has all of a run's launches in turn: what it writes is still in the cache when it is read.
RUN_ALL = """
define void @run_all(ptr %runs, ptr %last) {
entry:
  br label %next_run
next_run:
  %run = phi ptr [%runs, %entry], [%end, %run_done]
  %head = load {i64, i64}, ptr %run
  %count = extractvalue {i64, i64} %head, 0
  %rows = extractvalue {i64, i64} %head, 1
  %first = getelementptr i64, ptr %run, i64 2
  %end = getelementptr [5 x i64], ptr %first, i64 %count
  br label %next_row
next_row:
  %row = phi i64 [0, %next_run], [%following, %row_done]
  br label %next_launch
next_launch:
  %at = phi ptr [%first, %next_row], [%after, %next_launch]
  %launch = load {ptr, i64, i64, i64, i64}, ptr %at
  %code = extractvalue {ptr, i64, i64, i64, i64} %launch, 0
  %job = extractvalue {ptr, i64, i64, i64, i64} %launch, 1
  %start = extractvalue {ptr, i64, i64, i64, i64} %launch, 2
  %stop = extractvalue {ptr, i64, i64, i64, i64} %launch, 3
  %flags = extractvalue {ptr, i64, i64, i64, i64} %launch, 4
  call void %code(i64 %job, i64 %row, i64 0, i64 %start, i64 %stop, i64 %flags)
  %after = getelementptr i64, ptr %at, i64 5
  %is_last_launch = icmp eq ptr %after, %end
  br i1 %is_last_launch, label %row_done, label %next_launch
row_done:
  %following = add i64 %row, 1
  %has_more = icmp slt i64 %following, %rows
  br i1 %has_more, label %next_row, label %run_done
run_done:
  %is_last_run = icmp eq ptr %end, %last
  br i1 %is_last_run, label %done, label %next_run
done:
  ret void
}
"""
SIGNATURE = ir.FunctionType(ir.VoidType(), [I64] * 6)  # job, row, lane, start, stop, flags


class Host:
    """Compiles for this processor, and loads the code into this process."""

    def __init__(self) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        name = llvm.get_host_cpu_name()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # the system does not tell
            features = ""
        self.width = 16 if "+avx512f" in features else 8
        self.target = f"{llvm.get_process_triple()} {name} {features} {llvmlite.__version__}"
        target = llvm.Target.from_triple(llvm.get_process_triple())
        self._machine, owned = (
            target.create_target_machine(name, features, 3, codemodel="jitdefault", jit=True)
            for _ in range(2)
        )
        self._loader = llvm.create_mcjit_compiler(llvm.parse_assembly(""), owned)
        self._addresses: dict[str, int] = {}
        self._lock = threading.Lock()

    def _machine_code(self, source: str) -> bytes:
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = llvm.create_pass_builder(self._machine, options)
        passes.getModulePassManager().run(module, passes)
        return self._machine.emit_object(module)

    def function(self, name: str, source: Callable[[], str]) -> int:
        """Its address. `name` stands for its source, which is made only if no cache has it."""
        with self._lock:
            if name not in self._addresses:
                if (code := recall(name + self.target)) is None:
                    _announce()
                    keep(name + self.target, code := self._machine_code(source()))
                self._loader.add_object_file(llvm.ObjectFileRef.from_data(code))
                self._loader.finalize_object()
                self._addresses[name] = self._loader.get_function_address(name)
            return self._addresses[name]

    def kernel(self, kernel: Kernel, width: int) -> int:
        name = f"kernel_{width}_{kernel.digest}"

        def source() -> str:
            function = ir.Function(ir.Module(), SIGNATURE, name)
            builder = ir.IRBuilder(function.append_basic_block())
            lower(kernel, builder, width, function.args[0], list(function.args[1:]))
            builder.ret_void()
            return str(function.module)

        return self.function(name, source)


@cache
def _announce() -> None:
    logging.getLogger("torchpol").warning(
        "Compiling kernels for this CPU, about a second each. They are cached for next time."
    )


host = cache(Host)


class _Queue(threading.local):
    def __init__(self) -> None:
        self.numbers, self.is_open = array("q"), False


class CpuBackend(Backend):
    """Kernels release the GIL, so threads that each own their buffers fill all cores."""

    rows_run_together = False

    def __init__(self) -> None:
        self._host = host()
        self.device = torch.device("cpu")
        self.width, self.target = self._host.width, self._host.target
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
        self._run_all = signature(self._host.function("run_all", lambda: RUN_ALL))
        self._queue = _Queue()

    def compiled(self, kernel: Kernel) -> int:
        return self._host.kernel(kernel, self.width)

    def buffer(self, rows: int, length: int, components: int, words: bool = False) -> Tensor:
        return empty_on_cpu(
            (rows, length, components, self.width), np.int32 if words else np.float32
        )

    def run(self, launches: Sequence[Launch], rows: int) -> None:
        if launches and rows:
            numbers = self._queue.numbers
            numbers.extend((len(launches), rows))
            for bound, start, stop, flags in launches:
                numbers.extend((bound.code, bound.job, start, stop, flags))
        if not self._queue.is_open:
            self.catch_up()

    @contextmanager
    def queued(self) -> Iterator[None]:
        self._queue.is_open = True
        try:
            yield
            self.catch_up()
        finally:
            self._queue.is_open = False
            del self._queue.numbers[:]

    def catch_up(self) -> None:
        numbers, self._queue.numbers = self._queue.numbers, array("q")
        if numbers:
            first = numbers.buffer_info()[0]
            self._run_all(first, first + len(numbers) * numbers.itemsize)
