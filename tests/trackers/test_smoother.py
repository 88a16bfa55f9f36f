import numpy as np
import pytest
import torch

from support import ENGINES, agreement, receiver, sers_of, signal_for, track_signal
from torchpol import Channel
from torchpol.trackers.steps import Steps

DATA_AIDED_STEPS = [Steps(step) for step in (0.004, 0.06, 0.11, 0.16)]


@pytest.mark.parametrize("drift", [1e-8, 1e-5, 3.57e-5])
def test_it_comes_close_to_the_data_aided_reference(drift):
    receivers = [receiver("smoother", 18.7), receiver("data_aided", 18.7, *DATA_AIDED_STEPS)]
    smoother, reference = sers_of(Channel(drift, 0.7), receivers, 192, seed=11)
    assert smoother.mean() <= 1.2 * reference.mean(1).min()


def test_it_keeps_lock_at_fast_drift():
    (smoother,) = sers_of(Channel(1e-4, 0.7), [receiver("smoother", 18.7)], 192, seed=11)
    assert smoother.mean() <= 1.2e-2


@pytest.mark.parametrize("pdl", [0, 1.1])
@pytest.mark.parametrize("drift", [1e-8, 1e-5, 1e-4])
def test_it_is_no_worse_than_sw_ls(drift, pdl):
    kinds = [("sw_ls", {}), ("smoother", {}), ("smoother", {"look_ahead": 24})]
    receivers = [receiver(name, snr, **options) for snr in (14, 19, 24) for name, options in kinds]
    sers = np.mean(sers_of(Channel(drift, pdl), receivers, 32, seed=12), (1, 2)).reshape(3, 3)
    assert (sers[:, 1:] <= sers[:, :1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("look_ahead", [None, 24, 7])
def test_the_engines_agree_where_lock_is_often_lost(look_ahead):
    signal = signal_for(
        "smoother", Channel(2e-4, 0.7), snr_db=18, trajectories=24, symbols=260, frame=116
    )
    options = {"look_ahead": look_ahead, "frame": 116}
    fused, plain = (track_signal(signal, "smoother", engine=e, **options) for e in ENGINES)
    assert agreement(fused.decisions, plain.decisions) >= 0.99


@pytest.mark.parametrize(("look_ahead", "reach"), [(24, 24), (None, 1032)])
def test_no_output_depends_on_a_symbol_beyond_the_look_ahead(look_ahead, reach):
    signal = signal_for("smoother", Channel(1e-5, 0.7), snr_db=18, symbols=3100)
    before = track_signal(signal, "smoother", look_ahead=look_ahead).equalized
    reaches = []
    for changed in range(2060, 2030, -1):
        signal.received[..., changed] += 0.1
        after = track_signal(signal, "smoother", look_ahead=look_ahead).equalized
        reaches.append(changed - int((after != before).any(1).nonzero()[0, 1]))
        before = after
    assert reach - 3 < max(reaches) < reach


def test_it_rides_out_missing_samples():
    signal = signal_for("smoother", Channel(1e-6, 0.7), snr_db=26, trajectories=4, symbols=3000)
    signal.received[..., 500:510] = torch.nan
    decisions = track_signal(signal, "smoother").decisions
    assert agreement(decisions[..., 510:], signal.sent[..., 510:]) == 1
