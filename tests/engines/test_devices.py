"""Cards and drivers that this machine lacks, as torch would describe them."""

import pytest
import torch

from torchpol.core.errors import InputError
from torchpol.engines import devices

CUDA13 = "13.0", "sm_75 sm_80 sm_86 sm_90 sm_100 sm_120 compute_120"
CUDA12 = "12.8", "sm_70 sm_75 sm_80 sm_86 sm_90 sm_100 sm_120"
WITH_PTX = "12.6", "sm_80 sm_90 compute_90"


@pytest.fixture
def machine(monkeypatch):
    def pretend(build, driver, *cards):
        starts = bool(cards and build[0]) and driver[0] >= int(build[0][:2])
        monkeypatch.setattr(torch.version, "cuda", build[0])
        monkeypatch.setattr(devices, "driver_version", lambda: driver)
        for name, answer in {
            "is_available": lambda: starts,
            "device_count": lambda: len(cards),
            "current_device": lambda: 0,
            "get_arch_list": build[1].split,
            "get_device_capability": cards.__getitem__,
            "get_device_name": lambda index: f"Card {index}",
        }.items():
            monkeypatch.setattr(torch.cuda, name, answer)

    return pretend


@pytest.mark.parametrize(
    ("build", "driver", "card"),
    [
        (CUDA13, (13, 0), (8, 0)),
        (CUDA13, (13, 0), (8, 9)),  # runs sm_86
        (CUDA13, (13, 2), (13, 0)),  # compiles the PTX
        (CUDA12, (12, 2), (7, 0)),
        (CUDA12, (13, 0), (7, 0)),
        (WITH_PTX, (12, 8), (12, 0)),
        (("12.8", "sm_90a"), (12, 8), (9, 0)),
    ],
)
def test_a_card_that_torch_has_code_for_is_used(machine, build, driver, card):
    machine(build, driver, card)
    assert devices.why_unusable(torch.device("cuda", 0)) is None
    assert devices.choose_device("auto") == devices.choose_device("cuda") == torch.device("cuda:0")


@pytest.mark.parametrize(
    ("build", "driver", "card", "said"),
    [
        (CUDA13, (13, 0), (7, 0), r"Card 0 is sm_70, .* sm_75 .*\[cuda12\]"),
        (CUDA13, (12, 4), (8, 0), r"driver for CUDA 13, .* CUDA 12\.4.*\[cuda12\]"),
        (CUDA12, (11, 8), (8, 0), r"CUDA 11\.8\. Update the driver\."),
        (CUDA12, (12, 8), (6, 1), "sm_70 or later"),
        (CUDA12, (13, 0), (11, 0), "sm_110.*Install a build"),
        (WITH_PTX, (12, 4), (10, 0), r"Update the driver to CUDA 12\.6"),
        (("12.8", "sm_86"), (12, 8), (8, 0), "sm_80"),
        (("12.9", "sm_100a compute_100a"), (12, 9), (10, 3), "sm_103"),
        ((None, ""), (13, 0), (8, 0), "without CUDA. Install a CUDA build"),
    ],
)
def test_any_other_is_refused_with_the_remedy_and_auto_avoids_it(
    machine, build, driver, card, said
):
    machine(build, driver, card)
    with pytest.raises(InputError, match=f"device=cuda, but .*{said}"):
        devices.choose_device("cuda")
    assert devices.choose_device("auto") == torch.device("cpu")
    assert devices.why_unusable("cpu") is None


def test_each_card_is_judged_by_itself(machine):
    machine(CUDA13, (13, 0), (8, 0), (7, 0))
    assert devices.why_unusable("cuda:0") is None
    assert "Card 1 is sm_70" in devices.why_unusable("cuda:1")
    assert "cuda:0 to cuda:1" in devices.why_unusable("cuda:2")


@pytest.mark.parametrize(("build", "extra"), [(CUDA12, "cuda12"), (CUDA13, "cuda")])
def test_the_extra_follows_the_build_of_torch(machine, build, extra):
    machine(build, (13, 0), (8, 0))
    assert devices.cuda_extra() == extra
