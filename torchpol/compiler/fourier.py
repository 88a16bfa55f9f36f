"""`torch.fft.fft` and `ifft` in a kernel: radix-2 butterflies in a loop, in place in memory.

Unrolled, the transforms of one equalizer would take longer to compile than most runs last.
"""

import math
from functools import cache

import numpy as np

from torchpol.compiler.elements import Codes, Elements
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.loops import Loops
from torchpol.compiler.numbers import Complex, complex_dot
from torchpol.compiler.values import INDEX, Value, convert


@cache
def _bit_reversed(size: int) -> np.ndarray:
    bits = size.bit_length() - 1
    return np.array([int(f"{k:0{bits}b}"[::-1], 2) for k in range(size)], np.float32)


@cache
def _butterflies(size: int, sign: int) -> np.ndarray:
    """Each one's two places and the two parts of its twiddle factor, stage after stage."""
    rows = [
        (k, k + half, math.cos(angle := sign * math.pi * (k % half) / half), math.sin(angle))
        for half in (1 << stage for stage in range(size.bit_length() - 1))
        for k in range(size)
        if not k & half
    ]
    return np.array(rows, np.float32).reshape(-1, 4)


def transform(
    kernel: Kernel, elements: Elements, loops: Loops, codes: Codes, sign: int, scale: float
) -> Codes:
    """Of `(signals, size, 2)`, with the size a power of two. The result lies along the time."""
    count, size, _ = codes.shape
    name = f"transform {len(kernel.scratch)}"
    kernel.scratch[name] = (count * size, 2)  # one signal after another, so that each fits a cache
    memory = kernel.strip(name, 2)
    order, table = kernel.give(_bit_reversed(size)), kernel.give(_butterflies(size, sign))

    def store(time: Value, values: list[Value]) -> None:
        place = convert(kernel.look_up(order, time)[0], INDEX)
        for signal in range(count):
            parts = values[2 * signal : 2 * signal + 2]
            memory.store(place + signal * size, [part * scale for part in parts])

    loops.for_each_time(codes.swapaxes(0, 1).reshape(size, -1), store)
    for first in kernel.loop(0, count * size, size):
        for number in kernel.loop(0, len(_butterflies(size, sign))):
            *places, cosine, sine = kernel.look_up(table, number, 4)
            low, high = (first + convert(place, INDEX) for place in places)
            a, b = (Complex(*memory.load(place)) for place in (low, high))
            total = complex_dot([(b, Complex(cosine, sine))], a)
            memory.store(low, total)
            memory.store(high, a * 2.0 - total)
    done = memory.from_now()
    values = [
        part for first in range(0, count * size, size) for part in done.read(elements.time + first)
    ]
    return elements.over_time(values, size).reshape(size, count, 2).swapaxes(0, 1)
