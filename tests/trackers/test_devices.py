"""The torch engine on meta tensors, which hold no data: a wait for the device, or a stray CPU
tensor, raises."""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from support import MEMORYLESS, receiver
from torchpol import Burst, Channel
from torchpol.engines.batch import run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.eager.engine import TorchEngine
from torchpol.engines.fields import FIELDS
from torchpol.link.spec import Link
from torchpol.trackers.catalog import CATALOG

META = TorchEngine(torch.device("meta"))


class OneDevice(TorchDispatchMode):
    """Meta kernels let some mixtures pass that CUDA would refuse."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert len({tensor.device for tensor in tensors if tensor.ndim}) <= 1, function
        assert "check_errors" not in str(function), "it waits for the device"
        return function(*args, **kwargs or {})


def run_on_meta(channel, names):
    record = Record(Link(channel, frame=12, pilots=4, training=0), 16, warmup=0, timeline=True)
    receivers = [receiver(name, 20) for name in names]
    prepared = [META.prepare(each.tracker, each.demand(record)) for each in receivers]
    with OneDevice():
        return run_batch(record, receivers, range(3), prepared, chunk=10)


@pytest.mark.slow
def test_no_tracker_waits_for_the_device_or_leaves_it():
    channel = Channel(1e-5, 0.5, 2, phase_noise=1e-5, bursts=[Burst(2, 5, 1e-4, 1e-3)])
    waveform = replace(channel, mean_dgd=0.3, dispersion=1, carrier_offset=0.01)
    others = [name for name in CATALOG if name not in MEMORYLESS]
    for counts in run_on_meta(channel, MEMORYLESS) + run_on_meta(waveform, others):
        assert counts.is_meta
        assert counts.shape[:2] == (1, 3)
        assert counts.shape[2] > len(FIELDS)


def test_nor_with_more_modes():
    counts = run_on_meta(Channel(1e-5, 0.5, 2, modes=4), ["sw_ls", "sw_kabsch"])
    assert all(each.is_meta for each in counts)


@pytest.mark.parametrize("fault", [lambda x: bool(x.sum().real > 0), lambda x: x * torch.ones(1)])
def test_this_method_finds_such_faults(fault):
    with pytest.raises((RuntimeError, AssertionError)), OneDevice():
        fault(torch.empty(3, dtype=torch.complex64, device="meta"))
