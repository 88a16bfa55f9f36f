"""Counter-based random numbers: Philox-4x32-7 (Salmon et al., SC 2011) and Box-Muller.

The key is the seed and the counter is (time, index, stream, trajectory), so a number is the same
whichever batch, chunk, thread, engine or machine asks for it.
"""

import math

import torch
from torch import Tensor

ROUNDS = 7
MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
LOW_BITS = 0xFFFFFFFF
RADIUS_BITS = 22

START_STREAM, DRIFT_STREAM, NOISE_STREAM, PAYLOAD_STREAM, PHASE_STREAM = range(5)


def philox(counter: tuple[Tensor, Tensor, Tensor, Tensor], seed: int) -> Tensor:
    """Four 32-bit words, held in int64 on a new first axis, for each broadcast counter."""
    a, b, c, d = counter
    for turn in range(ROUNDS):
        # The products wrap around in int64, which leaves their 64 bits right.
        product_a, product_c = a * MULTIPLIERS[0], c * MULTIPLIERS[1]
        a = ((product_c >> 32) ^ b).bitwise_xor_(seed + turn * KEY_STEPS[0]) & LOW_BITS
        c = ((product_a >> 32) ^ d).bitwise_xor_((seed >> 32) + turn * KEY_STEPS[1]) & LOW_BITS
        b, d = product_c, product_a
    return torch.stack([a, b, c, d]) & LOW_BITS


def words(seed: int, stream: int, trajectories: Tensor, times: Tensor, count: int) -> Tensor:
    """Uniform 32-bit words, `(count, trajectories, times)`."""
    index = torch.arange(math.ceil(count / 4), device=times.device)[:, None, None]
    counter = (times, index, torch.full_like(times, stream), trajectories[:, None])
    return philox(counter, seed).transpose(0, 1).flatten(0, 1)[:count]


def _box_muller(uniform: Tensor, turns: Tensor, count: int) -> Tensor:
    radius, angle = torch.sqrt(-2 * torch.log(uniform)), turns * (2 * math.pi)
    return torch.stack([radius * angle.cos(), radius * angle.sin()], dim=1).flatten(0, 1)[:count]


def normals(seed: int, stream: int, trajectories: Tensor, times: Tensor, count: int) -> Tensor:
    """Standard normals in float64, `(count, trajectories, times)`. They reach 6.76."""
    bits = words(seed, stream, trajectories, times, count + count % 2).double()
    return _box_muller((bits[0::2] + 0.5) * 2.0**-32, bits[1::2] * 2.0**-32, count)


def drift_normals(seed: int, trajectories: Tensor, times: Tensor, count: int) -> Tensor:
    """Likewise, at two for a word, as they are most of a link's cost. They reach 5.65.

    The low bits give the radius. The whole word gives the angle, which the high bits decide.
    """
    bits = words(seed, DRIFT_STREAM, trajectories, times, math.ceil(count / 2))
    uniform = ((bits & (2**RADIUS_BITS - 1)).double() + 0.5) * 2.0**-RADIUS_BITS
    return _box_muller(uniform, bits.double() * 2.0**-32, count)
