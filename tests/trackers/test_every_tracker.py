"""What holds for each tracker in the catalog that can be given a record."""

from itertools import product

import pytest
import torch

import torchpol
from support import (
    BEAMS,
    CPU,
    ENGINES,
    MEMORYLESS,
    TRACKING_RECORDS,
    agreement,
    signal_for,
    slow_if_beam,
    track_signal,
)
from torchpol import Channel, Signal
from torchpol.core.format import LEVELS
from torchpol.engines.choice import choose_engine
from torchpol.engines.verification import SMALL_CASE, compare_tracker
from torchpol.trackers.catalog import tracker_class

WITH_TAPS = [name for name in TRACKING_RECORDS if name not in MEMORYLESS]
LARGE = [*WITH_TAPS, *BEAMS]
LENGTHS = [1, 5, 17, 23, 49, 71]
OTHER_FORMATS = [name for name in LEVELS if name != "16qam"]
# Their error is not zero at the true channel, so they jitter even without noise.
MODULUS_STEP = {name: {"step_size": 1e-4} for name in ("mcma", "cma", "rde", "fir_cma", "fir_rde")}


def cases(every, slow_if_large, quick_if_large=()):
    """Each case is another kernel, and a large one takes seconds to compile."""
    return [
        *((name, *case) for name in MEMORYLESS if name not in LARGE for case in every),
        *((name, *case) for name in LARGE for case in quick_if_large),
        *(
            pytest.param(name, *case, marks=pytest.mark.slow)
            for name in LARGE
            for case in slow_if_large
        ),
    ]


def few_taps(name):
    return {"taps": 7} if name in WITH_TAPS else {}


@pytest.mark.parametrize("name", TRACKING_RECORDS)
def test_the_engines_agree_in_decisions_and_counts(name):
    case = SMALL_CASE._replace(trajectories=19, symbols=210)
    compare_tracker(choose_engine("fused", CPU).first, tracker_class(name)(**few_taps(name)), case)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "modulation"), cases([*zip(OTHER_FORMATS)], [("64qam",)]))
def test_the_engines_agree_in_every_format(name, modulation):
    snr_db = {"qpsk": 9, "64qam": 24, "256qam": 30}[modulation]
    options = {"modulation": modulation, "frame": 48}
    signal = signal_for(
        name, Channel(1e-7, 0.2), snr_db=snr_db, trajectories=6, symbols=90, **options
    )
    options |= few_taps(name)
    fused, plain = (
        track_signal(signal, name, initial=signal.channel[:, 0], engine=engine, **options)
        for engine in ENGINES
    )
    assert agreement(fused.decisions, plain.decisions) >= 0.999
    assert agreement(fused.channel, plain.channel) == 1


@pytest.mark.parametrize(
    ("name", "engine", "symbols"),
    cases([*product(ENGINES, LENGTHS)], [("fused", 5)], [*product(["torch"], LENGTHS)]),
)
def test_a_noiseless_identity_channel_gives_no_error(name, engine, symbols):
    made = signal_for(name, Channel(), trajectories=3, symbols=symbols, frame=48)
    identity = torch.eye(2, dtype=torch.complex64).expand_as(made.channel)
    received = made.sent.repeat_interleave(tracker_class(name).samples_per_symbol, -1)
    signal = Signal(made.sent, received, identity, made.pilots)
    options = MODULUS_STEP.get(name, {}) | few_taps(name)
    result = track_signal(signal, name, frame=48, engine=engine, **options)
    assert agreement(result.decisions, made.sent) == 1


@pytest.mark.parametrize(("name", "engine"), cases([*zip(ENGINES)], [("fused",)], [("torch",)]))
def test_a_spoiled_trajectory_leaves_the_others_as_they_were(name, engine):
    signal = signal_for(name, Channel(1e-6, 0.3), snr_db=20, trajectories=5, symbols=80, frame=48)
    clean = track_signal(signal, name, frame=48, engine=engine, **few_taps(name))
    signal.received[0, :, 20:], signal.received[1], signal.received[2, 0, 30] = torch.nan, 0, 1e30
    spoiled = track_signal(signal, name, frame=48, engine=engine, **few_taps(name))
    assert torch.equal(spoiled.equalized[3:], clean.equalized[3:])
    assert spoiled.decisions.isfinite().all()


@pytest.mark.parametrize("name", slow_if_beam(TRACKING_RECORDS))
def test_it_passes_the_public_check(name, monkeypatch):
    monkeypatch.setattr("torchpol.api.checking.SYMBOLS", 130)
    assert torchpol.check_tracker(tracker_class(name)()) is None
