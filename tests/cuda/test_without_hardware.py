import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torchpol.fused.algorithms import KERNELS
from torchpol.fused.cpu import CpuBackend

from support import CPU, receiver
from torchpol import Channel
from torchpol.core.errors import is_installed
from torchpol.engines import choice as engine
from torchpol.engines.batch import run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.choice import Engine, choose_engine
from torchpol.engines.verification import Mismatch, compare_link
from torchpol.link.spec import Link
from torchpol.trackers.catalog import CATALOG, tracker_class

needs_tools = pytest.mark.skipif(
    not is_installed("numba_cuda") and not os.environ.get("REQUIRE_CUDA_TOOLS"),
    reason="needs the cuda extra",
)
MOST_REGISTERS = 224


def run_script(name, **environment):
    command = [sys.executable, str(Path(__file__).with_name(name))]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@needs_tools
def test_every_kernel_compiles_without_spills_or_float64():
    facts = [json.loads(line) for line in run_script("compile_kernels.py")]
    kernels = {f"receive_{kernel.algorithm.__name__}" for kernel in KERNELS.values()}
    kernels |= {"drift", "transmit", "import_records", "export_records"}
    wanted = {(kernel, target) for kernel in kernels for target in ("sm_80", "sm_90")}
    assert {(fact["kernel"], fact["target"]) for fact in facts} == wanted
    for fact in facts:
        assert (fact["float64"], fact["spilled_bytes"], fact["stack_bytes"]) == (0, 0, 0), fact
        assert fact["registers"] <= MOST_REGISTERS, fact


@needs_tools
def test_every_kernel_agrees_with_the_cpu_engine_in_the_simulator():
    assert run_script("simulate_kernels.py", NUMBA_ENABLE_CUDASIM="1") == ["link", *CATALOG]


class Faulty(CpuBackend):
    """A device whose kernels of one name stop one step early."""

    def __init__(self, victim):
        super().__init__()
        self.victim = victim

    def buffer(self, *arguments, **options):
        return super().buffer(*arguments, **options).zero_()

    def bind(self, program, job, rows):
        launch = super().bind(program, job, rows)
        return (
            launch
            if program.__name__ != self.victim
            else lambda start, stop: launch(start, stop - 1)
        )


def test_a_kernel_that_fails_its_first_use_check_gives_way_to_torch(caplog):
    faulty = Engine(CPU, Faulty("receive_sw_ls"), checks_kernels=True)
    assert faulty.has_kernel_for(tracker_class("known_zf")())
    assert not caplog.text.count("failed")
    record, receivers = Record(Link(Channel(1e-5)), 500), [receiver("sw_ls", 15)]
    found, wanted = (
        run_batch(record, receivers, range(4), e)[0] for e in (faulty, choose_engine("fused", CPU))
    )
    assert torch.equal(found[..., :3], wanted[..., :3])
    assert caplog.text.count("The kernels of SwLs failed their check") == 1


def test_a_wrong_link_is_noticed():
    with pytest.raises(Mismatch, match="received signal is off"):
        compare_link(Engine(CPU, Faulty("drift")))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_a_driver_that_cannot_start_gives_way_to_torch(caplog, monkeypatch):
    monkeypatch.setattr(engine, "is_installed", lambda module: True)
    assert choose_engine("auto", torch.device("cuda", 7)).name == "torch"
    assert "The torch engine is used in their place" in caplog.text
