import numpy as np
import pytest

import torchpol

SIGNAL = torchpol.simulate(torchpol.Channel(1e-7), snr_db=24, symbols=8128)
RECEIVED, SENT = SIGNAL.received[0].numpy(), SIGNAL.sent[0].numpy()


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("torchpol.report.signal_report.write_signal_report", lambda *_: None)


def test_an_error_comes_with_what_led_to_it(cli):
    np.savez("a.npz", rx=RECEIVED, tx=SENT[:, ::-1])
    error = cli("track", "a.npz", "--trackers", "sw_ls", status=2).err
    assert "sw_ls needs pilots" in error
    assert "match the received ones at no delay" in error
    assert "Sent: tx of a.npz" in error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "note"),
    [
        ("--trackers sw_kabsch --pilot-file p.npy", "--pilot-file is not used"),
        ("--trackers sw_ls --pilot-file p.npy --pilots 8", "--pilot-file holds 16"),
        ("--trackers sw_ls --warmup 100", "--warmup is not used"),
        ("--trackers sw_ls --training 100", "--training is not used"),
        ("--trackers sw_ls --pilot-file p.npy --frame 1000", "do not recur every 1000"),
        ("--trackers sw_ls", "do not reach 1,128 of"),
    ],
)
def test_a_flag_without_effect_or_a_mismatch_is_named(cli, flags, note):
    np.savez("a.npz", rx=RECEIVED, tx=SENT[:, :7000])
    np.save("p.npy", SENT[:, :16])
    assert note in cli("track", "a.npz", *flags.split()).out
