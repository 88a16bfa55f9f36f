"""What can be added at the fibre's output. Each effect is one file, and a field of `Channel`."""

from torchpol.link.effects.base import Effect
from torchpol.link.effects.carrier_offset import CarrierOffset
from torchpol.link.effects.phase_noise import PhaseNoise
from torchpol.link.effects.steering import Steering
from torchpol.link.spec import Channel

EFFECTS: tuple[Effect, ...] = (Steering(), PhaseNoise(), CarrierOffset())


def effects_of(channel: Channel) -> tuple[Effect, ...]:
    return tuple(effect for effect in EFFECTS if effect.is_in(channel))
