"""Each traced operation against torch's own, in float64."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import linalg

from torchpol.compiler.along_time import flipped, given_number, positions, stored, there_and_back
from torchpol.compiler.backend import Launch, from_lanes
from torchpol.compiler.control import cheapest, rarely_where, scan
from torchpol.compiler.cpu import CpuBackend
from torchpol.compiler.elements import COMPLEX
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.tracing import Tracer

TABLE = torch.tensor([1 + 2j, -3j, 0.5, -1 - 1j], dtype=torch.complex128)


def compiled(function, x):
    """`x` is `(batch, rows, time)`. The result is complex, with a row for each of the batch."""
    backend, (count, rows, length) = CpuBackend(), x.shape
    kernel = Kernel("test", backend.width)
    with kernel.building():
        tracer = Tracer(kernel)
        tracer.loops.window, elements = length, tracer.elements
        codes = elements.over_time(kernel.strip("x", 2 * rows).read(elements.time), length)
        traced = tracer.tensor_of(np.moveaxis(codes.reshape(length, 1, rows, 2), 0, 2), x.dtype)
        result = tracer.read(tracer.call(function, traced), COMPLEX)
        times = np.moveaxis(result, -2, 0).reshape(result.shape[-2], -1)
        tracer.loops.for_each_time(times, kernel.strip("y", times.shape[1]).store)
        tracer.finish()
    lanes = backend.buffer(backend.rows_for(count), 64, 2 * rows)
    lanes[:, :length] = backend.to_lanes(torch.view_as_real(x.mT).flatten(2))
    y = backend.buffer(len(lanes), 64, times.shape[1])
    backend.run([Launch(backend.bind(kernel, {"x": lanes, "y": y}, len(y)), 0, 0)], len(y))
    found = from_lanes(y)[:count, : len(times)].unflatten(2, (-1, 2)).contiguous()
    return torch.view_as_complex(found).mT.flatten(1)


def check(function, rows=2, length=9, scale=1.0, tolerance=2e-5):
    generator = torch.Generator().manual_seed(0)
    x = (scale * torch.randn(21, rows, length, dtype=torch.cfloat, generator=generator)).cdouble()
    wanted = function(x.clone()).flatten(1).cfloat()
    least = tolerance * float(wanted.abs().nanmedian().nan_to_num(posinf=0))
    torch.testing.assert_close(
        compiled(function, x), wanted, rtol=tolerance, atol=least, equal_nan=True
    )


def square(x):
    return x[..., : x.shape[1]] + 3 * torch.eye(x.shape[1])


def in_place(x):
    y = x.clone()
    y[:, 0, 1::2] *= 2j
    y.imag.mul_(-3)
    y.mH[:, 0] = 1 + 1j
    y[y.real > 1] = 0
    return y


def rebuilt(x):
    u, s, vh = linalg.svd(x[..., :2])
    return torch.cat([u * s[:, None] @ vh, u @ u.mH + 1, vh.mH * s[:, None] @ vh], -1)


def polar(x):
    u, _, vh = linalg.svd(x[..., : x.shape[1]])
    return u @ vh


def smoothed(x, **how):
    def step(total, now):
        return 0.5 * total + now.sum(-1, keepdim=True), (now * total, now.real > 0)

    last, (products, signs) = scan(step, x[..., :1], x, **how)
    return last + products * signs


CASES = {
    "arithmetic": lambda x: (2 - x) * x.flip(1) / (x.conj() + 9j) + 3 / (5 + x.abs()) - -x / 4,
    "alpha": lambda x: x.add(x.roll(1, 1), alpha=2).sub(1, alpha=3).addcmul(x, x, value=1j),
    "powers": lambda x: x**3 + x.abs() ** 2.5 + x.abs() ** -2 + x.abs() ** 0.3 + 2**x.real + x**0.5,
    "abs and angle": lambda x: torch.polar(x.abs() + 1, x.angle() / 2) + x.real.angle(),
    "signs": lambda x: x.sgn() + x.real.sign() + (0 * x).sgn() + 3,
    "exp": lambda x: (3 * x).exp(),
    "expm1": lambda x: torch.cat([(1e-4 * x).expm1() * 1e4, x.expm1()], 1),
    "log": lambda x: x.log() + x.abs().log10() + x.abs().log1p() + (x.abs() + 9).log2(),
    "sqrt": lambda x: x.sqrt() + x.abs().rsqrt(),
    "trigonometry": lambda x: (
        9 + (5 * x.real).sin() + 1j * x.imag.cos() + x.real.sinc() + x.real.tanh()
    ),
    "inverses": lambda x: x.real.atan() + x.real.atan2(x.imag) * 1j + x.imag.sigmoid().acos(),
    "rounding": lambda x: (4 * x.real).round() + x.imag.floor() * 1j + x.real.ceil() + x.imag % 0.7,
    "clamp": lambda x: (
        x.real.clamp(-0.5, 0.2) + 1j * x.imag.clamp(min=x.real) + x.real.maximum(x.imag)
    ),
    "where": lambda x: torch.where((x.real > 0) & ~(x.imag <= 0.3) | (x == 0), x, 1j * x.conj()),
    "nan": lambda x: (
        x.real.sqrt().nan_to_num(7) + x.imag.log().isnan() + x.real.sqrt().clamp(0, 1).isnan()
    ),
    "integers": lambda x: ((9 * x.real).long() // 2 + (9 * x.imag).long() % 4 * (x.real > 0)) + 0j,
    "products": lambda x: x @ x.mH @ x + torch.einsum("bik,bjk->bij", x, x)[..., :1],
    "constants": lambda x: TABLE.reshape(2, 2) @ x * torch.arange(9) + torch.ones_like(x),
    "moves": lambda x: torch.cat(
        [torch.stack([x[:, 1], x[:, 0].flip(-1)], 1), x.real.repeat(1, 1, 2)], -1
    ),
    "triangles": lambda x: (
        x.triu(1)
        + torch.nn.functional.pad(x[..., :2].diagonal(0, 1, 2).diag_embed(), (3, 4), value=2)
    ),
    "unfold": lambda x: x.unfold(-1, 3, 2).sum(-1) + x[..., [4, 0, 0, 7]],
    "writes": in_place,
    "sums": lambda x: (
        x.sum(-1, keepdim=True) + x.mean((1, 2), keepdim=True) * x + x.sum(1, keepdim=True)
    ),
    "sums of sums": lambda x: (
        (x - x.mean(-1, keepdim=True)).abs().square().mean(-1) + x[..., 2:5].sum(-1)
    ),
    "norms": lambda x: (
        x / linalg.norm(x, dim=1, keepdim=True) + linalg.matrix_norm(x, keepdim=True)
    ),
    "extremes": lambda x: (
        x.real.amax(-1) + x.imag.min(-1).indices * 1j + (x.real > 1).any(-1) + x[..., :3].prod(-1)
    ),
    "cumsum": lambda x: x.cumsum(-1) + x.real.softmax(1),
    "look up": lambda x: TABLE[(x[..., None] - TABLE).abs().argmin(-1)],
    "gather": lambda x: x.gather(-1, x.real.argmax(-1, keepdim=True)),
    "svd": rebuilt,
    "scan": smoothed,
    "scan back": lambda x: smoothed(x, reverse=True),
    "scan windows": lambda x: smoothed(x, window=4, stride=2),
    "fft": lambda x: torch.fft.fft(x, 16) + torch.fft.ifft(x[..., 1:5], 16, norm="ortho"),
    "along time": lambda x: stored(x * positions(x)) + flipped(x) * given_number(3, x),
    "there and back": lambda x: flipped(smoothed(there_and_back(x)))[..., 2:],
    "rarely": lambda x: rarely_where(x[:, :1].real > 1.5, x.exp(), x),
    "cheapest": lambda x: cheapest(TABLE, lambda tried: (x - tried).abs(), x),
}


@pytest.mark.parametrize("name", CASES)
def test_an_operation_gives_what_torch_does(name):
    check(CASES[name])


@pytest.mark.parametrize("size", [2, 3, 4])
def test_small_matrices(size):
    def function(x):
        m = square(x).flip(1)  # so that it takes pivots
        solved = linalg.solve(m, x) + linalg.solve(m.real, x.real[..., 0])[..., None]
        right = linalg.solve(m, x.mT, left=False).mT
        return torch.cat(
            [linalg.inv(m) * linalg.det(m)[:, None, None], solved, right, polar(x)], -1
        )

    check(function, size, tolerance=1e-4)


def test_the_ends_of_float32():
    check(lambda x: (x.real * 300).clamp(-1e3, 80).exp().clamp(min=1e-30), tolerance=1e-4)
    check(lambda x: (x.real * 0).log().exp() + (x.real * math.inf).atan() * 0 + 1)
    check(lambda x: linalg.svdvals(x[..., :1].expand(-1, -1, 2))[:, :1])


@given(length=st.integers(1, 40), first=st.integers(0, 12), step=st.integers(1, 3))
def test_a_sum_is_right_whether_or_not_it_becomes_a_loop(length, first, step):
    def function(x):
        part = x[..., min(first, length - 1) :: step]
        return part @ part.mH @ x + (x[..., 1:] * x[..., :-1].conj()).sum(-1, keepdim=True)

    check(function, length=length, tolerance=1e-4)
