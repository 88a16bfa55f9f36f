import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpol
from support import BEAMS, ENGINES, MEMORYLESS, counts_of, receiver
from torchpol import Channel
from torchpol.core import differential
from torchpol.core.constellation import Constellation
from torchpol.engines import fields
from torchpol.engines.batch import Variant
from torchpol.engines.blocks import Record
from torchpol.engines.eager.scoring import BlockScorer
from torchpol.engines.fused.tracker import BoundTracker
from torchpol.link.spec import Link, Stress
from torchpol.montecarlo import pool
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.steps import Steps

RECORD = Record(Link(Channel(3e-5, 0.7, 3), frame=316), 2500, warmup=700, timeline=True)


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.slow
@given(batch=st.integers(1, 40), chunk=st.integers(7, 3000), threads=st.integers(1, 3))
def test_fused_counts_do_not_depend_on_batch_chunk_or_threads(batch, chunk, threads):
    receivers = [receiver(name, 18) for name in MEMORYLESS if name not in BEAMS]
    receivers += [
        receiver("smoother", 16, look_ahead=24),
        receiver("sw_ls", 16, window=33, stride=7),
    ]
    found = counts_of(RECORD, receivers, 11, threads=threads, batch=batch, chunk=chunk)
    assert_same(found, counts_of(RECORD, receivers, 11))


def test_torch_counts_do_not_depend_on_batch_or_chunk():
    receivers = [receiver(name, 18) for name in ("sw_ls", "sw_kabsch", "ls_sw_kabsch", "known_ml")]
    found = counts_of(RECORD, receivers, 5, "torch", batch=3, chunk=333)
    assert_same(found, counts_of(RECORD, receivers, 5, "torch"))


def test_a_tracker_counts_the_same_alone_and_beside_others():
    together = counts_of(RECORD, [receiver("sw_kabsch", 15), receiver("sw_ls", 18)], 8)
    assert_same(together[1:], counts_of(RECORD, [receiver("sw_ls", 18)], 8))


def test_counted_errors_are_those_of_the_library_call():
    channel = RECORD.link.channel
    signal = torchpol.simulate(channel, snr_db=18, trajectories=8, symbols=2500, frame=316)
    result = torchpol.track(signal.received, "sw_ls", pilots=signal.pilots, frame=316)
    wrong = ((result.decisions - signal.sent).abs() > 0.01).any(1).sum(1)
    counts = counts_of(RECORD, [receiver("sw_ls", 18)], 8)[0][0]
    assert counts[:, fields.ERRORS].tolist() == wrong.tolist()
    assert counts[:, len(fields.FIELDS) :].sum(1).tolist() == wrong.tolist()
    assert RECORD.blocks(tracker_class("sw_ls")).counted == 2500 - 8 * 16
    assert RECORD.blocks(tracker_class("sw_kabsch")).counted == 1800


@pytest.mark.parametrize(("stride", "most_runs"), [(96, 1.1), (100, 2.1)])
def test_frames_shorter_than_a_stride_share_their_window(monkeypatch, stride, most_runs):
    channel, frames = Channel(1e-6, 0.7, 3), {"frame": 16, "pilots": 2}
    options, launches, runs = {"window": 120, "stride": stride}, BoundTracker.launches, []
    signal = torchpol.simulate(channel, snr_db=17, trajectories=8, symbols=5000, **frames)
    result = torchpol.track(signal.received, "sw_ls", pilots=signal.pilots, frame=16, **options)
    wrong = ((result.decisions - signal.sent).abs() > 0.01).any(1).sum(1)

    def counted_launches(*arguments):
        found = launches(*arguments)
        runs.extend(start for each in found for start in range(each.start, each.stop, stride))
        return found

    monkeypatch.setattr(BoundTracker, "launches", counted_launches)
    record = Record(Link(channel, **frames), 5000)
    for chunk in (7, 333, 5000):
        runs.clear()
        counts = counts_of(record, [receiver("sw_ls", 17, **options)], 8, chunk=chunk)[0][0]
        assert counts[:, fields.ERRORS].tolist() == wrong.tolist()
        assert 1 <= len(runs) / (5000 / stride) < most_runs


