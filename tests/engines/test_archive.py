import pytest
import torch

import torchpol
from torchpol.compiler.cpu import CpuBackend
from torchpol.compiler.kernel import Kernel
from torchpol.compiler.packing import packed, unpacked
from torchpol.engines.fused import engine, tracing
from torchpol.engines.fused.operations import count_operations
from torchpol.link.spec import Link
from torchpol.trackers import ddlms, gradient
from torchpol.trackers.ddlms import Ddlms


@pytest.fixture
def in_a_new_process(tmp_path, monkeypatch):
    """Gives the output of some work, and whether it traced."""
    monkeypatch.setenv("TORCHPOL_CACHE_DIR", str(tmp_path))
    traces, trace = [], tracing.TrackerTracer.trace
    monkeypatch.setattr(tracing.TrackerTracer, "trace", lambda *a: traces.append(a) or trace(*a))

    def run(work):
        monkeypatch.setattr(engine, "_built_in", {})
        traces.clear()
        return work(), bool(traces)

    return run


def equalized():
    signal = torchpol.simulate(torchpol.Channel(1e-6, 0.5), trajectories=4, symbols=600, blind=True)
    return torchpol.track(signal.received, "ddlms", engine="fused").equalized


def test_a_stored_trace_gives_the_same_output_and_count_of_operations(in_a_new_process):
    def work():
        return equalized(), count_operations(Ddlms(), Link().format(pilot_aided=False))

    (first, has_traced), (second, traced_again) = in_a_new_process(work), in_a_new_process(work)
    assert (has_traced, traced_again) == (True, False)
    assert torch.equal(first[0], second[0])
    assert first[1] == second[1] > 0


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (gradient, "COLLAPSED", 2.0),
        (ddlms, "stepped", lambda weights, error, window: weights),
        (Ddlms, "descend", lambda self, weights, y, d, window: weights),
    ],
)
def test_a_patched_tracker_neither_gets_nor_spoils_the_stored_trace(
    in_a_new_process, owner, name, value
):
    before, _ = in_a_new_process(equalized)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        assert not torch.equal(in_a_new_process(equalized)[0], before)
    after, has_traced = in_a_new_process(equalized)
    assert torch.equal(after, before)
    assert not has_traced


def test_a_chain_deeper_than_pythons_stack_is_packed_whole():
    kernel = Kernel("chain", CpuBackend().width)
    with kernel.building():
        (value,) = (memory := kernel.strip("values", 1)).load(0)
        for _ in range(2000):
            value = -value * 1.0001 + 1
        memory.store(0, value)
    copy = unpacked(packed(kernel))
    del copy.digest
    assert copy.digest == kernel.digest
