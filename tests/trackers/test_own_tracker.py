import re
from pathlib import Path

import pytest
import torch

import torchpol
from support import SMALL, read_rows
from torchpol import InputError, Output

DOCS = (Path(__file__).parents[2] / "docs" / "own-tracker.md").read_text(encoding="utf-8")
EXAMPLE = re.search(r"```python\n(.*?)```", DOCS, re.DOTALL)[1]


class Plain(torchpol.Tracker):
    window = stride = 8

    def spoil(self, equalized, window):
        return equalized

    def update(self, channel, window):
        equalized = self.spoil(torch.linalg.inv_ex(channel).inverse @ window.received, window)
        return channel, Output(equalized, window.decide(equalized))


class Transposes(Plain):
    def spoil(self, equalized, window):
        return equalized.mT


class NormalizesTheBatch(Plain):
    def spoil(self, equalized, window):
        return equalized / equalized.abs().square().mean().sqrt()


class CountsOnItself(Plain):
    calls = 0

    def spoil(self, equalized, window):
        self.calls += 1
        return equalized * (1 + 1e-3 * self.calls)


class KeepsStateOnItself(Plain):
    def start(self, channel):
        self.turn = 1
        return channel

    def spoil(self, equalized, window):
        self.turn *= 1 + 1e-3j
        return equalized * self.turn


class ReadsPastItsWindow(Plain):
    def spoil(self, equalized, window):
        return equalized * (1 + 1e-3 * window.received.storage_offset())


class RaisesOnNan(Plain):
    def spoil(self, equalized, window):
        torch.linalg.svd(equalized)
        return equalized


class ForgetsTheState(Plain):
    def update(self, channel, window):
        return super().update(channel, window)[1]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Transposes, r"gave equalized as .* \(5, 8, 2\) at symbol 0; expected .* \(5, 2, 8\)"),
        (ForgetsTheState, r"must return \(state"),
        (NormalizesTheBatch, "leaks between trajectories: one differs when run alone"),
        (RaisesOnNan, "a diverged one stops them all"),
        (CountsOnItself, "another output when run again"),
        (KeepsStateOnItself, "mixes up two records"),
        (ReadsPastItsWindow, "cut into chunks"),
    ],
)
def test_the_check_names_the_fault(kind, message):
    with pytest.raises(InputError, match=message):
        torchpol.check_tracker(kind())


def test_the_docs_example_is_checked_tuned_and_drawn_beside_the_others(cli):
    Path("docs_example.py").write_text(EXAMPLE, encoding="utf-8")
    torchpol.check_tracker(__import__("docs_example").BlockLms())
    trackers = "trackers=[sw_ls,{_target_:docs_example.BlockLms}]"
    cli(trackers, *SMALL, "channel.drift=1e-6", "snr_db=[17,19]", "out=run")
    rows = {(row["tracker"], row["snr_db"]): row for row in read_rows("run/results.csv")}
    own, builtin = rows["BlockLms", "19.0"], rows["sw_ls", "19.0"]
    assert (own["step_tuned"], own["engine"]) == ("True", "fused cpu")
    assert float(own["ser"]) < 3 * float(builtin["ser"]) < 0.01
    assert "BlockLms" in Path("run/report.html").read_text(encoding="utf-8")

    Path("docs_example.py").write_text(EXAMPLE + "# changed\n", encoding="utf-8")
    again = cli(trackers, *SMALL, "channel.drift=1e-6", "out=run", status=2)
    assert "BlockLms's source code" in again.err


def test_an_own_tracker_gets_the_built_in_ones_noise(cli):
    source = "from torchpol.trackers.sw_ls import SwLs\nclass Twin(SwLs): ...\n"
    Path("twin.py").write_text(source)
    cli("trackers=[sw_ls,twin.Twin]", *SMALL, "snr_db=16", "channel.drift=1e-5", "out=run")
    builtin, twin = read_rows("run/results.csv")
    assert builtin["errors"] == twin["errors"] != "0"
