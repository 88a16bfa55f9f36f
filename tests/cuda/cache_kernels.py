"""Builds a kernel as the CUDA driver does, on a mock card, and prints the cache's hits."""

from types import SimpleNamespace

from numba import cuda
from numba.cuda import codegen, dispatcher
from numba.cuda.cudadrv import devices

from torchpol.compiler import cuda as driver
from torchpol.engines.fused.transpose import import_kernel

card = SimpleNamespace(compute_capability=(8, 0), id=0)
context = SimpleNamespace(device=card)
dispatcher.get_current_device = cuda.get_current_device = lambda: card
devices.get_context = codegen.devices.get_context = lambda *_: context
dispatcher._Kernel.bind = lambda kernel: kernel._codelibrary.get_cubin()  # all but the loading

kernel = import_kernel(driver.WARP, 2)
built = driver.cached_jit(driver.entry_point(kernel, driver.device_code(kernel)))
print(sum(built.stats.cache_hits.values()))
