"""The FIR trackers' blocks and delay, against a scalar form in NumPy."""

import numpy as np
import pytest

from support import ENGINES, counts_of, receiver, signal_for, track_signal
from torchpol import Channel
from torchpol.core.errors import InputError
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS, SQUARED_ERROR
from torchpol.engines.fused.operations import count_operations
from torchpol.link.spec import Link
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.instances import describe
from torchpol.trackers.steps import Steps

POINTS = np.array([complex(a, b) for a in (-3, -1, 1, 3) for b in (-3, -1, 1, 3)]) / 10**0.5
SQUARED_RADII = np.array([0.2, 1, 1.8])
TAPS, STEP, SYMBOLS = 5, 0.002, 1100  # more than a window, which no block below divides


def nearest_ring(y):
    return SQUARED_RADII[abs(abs(y)[:, None] - np.sqrt(SQUARED_RADII)).argmin(1)]


def ddlms(y, pilot):
    return (POINTS[abs(y[:, None] - POINTS).argmin(1)] if pilot is None else pilot) - y


RULES = {
    "fir_ddlms": ddlms,
    "fir_cma": lambda y, pilot: y * (1.32 - abs(y) ** 2),
    "fir_rde": lambda y, pilot: y * (nearest_ring(y) - abs(y) ** 2),
}


def scalar(name, received, channel, pilots, block, delay):
    x, taps = np.pad(received, ((0, 0), (TAPS // 2, TAPS // 2))), np.zeros((2, 2, TAPS), complex)
    taps[..., TAPS // 2] = np.linalg.inv(channel)
    updates, out = [(-np.inf, taps)], []
    for k in range(SYMBOLS):
        used = next(w for end, w in reversed(updates) if end + delay <= k - k % block)
        samples = x[:, 2 * k : 2 * k + TAPS]
        out.append((used * samples).sum((1, 2)))
        pilot = pilots[:, k % 1016].numpy() if pilots is not None and k % 1016 < 16 else None
        taps = taps + STEP * RULES[name](out[-1], pilot)[:, None, None] * samples.conj()
        if (k + 1) % block == 0:
            updates.append((k + 1, taps))
    return np.transpose(out)


@pytest.mark.parametrize("engine", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "block", "delay"),
    [("fir_ddlms", 24, 50), ("fir_ddlms", 1, 9), ("fir_cma", 24, 0), ("fir_rde", 24, 48)],
)
def test_it_equals_the_scalar_form(name, block, delay, engine):
    signal = signal_for(name, Channel(1e-6), snr_db=25, trajectories=1, symbols=SYMBOLS)
    first, options = signal.channel[:, 0], {"taps": TAPS, "block": block, "delay": delay}
    steps = {"step_size": STEP, "phase_step_size": 0}
    found = track_signal(signal, name, initial=first, engine=engine, **steps, **options).equalized
    wanted = scalar(name, signal.received[0].numpy(), first[0].numpy(), signal.pilots, block, delay)
    # The blind filters' outputs are turned by their estimate of the carrier offset.
    compared = np.asarray if name == "fir_ddlms" else abs
    assert abs(compared(found[0].numpy()) - compared(wanted)).max() < 1e-4


@pytest.mark.slow
def test_a_window_that_runs_twice_finds_its_pending_taps():
    """The scored blocks after this warm-up end in the middle of a window."""
    record = Record(Link(Channel(1e-6, mean_dgd=0.1)), 3300, 1250)
    tracker = receiver("fir_cma", 25, Steps(STEP, 0, 0.03), taps=TAPS, block=24, delay=48)
    fused, eager = (counts_of(record, [tracker], 4, e)[0][..., SQUARED_ERROR] for e in ENGINES)
    assert fused == pytest.approx(eager, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fir_ddlms", "fir_cma"])
def test_the_default_steps_find_lock_and_delay_costs_errors(name):
    record = Record(Link(Channel(1e-6, mean_dgd=0.1)), 40000, 20000)
    receivers = [receiver(name, 18, taps=7, block=32, delay=delay) for delay in (0, 128)]
    prompt, late = (np.median(each[..., ERRORS]) for each in counts_of(record, receivers, 16))
    in_lock = 0.1 * record.blocks(receivers[0].tracker).counted
    assert 1.5 * prompt < late < in_lock


def test_waiting_costs_no_operations():
    prompt, late = (tracker_class("fir_ddlms")(3, *each) for each in [(), (24, 48)])
    form = Link(Channel(mean_dgd=0.1), training=0).format_for(prompt)
    assert count_operations(late, form) == pytest.approx(count_operations(prompt, form), rel=0.01)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fir_ddlms", {"taps": 15, "delay": 200}, "a block of at least 2"),
        ("fir_cma", {"block": 0}, "block must be a whole number"),
        ("pmd_hybrid", {"tracker": {"name": "sw_ls", "delay": 8}}, "cannot be pipelined"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        describe(name, name, options)
