"""MCMA's error, which needs no decisions and so has no false locks."""

import torch
from torch import Tensor

from torchpol.core.constellation import Constellation


def axis_modulus(constellation: Constellation) -> float:
    return constellation.axis_moment(4) / constellation.axis_moment(2)


def axis_error(y: Tensor, constellation: Constellation) -> Tensor:
    axes = torch.view_as_real(y)
    return torch.view_as_complex(axes * (axis_modulus(constellation) - axes.square()))
