"""Finds the device that a user names."""

import torch

from torchpol.core.errors import InputError, check_device_name


def choose_device(name: str | torch.device) -> torch.device:
    name = str(name)
    check_device_name(name)
    count = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "cpu" or (name == "auto" and not count):
        return torch.device("cpu")
    if not count:
        cause = "finds no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"device={name}, but torch {torch.__version__} {cause}. Use device=cpu.")
    index = int(name.partition(":")[2] or torch.cuda.current_device())
    if index >= count:
        raise InputError(f"device={name}, but the GPUs here are cuda:0 to cuda:{count - 1}.")
    return torch.device("cuda", index)
