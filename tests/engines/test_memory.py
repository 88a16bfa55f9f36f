"""The command seldom collects garbage, so buffers in a reference cycle would pile up."""

import gc

import pytest
import torch

from support import ENGINES, counts_of, receiver
from torchpol import Channel
from torchpol.engines.blocks import Record
from torchpol.link.spec import Link


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("mean_dgd", [None, 0.3])
def test_a_batch_frees_its_buffers_without_the_garbage_collector(engine, mean_dgd):
    record = Record(Link(Channel(1e-6, 0.7, 3, mean_dgd=mean_dgd), frame=316, training=0), 700)
    receivers = [receiver("sw_ls", 18)]
    counts_of(record, receivers, 4, engine)  # tracing has cycles of its own, but only once
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        counts_of(record, receivers, 4, engine)
        gc.collect()
        assert not [each.shape for each in gc.garbage if type(each) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
