from pathlib import Path

import numpy as np
import pytest

from torchpol.report.figures import experiment_figures
from torchpol.results.loading import load_results
from torchpol.runs.store import Store

RUN = ["trackers=[dd_kabsch,known_diff]", "symbols=3000", "warmup=1000", "trajectories=16"]


@pytest.fixture
def drawn(cli, no_pictures):
    def run(*arguments):
        cli(*RUN, *arguments, "out=run")
        return load_results(Store(Path("run")))

    return run


def column(loaded, name, tracker="dd_kabsch"):
    return [result.row[name] for result in loaded.results if result.row["tracker"] == tracker]


def test_against_snr_the_ser_in_lock_stands_above_the_lost_share(drawn):
    loaded = drawn("snr_db=[16,17,18]")
    upper, lower = experiment_figures(loaded, "custom")["custom"].axes
    assert upper.lines[0].get_ydata().tolist() == column(loaded, "ser_locked")
    assert np.all(np.array(column(loaded, "ser")) > column(loaded, "ser_locked"))
    assert lower.lines[0].get_ydata().tolist() == column(loaded, "lost_share")
    assert lower.lines[-1].get_ydata().tolist() == column(loaded, "lost_share_high", "known_diff")
    assert "not lost" in upper.get_ylabel()


def test_counts_that_do_not_settle_the_ser_in_lock_are_drawn_as_ser(drawn):
    loaded = drawn("snr_db=[16,17,18]")
    loaded.results[0].row["ser_locked"] = np.nan
    (axes,) = experiment_figures(loaded, "custom")["custom"].axes
    assert axes.lines[0].get_ydata().tolist() == column(loaded, "ser")


def test_a_legend_of_ser_marks_who_may_hide_false_locks(drawn):
    loaded = drawn("-m", "channel.drift=1e-6,1e-5", "snr_db=16", "warmup=2000", "symbols=6000")
    (legend,) = experiment_figures(loaded, "custom")["custom"].legends
    assert [text.get_text() for text in legend.texts] == ["DD-Kabsch *", "Differential, known H"]
    assert "false locks" in legend.get_title().get_text()
