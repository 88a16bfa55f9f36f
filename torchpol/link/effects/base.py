"""An effect multiplies the channel's matrices from the left, on tensors and in a kernel."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

from torchpol.compiler.linalg import Matrix
from torchpol.compiler.values import Value
from torchpol.link.spec import Channel


class Effect(ABC):
    """It may have a schedule that all trajectories share, normals of its own, and a state."""

    columns: int  # of its schedule
    stream = 0  # of its random numbers
    normals = 0  # for each symbol
    first_state: tuple[float, ...] = ()  # in a kernel; on tensors, the first state is None

    @abstractmethod
    def is_in(self, channel: Channel) -> bool: ...

    @abstractmethod
    def schedule(self, channel: Channel, start: int, stop: int) -> np.ndarray:
        """`(symbols, columns)`."""

    @abstractmethod
    def on_tensors(
        self, state: Any, matrices: Tensor, schedule: Tensor, normals: Tensor
    ) -> tuple[Any, Tensor]:
        """`matrices` is `(batch, symbols, modes, modes)`, and `normals` `(n, batch, symbols)`."""

    @abstractmethod
    def on_lanes(
        self, state: list[Value], matrix: Matrix, schedule: list[Value], normals: list[Value]
    ) -> tuple[Any, Matrix]:
        """For one symbol."""
