"""Training symbols and single pilots."""

import pytest
import torch

import torchpol
from torchpol.core.errors import InputError
from torchpol.engines.batch import Receiver, Variant, run_batch
from torchpol.engines.blocks import Record
from torchpol.engines.choice import choose_engine
from torchpol.engines.fields import ERRORS, LOCK
from torchpol.link.spec import Channel, Link
from torchpol.trackers.known import KnownZf

CHANNEL = Channel(1e-5, 0.5, 2)
OPTIONS = {"symbols": 200, "frame": 32, "pilots": 1, "training": 75, "trajectories": 2}
ENGINES = pytest.mark.parametrize("engine", ["torch", "fused"])


class Deaf(torchpol.Tracker):
    """Its equalized symbols are those that it is told."""

    pilot_aided, window, stride = True, 4, 4

    def update(self, state, window):
        is_known, values = window.frames.known(window.start, window.received)
        told = torch.where(is_known, values, 0 * window.received)
        return state, torchpol.Output(told, window.decide(window.received))


@ENGINES
def test_every_seed_sends_the_same_training_with_its_pilots(engine):
    first, second = (torchpol.simulate(CHANNEL, seed=s, engine=engine, **OPTIONS) for s in (1, 2))
    assert torch.equal(first.sent[0, :, :75], first.training)
    assert torch.equal(second.sent[1, :, :75], first.training)
    assert not torch.equal(first.sent[..., 75], second.sent[..., 75])
    assert torch.equal(first.sent[0, :, ::32], first.pilots[:7, :, 0].T)
    clean = (first.channel @ first.sent.mT[..., None])[..., 0].mT
    assert torch.allclose(first.received, clean, atol=1e-5)


def test_training_is_white_and_single_pilots_span_both_polarizations():
    signal = torchpol.simulate(**OPTIONS | {"training": 8192})
    gram, identity = signal.training @ signal.training.mH / 8192, torch.eye(2) + 0j
    assert torch.allclose(gram, identity, atol=0.04)
    assert (signal.training[:, 1:] @ signal.training[:, :-1].mH).abs().max() < 0.04 * 8192
    for frame in range(7):
        pair = signal.pilots[frame : frame + 2, :, 0]
        assert torch.allclose(pair.mH @ pair, 2 * identity, atol=1e-6)


@ENGINES
@pytest.mark.parametrize("is_given", [True, False])
def test_a_tracker_knows_what_it_is_given_and_no_more(engine, is_given):
    signal = torchpol.simulate(CHANNEL, **OPTIONS)
    known = {"pilots": signal.pilots, "training": signal.training if is_given else None}
    result = torchpol.track(signal.received, Deaf(), frame=32, engine=engine, **known)
    times = torch.arange(200)
    is_known = (times % 32 == 0) | (times < 75 * is_given)
    assert torch.allclose(result.equalized, signal.sent * is_known, atol=1e-6)
    assert torch.allclose(result.decisions[..., is_known], signal.sent[..., is_known], atol=1e-6)


@ENGINES
def test_training_is_not_scored(engine):
    record = Record(Link(CHANNEL, frame=32, pilots=1, training=75), 200)
    receiver = Receiver(KnownZf(), (Variant(5.0), Variant(40.0)))
    prepared = choose_engine(engine, "cpu").prepare(KnownZf(), receiver.demand(record))
    (counts,) = run_batch(record, [receiver], range(2), [prepared], 50)
    signal = torchpol.simulate(CHANNEL, snr_db=5, engine=engine, **OPTIONS)
    decisions = torchpol.track(signal.received, "known_zf", channel=signal.channel).decisions
    times = torch.arange(200)
    is_scored = (times % 32 > 0) & (times >= 75)
    wrong = ((decisions - signal.sent).abs() > 1e-3).any(1)
    assert counts[0, :, ERRORS].tolist() == wrong[:, is_scored].sum(1).tolist()
    assert counts[1, :, LOCK].tolist() == [75, 75]
    blocks = record.blocks(KnownZf())
    assert (blocks.counted, blocks.counted_blocks) == (is_scored.sum(), 5)


@pytest.mark.parametrize(
    ("tracker", "options", "message"),
    [
        ("sw_ls", {"training": torch.ones(5, 2)}, "first symbols that were sent"),
        ("sw_ls", {"training": torch.full((2, 5), torch.nan)}, "finite"),
        ("sw_ls", {"pilots": torch.ones(2, 1)}, "linearly independent"),
        ("mcma", {"training": torch.ones(2, 5), "pilots": None}, "takes no training"),
    ],
)
def test_bad_known_symbols_are_refused(tracker, options, message):
    signal = torchpol.simulate(**OPTIONS)
    with pytest.raises(InputError, match=message):
        torchpol.track(signal.received, tracker, **{"pilots": signal.pilots} | options)
