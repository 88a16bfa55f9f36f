"""Finds the device that a user names, and says why a GPU cannot be used."""

import ctypes
import re
import sys
import warnings

import torch

from torchpol.core.errors import InputError, check_device_name

# The last release whose default build is for CUDA 12. It has code for sm_70 to sm_120.
CUDA12_TORCH = "torch==2.10.0"
USE_CUDA12 = (
    f'in a new environment, run `make`, or pip install {CUDA12_TORCH} ".[cuda12]" in the checkout'
)
Version = tuple[int, int]


def driver_version() -> Version | None:
    """The newest CUDA that NVIDIA's driver runs; None on a machine that has no such driver."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return None
    number = ctypes.c_int()
    if driver.cuDriverGetVersion(ctypes.byref(number)) or not number.value:
        return None
    return number.value // 1000, number.value % 1000 // 10


def _torch_cuda() -> Version:
    major, minor = (torch.version.cuda or "0.0").split(".")[:2]
    return int(major), int(minor)


def cuda_extra() -> str:
    """The extra that can be installed beside this build of torch."""
    return "cuda12" if _torch_cuda()[0] == 12 else "cuda"


def _runs(architecture: str, card: Version, compiles_ptx: bool) -> bool:
    """Binaries (sm_) serve later cards of their generation, and PTX (compute_) all later cards."""
    parts = re.fullmatch(r"(sm|compute)_(\d+)(\d)([af]?)", architecture)
    if not parts or (parts[1] == "compute" and not compiles_ptx):
        return False
    target = int(parts[2]), int(parts[3])
    if parts[4] == "a":  # uses what only that one card has
        return target == card
    return target <= card and (target[0] == card[0] or (parts[1] == "compute" and not parts[4]))


def _why_no_gpu() -> str:
    name, driver = f"torch {torch.__version__}", driver_version()
    if not torch.version.cuda:
        remedy = ". Install a CUDA build of torch, and torchpol's cuda extra" if driver else ""
        return f"{name} was built without CUDA{remedy}"
    if driver is None or driver[0] >= _torch_cuda()[0]:
        return f"{name} finds no GPU"
    return (
        f"{name} needs a driver for CUDA {_torch_cuda()[0]}, and this one is for CUDA "
        f"{driver[0]}.{driver[1]}. Update the driver{f' or, {USE_CUDA12}' * (driver[0] == 12)}"
    )


def _why_no_code(index: int) -> str | None:
    card, architectures = torch.cuda.get_device_capability(index), torch.cuda.get_arch_list()
    if not torch.version.cuda or not architectures:  # ROCm, or a build that does not say
        return None
    # A driver runs the binaries of a later toolkit of its major version, but not its PTX.
    compiles_ptx = (driver_version() or _torch_cuda()) >= _torch_cuda()
    if any(_runs(each, card, compiles_ptx) for each in architectures):
        return None
    if any(_runs(each, card, True) for each in architectures):
        remedy = f"Update the driver to CUDA {torch.version.cuda}, so that it can compile the PTX"
    elif card < (7, 0):
        remedy = "torchpol needs a card of sm_70 or later"
    elif card < (7, 5):
        remedy = f"It needs CUDA 12: {USE_CUDA12}"
    else:
        remedy = "Install a build of torch that supports it"
    return (
        f"the {torch.cuda.get_device_name(index)} is sm_{card[0]}{card[1]}, and torch "
        f"{torch.__version__} has code for {' '.join(architectures)}. {remedy}"
    )


def _index(name: str) -> int:
    return int(name.partition(":")[2] or torch.cuda.current_device())


def why_unusable(device: str | torch.device) -> str | None:
    """None if torch can run on `device`. Otherwise the cause and its remedy, to follow "but"."""
    name = str(device)
    if not name.startswith("cuda"):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch warns at length of the same causes
        try:
            count = torch.cuda.device_count() if torch.cuda.is_available() else 0
            if not count:
                cause: str | None = _why_no_gpu()
            elif _index(name) >= count:
                cause = f"the GPUs here are cuda:0 to cuda:{count - 1}"
            else:
                cause = _why_no_code(_index(name))
        except RuntimeError as error:
            cause = f"CUDA does not start: {str(error).strip().splitlines()[0].rstrip('.')}"
    return cause and f"{cause}."


def choose_device(name: str | torch.device) -> torch.device:
    """`auto` is the current GPU if torch can run on it, and otherwise the CPU."""
    name = str(name)
    check_device_name(name)
    cause = why_unusable("cuda" if name == "auto" else name)
    if name == "cpu" or (name == "auto" and cause):
        return torch.device("cpu")
    if cause:
        raise InputError(f"device={name}, but {cause} device=cpu runs without a GPU.")
    return torch.device("cuda", _index(name))