@pytest.mark.parametrize("engine", ENGINES)
def test_a_diverged_tracker_counts_as_wrong_and_disturbs_no_other(engine):
    record, sound = Record(Link(Channel(segments=1)), 1000, warmup=500), Steps(0.01)
    both = counts_of(record, [receiver("mcma", 20, Steps(5.0), sound)], 4, engine)[0]
    assert (both[0, :, fields.ERRORS] == 500).all()
    assert (both[0, :, fields.LOCK] == fields.NEVER).all()
    assert_same([both[1:]], counts_of(record, [receiver("mcma", 20, sound)], 4, engine))


@pytest.mark.parametrize("engine", ENGINES)
def test_no_noise_and_no_drift_give_no_error(engine):
    names = ("known_ml", "known_diff", "ls_ddlms", "ls_sw_kabsch", "data_aided")
    record = Record(Link(Channel(0, 0.7, 4)), 1100, warmup=0)
    for counts in counts_of(record, [receiver(name, math.inf) for name in names], 4, engine):
        assert not counts[..., [fields.ERRORS, fields.LOST]].any()


def blind_scores(spoil):
    constellation, sent = Constellation("16qam"), torchpol.simulate(symbols=1000, blind=True).sent
    labels = differential.decode(constellation.labels(sent), 0, 2)[0]
    scorer = BlockScorer(constellation, Record(Link(), 1000, 0).blocks(tracker_class("sw_kabsch")))
    return scorer(0, spoil(sent), spoil(sent), sent, labels)[0]


def test_the_genie_undoes_a_swap_and_nothing_more():
    assert blind_scores(lambda sent: sent.flip(1))[fields.ERRORS] == 0
    assert blind_scores(lambda sent: 1j * sent)[fields.ERRORS] == 1
    assert blind_scores(lambda sent: sent[:, [0, 0]])[fields.ERRORS] > 900
    assert blind_scores(lambda sent: sent.conj())[fields.ERRORS] > 900


def test_lock_time_and_lost_blocks_follow_a_stretch_of_errors():
    scores = blind_scores(
        lambda sent: torch.cat([sent[..., :300].roll(1, -1), sent[..., 300:]], -1)
    )
    assert (scores[fields.LOCK], scores[fields.LOST]) == (300, 1)


def test_a_batch_that_runs_out_of_memory_is_halved_with_nothing_lost(monkeypatch):
    record, receivers = Record(Link(Channel(segments=1)), 200), [receiver("known_zf", 10)]
    wanted, sizes, run_batch = counts_of(record, receivers, 20, "torch"), [], pool.run_batch

    def cramped(record, receivers, trajectories, *rest):
        sizes.append(len(trajectories))
        if len(trajectories) > 6:
            raise torch.OutOfMemoryError
        return run_batch(record, receivers, trajectories, *rest)

    monkeypatch.setattr(pool, "run_batch", cramped)
    assert_same(counts_of(record, receivers, 20, "torch"), wanted)
    assert sizes == [20, 10, 5, 5, 5, 5]


@pytest.mark.parametrize("engine", ENGINES)
def test_points_that_run_as_one_count_as_they_do_alone(engine):
    record = Record(Link(Channel(0, 0, 3, phase_noise=1e-5), frame=116), 300, warmup=0)
    variants = (
        Variant(15, stress=Stress(3e-4, (0.2, 0.2, 0.2))),
        Variant(18, stress=Stress(3e-5, (1.0, 0.0, 2.0))),
        Variant(15, stress=Stress(3e-5, (0.2, 0.2, 0.2))),
        Variant(14, stress=Stress(3e-4, (0.2, 0.2, 0.2))),
    )
    names = ("known_ml", "sw_kabsch", "data_aided")
    receivers = [receiver(name, 0)._replace(variants=variants) for name in names]
    together = counts_of(record, receivers, 20, engine)
    for place, (snr_db, steps, stress) in enumerate(variants):
        own = replace(record, link=record.link.under(stress))
        alone = counts_of(own, [receiver(name, snr_db, steps) for name in names], 20, engine)
        assert_same([each[place : place + 1] for each in together], alone)
    assert not np.array_equal(together[0][0], together[0][2])
