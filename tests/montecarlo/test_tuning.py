from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import brentq

from support import CPU, receiver, sers_of, theoretical_ser
from torchpol import Channel
from torchpol.core.errors import InputError
from torchpol.engines.blocks import Record
from torchpol.engines.choice import choose_engine
from torchpol.link.spec import Link
from torchpol.montecarlo.pool import Pool
from torchpol.montecarlo.snr_solver import solve_snr
from torchpol.montecarlo.tuning import Search, tune, tuning_record
from torchpol.trackers.instances import describe
from torchpol.trackers.steps import Steps


@pytest.fixture
def pool():
    with closing(Pool(choose_engine("fused", CPU))) as opened:
        yield opened


def tuned(pool, name, channel, snr_db, **given):
    search = Search(describe(name, name, given), snr_db)
    tune(pool, Record(Link(channel), 100_000), [search], 32, 10160)
    return search.result


@pytest.mark.parametrize(
    ("name", "drift", "pdl"), [("ls_ddlms", 1e-5, 0.7), ("dd_czegledi", 1e-5, 0)]
)
def test_no_step_on_a_fine_grid_is_clearly_better_on_other_seeds(pool, name, drift, pdl):
    steps, at_edge = tuned(pool, name, Channel(drift, pdl), 18.5)
    grid = [steps._replace(step_size=step) for step in np.geomspace(0.004, 0.25, 19)]
    sers = sers_of(Channel(drift, pdl), [receiver(name, 18.5, steps, *grid)], 64, 20320)[0].mean(1)
    assert sers[0] < 1.04 * sers.min()
    assert not at_edge


@pytest.mark.parametrize("name", ["mcma", "cma", "rde", "rls"])
def test_tuned_baselines_come_near_the_known_channel_at_slow_drift(pool, name):
    steps = tuned(pool, name, Channel(1e-8), 18).steps
    receivers = [
        receiver(name, 18, steps),
        receiver("known_zf" if name == "rls" else "known_diff", 18),
    ]
    found, known = sers_of(Channel(1e-8), receivers, 32, 30_000)
    assert found.mean() < 1.5 * known.mean()


@pytest.mark.parametrize("snr_db", [20, 21])
def test_a_first_stage_that_locks_soonest_but_slips_is_not_chosen(pool, snr_db):
    # Of 8192 trajectories, 0.125 leaves 29 and 6 in a false lock, and 0.044 to 0.088 none.
    search = Search(describe("dd_czegledi", "dd_czegledi", {}), snr_db)
    tune(pool, Record(Link(Channel(1e-8, segments=1), seed=1), 100_000), [search], 64, 1000)
    assert 0.04 <= search.best.first_step_size <= 0.09


def searched(name, score, **given):
    """The search on a made-up score."""
    search = Search(describe(name, name, given), 18)
    for candidates in search.rounds():
        search.scores |= {steps: (score(steps), 0) for steps in candidates}
    return search.result


def test_the_first_step_keeps_its_distance_from_a_cliff():
    def score(steps):
        return (
            1e4 if steps.first_step_size > 0.13 else 1 / steps.first_step_size
        ) + 1e3 * steps.step_size

    assert searched("dd_czegledi", score).steps.first_step_size == 0.0884


def test_no_much_worse_first_step_is_taken_for_its_neighbours():
    scores = {0.177: 10, 0.25: 50}
    found = searched("ddlms", lambda s: scores.get(s.first_step_size, 1000) + 1e4 * s.step_size)
    assert found.steps.first_step_size == 0.177


@pytest.mark.parametrize("name", ["dd_czegledi", "ls_dd_czegledi", "cma"])
def test_two_steps_are_followed_along_a_slanting_valley(name):
    def score(steps):
        x, y = np.log2(steps.step_size / 0.02), np.log2(steps.phase_step_size / 0.01)
        return 100 + 4 * (2 * x - y) ** 2 + (2 * x + y) ** 2

    steps, at_edge = searched(name, score, phase_step_size="tune")
    assert (steps.step_size, steps.phase_step_size) == pytest.approx((0.02, 0.01), rel=0.2)
    assert not at_edge


