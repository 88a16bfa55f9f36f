import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from torchpol.core.errors import is_installed
from torchpol.trackers.catalog import CATALOG

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not is_installed("numba_cuda") and not os.environ.get("REQUIRE_CUDA_TOOLS"),
        reason="needs the cuda extra",
    ),
]
MOST_REGISTERS = 224
# 15 taps are 120 numbers. One set fits a thread's 255 registers, and the last two hold several.
STACK_WITH_TAPS = {"fir_ddlms": 0, "fir_cma": 0, "fir_rde": 0}
STACK_WITH_TAPS |= {"pmd_hybrid": 6000, "pmd_smoother": 6000}
DELAYED = [f"delayed {name}" for name in ("sw_ls", "ddlms", "ls_ddlms", "fir_ddlms")]


def run_script(name, **environment):
    command = [sys.executable, str(Path(__file__).with_name(name))]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_every_kernel_compiles_without_spills_or_float64():
    facts = [json.loads(line) for line in run_script("compile_kernels.py")]
    # DD-Kabsch is SW-Kabsch with another window, and shares its kernel.
    assert {fact["subject"] for fact in facts} == {*CATALOG, *DELAYED, "four modes"} - {"dd_kabsch"}
    link = {"leap", "chain", "fill", "drift", "effects", "transmit"}
    stages = {"symbols", "noise", "fir", "forward", "sum", "backward", "mmse"}
    assert {*link, *stages, "score", "import", "export"} < {fact["kernel"] for fact in facts}
    assert {fact["target"] for fact in facts} == {"sm_80", "sm_90"}
    for fact in facts:
        assert fact["stores"] > 0 == fact["float64"], fact
        if fact["subject"] in STACK_WITH_TAPS:
            assert fact["stack_bytes"] <= STACK_WITH_TAPS[fact["subject"]], fact
        elif fact["subject"] != "four modes":
            assert (fact["spilled_bytes"], fact["stack_bytes"]) == (0, 0), fact
            assert fact["registers"] <= MOST_REGISTERS, fact


def test_every_kernel_agrees_with_torch_in_the_simulator():
    printed = run_script("simulate_kernels.py", NUMBA_ENABLE_CUDASIM="1")
    assert printed == ["link", *CATALOG, *DELAYED, "four modes"]


def test_an_emptied_cache_file_is_compiled_again(tmp_path):
    def hits():
        return run_script("cache_kernels.py", NUMBA_CACHE_DIR=str(tmp_path))

    assert [hits(), hits()] == [["0"], ["1"]]
    for kind in ("nbi", "nbc"):
        for path in tmp_path.rglob(f"*.{kind}"):
            path.write_bytes(b"")
        assert hits() == ["0"]
    assert hits() == ["1"]
