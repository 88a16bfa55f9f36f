from contextlib import closing

import numpy as np
import pytest
from scipy.optimize import brentq

from support import CPU, receiver, sers_of, theoretical_ser
from torchpol import Channel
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


def tuned(pool, name, channel, snr_db):
    search = Search(describe(name, name, {}), snr_db)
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


def test_a_first_stage_that_locks_soonest_but_slips_is_not_chosen(pool):
    # At 0.125, one trajectory in 300 ends the stage in a false lock; at 0.0625, none of 4096.
    search = Search(describe("dd_czegledi", "dd_czegledi", {}), 20)
    tune(pool, Record(Link(Channel(1e-8, segments=1)), 100_000), [search], 128, 2000)
    assert 0.03 <= search.best.first_step_size <= 0.0625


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
