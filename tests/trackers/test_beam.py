"""Most cases share one kernel: 16-QAM on the paper's frames. Seed 900 chose the constants."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpol
from support import (
    ENGINES,
    agreement,
    counts_of,
    read_rows,
    receiver,
    sers_of,
    signal_for,
    theoretical_ser,
    track_signal,
)
from torchpol import Burst, Channel
from torchpol.core.constellation import Constellation
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS
from torchpol.link.spec import Link
from torchpol.trackers.hypothesis import Metric, cell, corner, corner_costs, missing_corners
from torchpol.trackers.steps import Steps

SYMBOLS = 4 * 1016 + 120  # the kernel is checked on the short last window, which is quick
BEAM, SMOOTHER, BLIND = (receiver(name, 18.7) for name in ("beam", "smoother", "blind_beam"))


def mean_sers(channel, receivers, trajectories=64, **link):
    found = sers_of(channel, receivers, trajectories, SYMBOLS, seed=31, **link)
    return [each.mean(1).min() for each in found]


def blind_sers(channel, snr_db, trajectories, warmup):
    record = Record(Link(channel, seed=32), warmup + 2120, warmup)
    (counts,) = counts_of(record, [receiver("blind_beam", snr_db)], trajectories)
    return counts[0, :, ERRORS] / 2120


@given(st.integers(0, 2**31), st.sampled_from(["qpsk", "16qam", "32qam", "256qam"]))
def test_a_cell_holds_the_nearest_symbol_and_its_costs_are_the_metrics(seed, modulation):
    generator, points = torch.Generator().manual_seed(seed), Constellation(modulation)
    noise = torch.randn(40, 2, 3, dtype=torch.cdouble, generator=generator)
    channels, y = (torch.eye(2) + 0.2 * noise[..., :2])[..., None], noise[..., 2:]
    x, half = channels[..., 0] @ y, torch.full((40, 1), points.spacing / 2, dtype=torch.double)
    metric, middle = Metric(70 * half, 30 * half), cell(channels, x, points)
    symbols = [middle + half[:, None] * corner(torch.full((40, 1), k), x) for k in range(16)]
    wanted = torch.stack([metric.cost(x, x - channels[..., 0] @ d) for d in symbols], dim=1)
    torch.testing.assert_close(corner_costs(channels, x, middle, half, metric), wanted)

    def is_nearest_to(target):
        gaps = [(d - points.decide(d if target is None else target)).abs() for d in symbols]
        return torch.stack(gaps, dim=1).amax(2) < 1e-9

    exists = missing_corners(middle, half, points) == 0 if points.is_cross else wanted >= 0
    assert torch.equal(is_nearest_to(None), exists)
    assert is_nearest_to(y).any(1).all()


@pytest.mark.parametrize(("drift", "most"), [(1e-8, 1.2), (1e-4, 1.2), (3e-4, 1.2), (5e-4, 2)])
def test_it_comes_close_to_the_data_aided_reference(drift, most):
    reference = receiver("data_aided", 18.7, *map(Steps, (0.004, 0.22, 0.34, 0.4)))
    beam, aided = mean_sers(Channel(drift, 0.7), [BEAM, reference])
    assert 0.5 * aided < beam <= most * aided


def test_a_slip_is_repaired_from_the_next_pilots():
    """No forward search follows such a jump, and it would lose the 532 symbols to the pilots."""
    signal = signal_for("beam", Channel(1e-6, 0.7), snr_db=26, trajectories=8, symbols=SYMBOLS)
    signal.received[..., 1500:] = signal.received[..., 1500:].flip(1) * np.exp(0.7j)
    is_wrong = (track_signal(signal, "beam").decisions - signal.sent).abs().amax(1) > 1e-3
    assert is_wrong.sum(1).median() < 20


def test_counts_do_not_depend_on_batch_chunk_or_threads():
    """At this drift some trajectories of a row search a window, and the others do not."""
    record = Record(Link(Channel(1.4e-4, 0.7)), SYMBOLS)
    (wanted,) = counts_of(record, [BEAM], 20)
    for batch, chunk, threads in ((1, 4000, 1), (7, 333, 3)):
        (found,) = counts_of(record, [BEAM], 20, threads=threads, batch=batch, chunk=chunk)
        np.testing.assert_array_equal(found, wanted)


def test_the_estimate_at_a_symbol_has_not_seen_it():
    signal = signal_for("beam", Channel(3e-4, 0.7), snr_db=30, symbols=SYMBOLS)
    before = track_signal(signal, "beam", history=1).history[0]
    signal.received[..., 2500] += 0.01
    moved = (track_signal(signal, "beam", history=1).history[0] - before).abs().amax((1, 2))
    assert moved[2500] < 1e-6
    assert min(moved[2499], moved[2501]) > 1e-4
    assert moved[:2032].max() == 0


def test_it_rides_out_missing_samples():
    signal = signal_for("beam", Channel(1e-6, 0.7), snr_db=26, trajectories=4, symbols=SYMBOLS)
    signal.received[..., 500:510] = signal.received[..., 2500:2510] = torch.nan
    is_wrong = (track_signal(signal, "beam").decisions - signal.sent).abs().amax(1) > 1e-3
    assert not is_wrong[signal.received.isfinite().all(1)].any()


@pytest.mark.parametrize(
    ("channel", "most"),
    [
        (Channel(1e-5, 1.1), 1.05),
        (Channel(1e-6, 0.7, rotation=1e-2), 1.05),
        (Channel(1e-6, 0.7, phase_noise=3e-4), 0.7),
        (Channel(1e-6, 0.7, bursts=[Burst(1300, 2700, 3e-4)]), 0.2),
    ],
)
def test_it_is_no_worse_than_the_smoother(channel, most):
    beam, smoother = mean_sers(channel, [BEAM, SMOOTHER])
    assert beam <= most * smoother


@pytest.mark.parametrize("survivors", [1, 65, 2.5, "many"])
def test_a_bad_width_is_refused(survivors):
    with pytest.raises(torchpol.InputError, match="survivors"):
        receiver("beam", 18, survivors=survivors)


@pytest.mark.slow
def test_it_needs_only_one_pilot_in_64():
    (beam,) = mean_sers(Channel(3e-4, 0.7), [BEAM], frame=64, pilots=1)
    assert beam < 2e-2  # the data-aided reference has 1.6e-2


@pytest.mark.slow
def test_the_engines_agree_on_a_narrow_beam_with_a_look_ahead():
    """Through a burst, so that windows are smoothed, searched and repaired."""
    channel = Channel(1e-6, 0.7, bursts=[Burst(200, 330, 8e-4)])
    signal = signal_for("beam", channel, snr_db=19, trajectories=24, symbols=450, frame=116)
    options = {"look_ahead": 120, "survivors": 5, "frame": 116}
    fused, plain = (track_signal(signal, "beam", engine=e, **options) for e in ENGINES)
    assert agreement(fused.decisions, plain.decisions) >= 0.99
    signal.received[..., 300] += 0.1  # the window from 180 ends just before
    after = track_signal(signal, "beam", **options).equalized
    assert int((after != fused.equalized).any(1).nonzero()[:, 1].min()) == 270


@pytest.mark.slow
def test_blind_it_locks_within_its_first_window_and_follows_fast_drift():
    assert blind_sers(Channel(1e-8), 21, 512, warmup=0).max() < 5e-3
    assert blind_sers(Channel(1.5e-4), 18, 64, warmup=1000).mean() < 1e-2


@pytest.mark.slow
def test_blind_it_finds_a_new_lock_after_a_jump():
    first, second = (
        torchpol.simulate(Channel(), snr_db=24, trajectories=32, symbols=6120, blind=True, seed=s)
        for s in (1, 2)
    )
    received = torch.cat([first.received[..., :2400], second.received[..., 2400:]], -1)
    result = torchpol.track(received, "blind_beam")
    assert (result.equalized - result.decisions)[..., 4000:].abs().square().mean(-1).max() < 6e-3


@pytest.mark.slow
def test_it_follows_the_pmd_equalizer():
    hybrid = receiver("pmd_hybrid", 22, tracker="beam", taps=7)
    record = Record(Link(Channel(5e-5, 0.25, mean_dgd=0.1), seed=33), 8 * 1016 + 120, 6000)
    (counts,) = counts_of(record, [hybrid], 16)
    assert np.mean(counts[0, :, ERRORS]) < 1e-2 * record.blocks(hybrid.tracker).counted


@pytest.mark.slow
def test_both_track_a_recording(cli):
    signal = torchpol.simulate(Channel(2e-4), snr_db=20, symbols=6120, blind=True)
    np.savez("a.npz", rx=signal.received[0].numpy(), tx=signal.sent[0].numpy())
    cli("track", "a.npz", "--trackers", "beam", "blind_beam", "sw_kabsch", "--out", "run")
    beam, blind, kabsch = (float(row["ser"]) for row in read_rows("run/results.csv"))
    assert theoretical_ser(4, 20) < min(beam, blind) <= max(beam, blind) < 1e-2 < kabsch
