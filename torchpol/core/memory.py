"""Large CPU tensors that kernels can fill and read quickly."""

import math

import numpy as np
import torch
from torch import Tensor

CACHE_LINE = 64


def empty_on_cpu(shape: tuple[int, ...], dtype: type[np.generic]) -> Tensor:
    """Through NumPy, which asks for huge pages: they fault far less often, and are fetched ahead.

    It starts on a cache line, so that no register's worth of values spans two.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % CACHE_LINE
    return torch.from_numpy(memory[first : first + size].view(dtype).reshape(shape))
