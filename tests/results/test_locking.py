"""Tracking apart from acquiring: `ser_locked`, the lost share, and the bound on false locks."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torchpol
from support import read_rows
from torchpol.engines import fields
from torchpol.engines.blocks import Blocks
from torchpol.engines.tally import Tally
from torchpol.results.rows import interval_of, result_of
from torchpol.runs.ledger import Ledger
from torchpol.runs.store import Store

DRAWS = 300
LEAST_COVERAGE = 0.95 - 2 * (0.05 * 0.95 / DRAWS) ** 0.5
BLIND = ["channel.segments=1", "channel.drift=1e-8"]

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.mark.parametrize("at_once", [1, 2, 5])
@pytest.mark.parametrize(
    ("blocks", "errors", "symbols"),
    [(Blocks(-300, 1000, 0, 4200, 2), 30 + 50, 1000 + 500), (Blocks(0, 100, 8, 430, 0), 90, 206)],
)
def test_lost_blocks_are_counted_without_warm_up_or_pilots(blocks, errors, symbols, at_once):
    scores = torch.zeros(1, 5, fields.BLOCK_FIELDS)
    scores[..., fields.ERRORS] = torch.tensor([10, 20, 30, 40, 50])
    scores[..., fields.LOST] = torch.tensor([1, 0, 1, 0, 1])
    tally = Tally(blocks, 1, False, scores.device)
    for first in range(0, 5, at_once):
        tally.add(first, scores[:, first : first + at_once])
    (counts,) = tally.counts(torch.zeros(1))
    assert counts[[fields.LOST_ERRORS, fields.LOST_SYMBOLS]].tolist() == [errors, symbols]


def test_the_time_to_lock_counts_from_the_records_start():
    scores = torch.zeros(2, 4, fields.BLOCK_FIELDS)
    scores[..., fields.LOCK] = torch.tensor(
        [[fields.NEVER, fields.NEVER, 150, 0], [fields.NEVER] * 4]
    )
    tally = Tally(Blocks(-300, 1000, 0, 3700, 2), 2, False, scores.device)
    tally.add(0, scores)
    assert tally.counts(torch.zeros(2))[:, fields.LOCK].tolist() == [1700 + 150, fields.NEVER]


def test_the_csv_agrees_with_a_count_of_the_library_calls_decisions(cli):
    link = [
        "channel.drift=9e-5",
        "channel.segment_pdl_db=0.7",
        "snr_db=19",
        "frame=316",
        "timeline=true",
    ]
    cli(
        *link, "trackers=[sw_ls]", "symbols=3160", "trajectories=32", "tolerance_ser=0.1", "out=run"
    )
    (row,) = read_rows("run/results.csv")
    channel = torchpol.Channel(9e-5, 0.7)
    signal = torchpol.simulate(channel, snr_db=19, trajectories=32, symbols=3160, frame=316)
    result = torchpol.track(signal.received, "sw_ls", pilots=signal.pilots, frame=316)
    wrong = ((result.decisions - signal.sent).abs() > 0.01).any(1).numpy()
    wrong = wrong.reshape(32, 10, 316)[..., 16:]
    is_lost = (wrong.reshape(32, 10, 6, 50).sum(-1) > 25).any(-1)
    sers = wrong.mean((1, 2))
    assert 0.02 < is_lost.mean() < 0.5
    wanted = {
        "ser": wrong.mean(),
        "ser_locked": wrong[~is_lost].mean(),
        "lost_share": is_lost.mean(),
        "ser_standard_error": sers.std(ddof=1) / 32**0.5,
        "ser_median": np.median(sers),
        "ser_p99": np.percentile(sers, 99),
        "ser_worst": sers.max(),
        "worst_trajectory": sers.argmax(),
        "outage": (sers > 0.1).mean(),
    }
    assert {name: float(row[name]) for name in wanted} == pytest.approx(wanted)
    over_time = [float(each["ser"]) for each in read_rows("run/timeline.csv")]
    assert over_time == pytest.approx(wrong.mean((0, 2)))


def test_the_bounds_where_nothing_went_wrong_follow_the_rule_of_three(cli):
    trackers = "trackers=[{name:mcma,step_size:[0.03,0.003]},ls_sw_kabsch,known_diff]"
    sizes = ["symbols=20320", "warmup=10320", "trajectories=30"]
    output = cli(*BLIND, trackers, *sizes, "snr_db=30", "out=run").out
    blind, aided, known = read_rows("run/results.csv")
    assert {row["errors"] for row in (blind, aided, known)} == {"0"}
    # Three lost blocks, three stumbles of 25 errors, and three whole trajectories.
    names = ["ser_high", "ser_locked_high", "ser_false_lock_bound", "lost_share_high"]
    assert [float(blind[name]) for name in names] == pytest.approx([0.01, 2.5e-4, 0.1, 0.1])
    # A lost block has every symbol of both polarizations wrong, and half of its bits.
    assert float(blind["ser_per_polarization_high"]) == pytest.approx(0.01)
    assert float(blind["ber_high"]) == pytest.approx(0.005)
    assert float(aided["ser_high"]) == pytest.approx(3 * 1000 / 600_000)
    assert float(aided["lost_share_high"]) == pytest.approx(3.689 / 600, rel=1e-3)
    assert float(known["ser_high"]) == float(known["ser_locked_high"]) < 4 / 300_000
    assert aided["ser_false_lock_bound"] == known["ser_false_lock_bound"] == ""
    for text in (output, Path("run/report.html").read_text(encoding="utf-8")):
        assert "1.00e-02]*" in text
        assert "5.00e-03]*" not in text
        assert "false locks too rare to be in the sample, which could add up to 1.0e-01" in text


def test_a_tracker_that_never_locks_has_no_ser_in_lock(cli):
    trackers = "trackers=[{name:mcma,step_size:5}]"
    output = cli(trackers, "symbols=2000", "warmup=1000", "trajectories=4", "out=run").out
    (row,) = read_rows("run/results.csv")
    assert (row["lost_share"], row["ser_locked"], row["ser_locked_high"]) == ("1.0", "", "")
    assert "earlier release" not in output


def coverages(size):
    """How often the rows of samples from a run cover the whole run's figures."""
    store, generator = Store(Path("run")), np.random.default_rng(size)
    (point,) = store.points()
    ledger, (series,) = Ledger(store, point), point.series
    truth, (indices, counts) = result_of(ledger, series).row, ledger.sample(series)
    covered = []
    for _ in range(DRAWS):
        ledger.sample = lambda _: (indices[:size], generator.choice(counts, size))
        row = result_of(ledger, series).row
        bounds = {name: interval_of(row, name)[1:] for name in ("ser", "ser_locked", "lost_share")}
        covered.append({name: low <= truth[name] <= high for name, (low, high) in bounds.items()})
        covered[-1]["bound"] = truth["ser"] <= (row["ser_false_lock_bound"] or row["ser_high"])
    return {name: np.mean([each[name] for each in covered]) for name in covered[0]}


@pytest.mark.slow
def test_rare_false_locks_escape_the_interval_of_ser_but_no_other(cli):
    trackers = "trackers=[{name:dd_czegledi,step_size:[0.125,0.00657]}]"
    cli(
        *BLIND,
        trackers,
        "snr_db=20",
        "symbols=36000",
        "warmup=6000",
        "trajectories=4096",
        "out=run",
    )
    found = coverages(64)
    assert found.pop("ser") < 0.5
    assert min(found.values()) >= LEAST_COVERAGE


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        [*BLIND, "trackers=[dd_kabsch]", "symbols=10000", "warmup=2000"],
        ["channel.drift=3.57e-5", "channel.segment_pdl_db=0.7", "trackers=[sw_ls]"],
        ["channel.drift=3.57e-6", "channel.segment_pdl_db=0.7", "trackers=[ls_sw_kabsch]"],
    ],
    ids=["late locks", "rare lost frames", "a unitary tracker under PDL"],
)
def test_the_interval_of_ser_locked_covers(cli, case):
    cli("symbols=3048", *case, "snr_db=24", "seed=3", "trajectories=4096", "out=run")
    assert min(coverages(size)["ser_locked"] for size in (16, 256, 1024)) >= LEAST_COVERAGE
