"""Trackers as users write them, fused against torch."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import torchpol
from support import SMALL, agreement, read_rows
from torchpol import Channel, InputError, Output
from torchpol.core.format import Format
from torchpol.engines import choice
from torchpol.engines.fused.operations import count_operations
from torchpol.trackers.catalog import tracker_class

SIGNAL = torchpol.simulate(Channel(1e-6, 0.3), snr_db=22, trajectories=5, symbols=331, frame=100)


def run(tracker, engine, received=SIGNAL.received, **options):
    options |= {"pilots": SIGNAL.pilots, "frame": 100, "initial": SIGNAL.channel[:, 0]}
    return torchpol.track(received.cdouble(), tracker, engine=engine, history=7, **options)


class Lms(torchpol.Tracker):
    pilot_aided, step_range = True, (0.01, 0.04)

    def start(self, channel):
        return torch.linalg.inv(channel)

    def gain(self, window):
        return window.step

    def update(self, weights, window):
        x = window.received
        y = weights @ x
        d = window.decide(y)
        return weights + self.gain(window) * (d - y) @ x.mH / x.shape[-1], Output(y, d, weights)


class ShortWindows(Lms):
    window, stride = 13, 4


class Schedule(Lms):
    def gain(self, window):
        frame, place = divmod(window.start, window.frames.length)
        if place < window.frames.pilot_count and not frame:
            return 0.1
        if window.start >= 2e2 or place in (20, 30):
            return window.step / (1 + window.start / 100)
        return [0.01, 0.02, 0.03][window.start % 3]


class LazyConstant(Lms):
    half = None

    def gain(self, window):
        if self.half is None:
            self.half = torch.tensor(0.5)
        return window.step * self.half


class GrowingState(Lms):
    """Its state begins with a number, and with a real matrix that has no batch axis."""

    def start(self, channel):
        return {"weights": super().start(channel), "rest": (torch.zeros(2, 2), 0, None)}

    def update(self, state, window):
        weights, (momentum, count, _) = state["weights"], state["rest"]
        moved, output = super().update(weights, window)
        momentum = 0.5 * momentum + moved - weights
        return {
            "weights": weights + momentum * count / (count + 1),
            "rest": (momentum, count + 1, None),
        }, output


class Taps(Lms):
    samples_per_symbol, taps = 2, 5
    window, stride = 3, 2

    def start(self, channel):
        return torch.nn.functional.pad(torch.linalg.inv(channel)[..., None], (2, 2)).flatten(2)

    def update(self, weights, window):
        x = window.received.unfold(-1, self.taps, 2).mT.flatten(1, 2)
        y = weights @ x
        d = window.decide(y)
        return weights + window.step * (d - y) @ x.mH / 3, Output(y, d)


@pytest.mark.parametrize("kind", [Lms, ShortWindows, Schedule, LazyConstant, GrowingState])
def test_it_compiles_and_gives_what_torch_gives(kind):
    fused, plain = run(kind(), "fused"), run(kind(), "torch")
    assert agreement(fused.equalized, plain.equalized) == 1
    assert agreement(fused.history, plain.history) == 1
    assert agreement(fused.decisions, SIGNAL.sent) > 0.99


def test_two_samples_a_symbol_and_taps():
    received = SIGNAL.received.repeat_interleave(2, -1)
    fused, plain = (run(Taps(), e, received, samples_per_symbol=2) for e in ("fused", "torch"))
    padded = np.pad(received[0].numpy(), ((0, 0), (2, 2)))
    weights, wanted = np.zeros((2, 2, 5), complex), []
    weights[..., 2] = np.linalg.inv(SIGNAL.channel[0, 0])
    for k in range(0, 331, 2):
        x = np.stack([padded[:, 2 * n : 2 * n + 5] for n in range(k, min(k + 3, 331))])
        y = np.einsum("ijt,njt->in", weights, x)
        weights += (
            0.02 / 3 * np.einsum("in,njt->ijt", SIGNAL.sent[0, :, k : k + 3].numpy() - y, x.conj())
        )
        wanted.append(y[:, :2])
    assert agreement(plain.equalized[0], np.hstack(wanted)) == 1
    assert agreement(fused.equalized, plain.equalized) == 1
    assert fused.channel.isnan().all()
    memoryless = run(Lms(), "fused", received, samples_per_symbol=2)
    assert torch.equal(memoryless.equalized, run(Lms(), "fused").equalized)
    with pytest.raises(InputError, match="give samples_per_symbol=2"):
        run(Taps(), "auto")


def test_an_edit_is_never_run_stale(monkeypatch):
    before = run(Lms(), "fused").equalized
    monkeypatch.setattr(Lms, "gain", lambda self, window: 3 * window.step)
    assert agreement(run(Lms(), "fused").equalized, run(Lms(), "torch").equalized) == 1
    assert agreement(run(Lms(), "fused").equalized, before) < 0.5


def with_gain(gain):
    return type("Mine", (Lms,), {"gain": lambda self, window: gain(self, window, window.received)})


def count(self, window, x):
    self.calls = getattr(self, "calls", 0) + 1
    return 0.02


@dataclass
class Box:
    weights: torch.Tensor


class Boxed(Lms):
    def start(self, channel):
        return Box(super().start(channel))

    def update(self, state, window):
        weights, output = super().update(state.weights, window)
        return Box(weights), output


class KeepsOnSelf(Lms):
    def start(self, channel):
        self.first = channel
        return super().start(channel)

    def gain(self, window):
        return window.step * self.first[:, :1, :1].abs()


class Exact(Lms):
    double_precision = True


HERE = r"line \d+ of test_tracing.py"
REFUSED = [
    (with_gain(lambda s, w, x: 0.01 * torch.linalg.qr(x).R.abs()), f"{HERE} uses torch.linalg.qr"),
    (
        with_gain(lambda s, w, x: 0.01 if x.abs().max() > 9 else 0.02),
        f"{HERE} branches on the signal",
    ),
    (
        with_gain(lambda s, w, x: 0.01 + 0 * x.numpy().real.sum()),
        f"{HERE} takes values out of torch with numpy",
    ),
    (
        with_gain(lambda s, w, x: 0.01 + 0 * torch.rand(1)),
        f"{HERE} draws random numbers with torch.rand",
    ),
    (with_gain(lambda s, w, x: 0.01 * math.cos(w.start / 999)), f"{HERE} branches on the signal"),
    (
        with_gain(lambda s, w, x: 0.01 * math.cos(0.001 * int(w.start))),
        f"{HERE} takes over 32 paths",
    ),
    (with_gain(lambda s, w, x: w.step + 1e-200), "the number 1e-200, which float32 cannot hold"),
    (with_gain(lambda s, w, x: 0.05 * x.abs().mean()), "its kernel failed the check"),
    (with_gain(count), "it changes self.calls as it runs"),
    (KeepsOnSelf, f"{HERE} reads a tensor that was kept on self"),
    (Boxed, "it keeps a Box in its state"),
    (Exact, "it sets double_precision"),
]


@pytest.mark.parametrize(("kind", "cause"), REFUSED, ids=[cause[-20:] for _, cause in REFUSED])
def test_what_cannot_be_traced_runs_on_torch_and_one_line_says_why(
    kind, cause, caplog, monkeypatch
):
    monkeypatch.setattr(choice, "_said", set())
    short = SIGNAL.received[..., :40]
    assert torch.equal(run(kind(), "auto", short).equalized, run(kind(), "torch", short).equalized)
    (line,) = (message for message in caplog.messages if "Compiling" not in message)
    assert re.fullmatch(
        f"{kind.__name__} runs on torch, as .*{cause}.* at least [\\d.e+]+ s .*", line
    )
    with pytest.raises(InputError, match=f"cannot run fused: .*{cause}"):
        run(kind(), "fused", short)


def test_the_engine_is_chosen_and_recorded_for_each_tracker(cli):
    Path("mine.py").write_text(
        "from torchpol.trackers.sw_ls import SwLs\n"
        "class Quick(SwLs): ...\nclass Exact(SwLs): double_precision = True\n"
    )
    cli(*SMALL, "trackers=[sw_ls,mine.Quick,mine.Exact]", "snr_db=16", "out=run")
    rows = read_rows("run/results.csv")
    assert [row["engine"] for row in rows] == ["fused cpu", "fused cpu", "torch cpu"]
    assert len({row["errors"] for row in rows}) == 1
    assert rows[0]["operations_per_symbol"] == rows[1]["operations_per_symbol"] != ""


@pytest.mark.parametrize(("name", "operations"), [("ddlms", 28 + 16 + 40), ("mcma", 28 + 16 + 48)])
def test_operations_are_counted_as_by_hand(name, operations):
    """W·x, scaling four axes to the grid and back, and the update."""
    assert count_operations(tracker_class(name)(), Format()) == operations


def test_a_windows_operations_grow_with_its_length():
    short, long = (count_operations(tracker_class("sw_kabsch")(n, 6), Format()) for n in (24, 48))
    assert long - short == pytest.approx(24 * (28 + 16 + 32) / 6)


class WidensOnce(torchpol.Tracker):
    window = stride = 4

    def start(self, channel):
        return torch.ones_like(channel[:, :1, :1].real)

    def update(self, state, window):
        state = state * 1j if window.start == 4 else state
        y = state * window.received
        return state, torchpol.Output(y, window.decide(y))


def test_a_short_last_window_gets_the_state_that_an_earlier_one_made_complex():
    received = torchpol.simulate(trajectories=3, symbols=14, blind=True).received
    equalized = torchpol.track(received, WidensOnce(), engine="fused").equalized
    assert torch.allclose(equalized, received * torch.tensor([1] * 4 + [1j] * 10))
