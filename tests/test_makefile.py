"""What `make` would install, with a mock nvidia-smi."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from torchpol.engines.devices import CUDA12_TORCH

CUDA13, CUDA12, NONE = "'.[cuda]' 'torch==2.13.0'", f"'.[cuda12]' '{CUDA12_TORCH}'", "'.' 'torch"


@pytest.mark.skipif(not shutil.which("make"), reason="no make")
@pytest.mark.parametrize(
    ("answer", "variables", "installed"),
    [
        ("580.65.06, 9.0", [], CUDA13),
        ("590.44.01, 12.0", [], CUDA13),
        ("580.65.06, 7.5", [], CUDA13),
        ("580.65.06, 7.0", [], CUDA12),
        ("535.183.01, 8.0", [], CUDA12),
        ("580.65.06, 8.0\n580.65.06, 7.0", [], CUDA12),
        ("580.65.06, 6.1\n580.65.06, 8.0", [], CUDA13),
        ("515.65.01, 8.0", [], NONE),
        ("580.65.06, 6.1", [], NONE),
        ("NVIDIA-SMI has failed because it could not reach the driver.", [], NONE),
        ("580.65.06, 9.0", ["EXTRAS="], NONE),
        ("", ["EXTRAS=cuda12,slurm"], f"'.[cuda12,slurm]' '{CUDA12_TORCH}'"),
        ("535.183.01, 8.0", ["TORCH=torch==2.7.1"], "'.[cuda12]' 'torch==2.7.1'"),
    ],
)
def test_driver_and_card_choose_torch_and_the_extra(tmp_path, answer, variables, installed):
    mock = tmp_path / "nvidia-smi"
    mock.write_text(f"#!/bin/sh\necho '{answer}'\n")
    mock.chmod(0o755)
    command = ["make", "--dry-run", "--always-make", ".venv/installed", *variables]
    environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    shown = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=environment)
    assert f"--editable {installed}" in shown.decode()
