import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpol
from support import ENGINES, agreement, signal_for, track_signal
from torchpol import Channel, InputError
from torchpol.api.tracking import run_task
from torchpol.engines.choice import choose_engine
from torchpol.engines.signals import task_on
from torchpol.link.spec import Link
from torchpol.trackers.sw_ls import SwLs

SIGNAL = torchpol.simulate(Channel(1e-6, 0.5), snr_db=25, trajectories=6, symbols=1500)
X, PILOTS = SIGNAL.received, SIGNAL.pilots


@pytest.mark.slow
@given(st.sampled_from(["sw_ls", "sw_kabsch", "ls_sw_kabsch"]), st.integers(6, 70), st.data())
def test_the_engines_agree_for_any_window_stride_and_frame(name, window, data):
    stride, frame = data.draw(st.integers(1, window)), data.draw(st.integers(17, 130))
    signal = signal_for(name, Channel(1e-6), snr_db=21, trajectories=3, symbols=260, frame=frame)
    options = {"window": window, "stride": stride, "frame": frame, "initial": signal.channel[:, 0]}
    fused, plain = (track_signal(signal, name, engine=engine, **options) for engine in ENGINES)
    assert agreement(fused.decisions, plain.decisions) >= 0.999


@pytest.mark.parametrize("name", ["sw_kabsch", "mcma", "dd_czegledi", "cma", "rde"])
def test_the_engines_agree_across_blocks_and_both_stages(name):
    signal = signal_for(name, Channel(1e-7), snr_db=20, trajectories=2, symbols=5400)
    options = {"window": 30, "stride": 7} if name == "sw_kabsch" else {}
    fused, plain = (track_signal(signal, name, engine=e, history=1, **options) for e in ENGINES)
    assert agreement(fused.decisions[..., 4000:], plain.decisions[..., 4000:]) >= 0.999
    assert agreement(fused.history[:, 4000:], plain.history[:, 4000:]) >= 0.999


@pytest.mark.parametrize("engine", ENGINES)
def test_leading_axes_arrays_and_precision_are_kept(engine):
    received = X.numpy().astype(complex).reshape(2, 3, 2, -1)[..., ::-1, :]
    result = torchpol.track(received, "sw_ls", pilots=PILOTS.numpy(), history=100, engine=engine)
    assert result.decisions.shape == result.equalized.shape == received.shape
    assert result.decisions.dtype == torch.complex128
    assert result.history.shape == (2, 3, 15, 2, 2)
    assert (result.channel.flatten(0, 1).flip(1) - SIGNAL.channel[:, -1]).abs().max() < 0.15


@pytest.mark.parametrize("engine", ENGINES)
def test_a_singular_window_keeps_the_estimate_and_is_counted(engine):
    received = SIGNAL.sent[0, :, :400].clone()
    received[:, 96:198] = received[:, 96:97]
    result = torchpol.track(received, "sw_ls", pilots=PILOTS, engine=engine)
    assert agreement(result.decisions, received) == 1
    assert result.singular_windows == (102 - 24) // 6 + 1


def test_a_strong_signal_is_not_normalized():
    result = torchpol.track(3 * X, "sw_ls", pilots=PILOTS, initial=3 * SIGNAL.channel[:, 0])
    assert (result.channel - 3 * SIGNAL.channel[:, -1]).abs().max() < 0.4


@pytest.mark.parametrize(
    ("received", "name", "options", "message"),
    [
        (X, "sw_kabsh", {}, "Did you mean sw_kabsch"),
        (X.mT, "sw_kabsch", {}, "Transpose"),
        (X.real, "sw_kabsch", {}, "must be complex"),
        (X[..., :0], "sw_kabsch", {}, "at least one symbol"),
        (X, "sw_ls", {}, "needs pilots"),
        (X, "sw_ls", {"pilots": PILOTS.T}, "pilots must be"),
        (X, "sw_ls", {"pilots": np.ones((2, 16))}, "linearly independent"),
        (X, "sw_ls", {"pilots": PILOTS, "frame": 16}, "frame"),
        (X, "sw_kabsch", {"windw": 12}, "Did you mean window"),
        (X, "sw_kabsch", {"stride": 25}, "cannot exceed the window"),
        (X, "sw_kabsch", {"step_size": 0.1}, "takes no step_size"),
        (X, "ddlms", {"step_size": -1}, "step_size must be"),
        (X, "ddlms", {"initial": np.zeros((2, 2))}, "invertible"),
        (X, "ddlms", {"channel": SIGNAL.channel}, "may not see"),
        (X, "known_ml", {}, "needs the true channel"),
        (X, "ddlms", {"modulation": "8psk"}, "modulation=8psk is unknown"),
    ],
)
def test_bad_arguments_are_named(received, name, options, message):
    with pytest.raises(InputError, match=message):
        torchpol.track(received, name, **options)


def test_the_public_names_are_those_listed():
    classes = "Burst Channel InputError Output Reception Signal TrackResult Tracker Window"
    names = [*classes.split(), "check_tracker", "measured_drift", "receive", "simulate", "track"]
    assert [getattr(torchpol, name).__name__ for name in torchpol.__all__] == names


def test_threads_whose_rows_reach_beyond_the_batch_change_nothing():
    signal = torchpol.simulate(torchpol.Channel(1e-5, 0.5), trajectories=70, symbols=2100)
    results = []
    for threads in (1, 4):
        engines = choose_engine("fused", "cpu", threads=threads)
        results.append(run_task(task_on(signal, SwLs(), Link().format()), engines, [70]))
    for name in ("equalized", "decisions", "channel"):
        assert torch.equal(*(getattr(each, name) for each in results))
    alone = torchpol.track(
        signal.received[69], "sw_ls", pilots=signal.pilots, initial=signal.channel[69, 0]
    )
    assert torch.equal(alone.equalized, results[1].equalized[69])