def test_a_phase_step_is_tuned_beside_a_given_step():
    given = {"step_size": [0.06, 0.01], "phase_step_size": "tune"}
    found = searched("dd_czegledi", lambda steps: steps.phase_step_size, **given)
    assert found == (Steps(0.01, 0.06, 1.53e-5), False)


def test_no_pair_on_a_grid_beats_the_tuned_phase_step_which_beats_one_step(pool):
    name, channel = "ls_dd_czegledi", Channel(5e-5, segments=1)
    one, two = (
        tuned(pool, name, channel, 18, **g).steps for g in ({}, {"phase_step_size": "tune"})
    )
    grid = [
        Steps(a, 0, b) for a in np.geomspace(0.03, 0.12, 7) for b in np.geomspace(1e-3, 0.06, 5)
    ]
    sers = sers_of(channel, [receiver(name, 18, one, two, *grid)], 64)[0].mean(1)
    assert one.phase_step_size == 0
    assert sers[1] < 1.05 * sers.min()
    assert sers[1] < 0.85 * sers[0]


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("cma", {"phase_step_size": "tune"}),
        ("dd_czegledi", {"step_size": "tune"}),
        ("mcma", {"guard": True}),
    ],
)
def test_naming_a_default_defines_the_same_tracker(name, given):
    assert describe(name, name, given) == describe(name, name, {})


def test_the_defaults_are_stored_as_the_first_release_stored_them():
    czegledi, mcma = (describe(name, name, {}) for name in ("dd_czegledi", "mcma"))
    assert (czegledi.steps, czegledi.searched) == ([0.015, 0.06, 0], ["step_size"])
    assert mcma.options == {}
    assert describe("mcma", "mcma", {"guard": False}).options == {"guard": False}


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("dd_czegledi", {"phase_step_size": 0}, "from 1e-12 to 1, got 0"),
        ("ls_dd_czegledi", {"phase_step_size": "auto"}, "also takes tune"),
        ("dd_czegledi", {"phase_step_size": [0.1, 0.01]}, "must be a number"),
        ("dd_czegledi", {"step_size": [0.1, "tune"]}, "both stages or neither"),
        ("mcma", {"phase_step_size": "tune"}, "mcma has no phase_step_size"),
        ("sw_ls", {"step_size": "tune"}, "sw_ls has no step_size"),
        ("mcma", {"guard": "off"}, "true or false"),
    ],
)
def test_a_step_that_cannot_be_used_is_refused(name, given, message):
    with pytest.raises(InputError, match=message):
        describe(name, name, given)


def test_a_step_at_the_edge_is_flagged(pool, monkeypatch):
    monkeypatch.setattr("torchpol.trackers.hybrid.LsDdlms.step_range", (1e-4, 1e-2))
    assert tuned(pool, "ls_ddlms", Channel(1e-5), 18) == (Steps(0.01), True)


def test_tuning_uses_seeds_that_no_run_can_have():
    spec = describe("mcma", "mcma", {})
    assert tuning_record(Record(Link(seed=0), 50_000), spec, 1000).link.seed > 2**32 - 1


@pytest.mark.parametrize(("pdl", "snr_db"), [(0.25, 18.2), (0.7, 18.7), (1.1, 19.55)])
def test_the_solved_snr_is_the_independent_one(pool, pdl, snr_db):
    assert solve_snr(pool, Link(Channel(0, pdl)), 1e-3, 48, 20320) == pytest.approx(
        snr_db, abs=0.08
    )


def test_without_pdl_the_solved_snr_is_the_closed_forms(pool):
    exact = brentq(lambda snr_db: theoretical_ser(8, snr_db) - 1e-2, 0, 40)
    assert solve_snr(pool, Link(Channel(segments=1), "64qam"), 1e-2, 16, 10160) == pytest.approx(
        exact, abs=0.05
    )
