"""A small record for trying a tracker out. It needs no link, and may begin anywhere."""

import torch

from torchpol.core.constellation import Constellation
from torchpol.core.format import Format
from torchpol.core.frames import frames_of
from torchpol.engines.task import Task
from torchpol.trackers.base import Tracker
from torchpol.trackers.steps import default_steps

NOISE_PER_SPACING = 0.1  # so little that rounding seldom changes a decision


def sample_task(
    tracker: Tracker, form: Format, trajectories: int, symbols: int, start: int = 0
) -> Task:
    """Through constant channels near the identity, from estimates that are a little off."""
    generator, constellation = torch.Generator().manual_seed(0), Constellation(form.modulation)

    def normals(*shape: int) -> torch.Tensor:
        return torch.randn(trajectories, *shape, dtype=torch.complex128, generator=generator)

    modes, deviation = form.modes, NOISE_PER_SPACING * constellation.spacing
    channel = torch.eye(modes) + normals(modes, modes) * 0.3 / modes
    sent = constellation.decide(normals(modes, symbols))
    if frames := frames_of(form, sent.device, sent.dtype):
        frames.insert_pilots(sent, start)
    received = normals(modes, symbols * form.samples) * deviation
    received[..., :: form.samples] += channel @ sent
    truths = {"channel": channel[..., None].expand(-1, -1, -1, symbols), "payload": sent}
    initial = channel + normals(modes, modes) * deviation / (2 * modes)
    truth = truths.get(tracker.sees or "")
    return Task(tracker, received, initial, form, frames, default_steps(tracker), truth, None)
