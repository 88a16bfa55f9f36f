import numpy as np
import pytest
import torch
from scipy import stats

import torchpol
from support import tail
from torchpol.compiler.backend import Launch
from torchpol.compiler.cpu import CpuBackend
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.values import WORD
from torchpol.link import philox
from torchpol.link.kernels import random as fused

# Philox4x32-7 in Random123's kat_vectors: counter, key, result.
KNOWN_ANSWERS = [
    ((0, 0, 0, 0), (0, 0), (0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x5207DDC2, 0x45165E59, 0x4D8EE751, 0x8C52F662)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0x4DFCCABA, 0x190A87F0, 0xC47362BA, 0xB6B5242A),
    ),
]


def run_kernel(values, seed=0):
    """Each time's four words become a normal pair, and are then replaced by their Philox."""
    backend = CpuBackend()
    kernel = Kernel("random", backend.width)
    with kernel.building():
        for k in kernel.loop(kernel.start, kernel.stop):
            loaded = kernel.strip("words", 4).load(k, WORD)
            kernel.strip("normals", 2).store(k, fused.normal_pair(*loaded[:2]))
            kernel.strip("words", 4).store(k, fused.philox(loaded, kernel.index("seed")))
    words, normals = (
        backend.buffer(1, len(values), 4, words=True),
        backend.buffer(1, len(values), 2),
    )
    words[0] = torch.from_numpy(np.array(values, dtype=np.uint32).view(np.int32))[..., None]
    bound = backend.bind(kernel, {"words": words, "normals": normals, "seed": seed}, 1)
    backend.run([Launch(bound, 0, len(values))], 1)
    return words[0, ..., -1].numpy().view(np.uint32), normals[0, ..., -1].numpy()


@pytest.mark.parametrize(("counter", "key", "answer"), KNOWN_ANSWERS)
def test_philox_gives_its_published_answers(counter, key, answer):
    seed = int(np.array(key, dtype="<u4").view("<i8")[0])
    assert tuple(run_kernel([counter], seed)[0][0]) == answer
    words = philox.philox(tuple(torch.tensor(word) for word in counter), seed)
    assert tuple(words.tolist()) == answer


def test_the_kernels_normals_are_exact_out_to_the_last_word():
    """This is what the tails rest on: the rarest words, which no sample would reach."""
    radius_words = np.unique(np.geomspace(1, 2**32 - 2**12, 6000).astype(np.int64) - 1)[:4096]
    angle_words = np.random.default_rng(0).integers(2**32, size=4096)
    normals = run_kernel(np.stack([radius_words, angle_words] * 2, axis=1))[1]
    radius = np.sqrt(-2 * np.log((radius_words + 0.5) / 2**32))
    exact = radius * np.exp(2j * np.pi * angle_words / 2**32)
    assert abs(normals[:, 0] + 1j * normals[:, 1] - exact).max() < 1e-5
    assert tail(radius.max()) < 1e-11


def noise_of(signal):
    clean = (signal.channel @ signal.sent.mT[..., None])[..., 0].mT
    return torch.view_as_real(signal.received - clean).numpy() * 2**0.5


def drift_draws(count):
    return philox.drift_normals(1, torch.arange(64), torch.arange(count // 3840), 60).numpy()


@pytest.mark.parametrize("source", ["noise", "drift"])
def test_normals_have_a_gaussians_moments_and_tails(source):
    if source == "noise":
        signal = torchpol.simulate(torchpol.Channel(segments=1), snr_db=0, trajectories=32, seed=1)
        values = noise_of(signal).ravel().astype(float)
    else:
        values = drift_draws(8_000_000).ravel()
    count, square = len(values), values * values
    moments = (
        values.mean(),
        square.mean() - 1,
        (values * square).mean(),
        (square * square).mean() - 3,
    )
    for moment, variance in zip(moments, (1, 2, 15, 96), strict=True):
        assert abs(moment) < 4 * (variance / count) ** 0.5
    for threshold in (1, 2, 3, 4, 4.5):
        expected = 2 * tail(threshold) * count
        assert abs((square > threshold**2).sum() - expected) < 4 * expected**0.5
    assert stats.kstest(values[:500_000], "norm").pvalue > 1e-3


def test_streams_seeds_trajectories_and_times_are_independent():
    rows, times = torch.arange(2), torch.arange(100_000)
    draws = [philox.normals(0, stream, rows, times, 4) for stream in (0, 2, 3, 4)]
    draws += [philox.normals(seed, 2, rows, times, 2) for seed in (1, 1 << 32)]
    draws += [philox.normals(0, 2, rows, times + 1, 2), philox.drift_normals(0, rows, times, 10)]
    series = torch.cat(draws).flatten(0, 1).numpy()
    correlation = np.corrcoef(np.concatenate([series, series**2]))
    np.fill_diagonal(correlation, 0)
    own_square = np.eye(len(correlation), k=len(series), dtype=bool)
    assert abs(correlation[~(own_square | own_square.T)]).max() < 5 / len(times) ** 0.5
