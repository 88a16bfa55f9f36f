from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import CPU
from torchpol import Channel
from torchpol.engines.blocks import Record
from torchpol.engines.choice import choose_engine
from torchpol.link.spec import Link, Stress
from torchpol.montecarlo import racing
from torchpol.montecarlo.pool import Pool
from torchpol.montecarlo.racing import race
from torchpol.montecarlo.tuning import Search, tune
from torchpol.trackers.instances import describe

COMMON = np.random.default_rng(0).integers(5, 500, 128)  # as each trajectory's PDL makes it


def trial(excess, lost=0):
    return np.stack(np.broadcast_arrays(COMMON + excess + lost, 0, lost), axis=1).astype(float)


def heats(trials):
    """Each heat is shown no more than it asks for."""
    shown, found = {}, []
    for names, count in race(list(trials), shown, 128):
        shown |= {name: trials[name][:count] for name in names}
        found.append((names, count))
    return found


def test_a_small_steady_deficit_ends_a_candidate_at_once_and_an_unsteady_one_does_not():
    trials = {"best": trial(0), "steady": trial(1), "unsteady": trial(np.resize([9, -7], 128))}
    assert heats(trials)[0] == (["best", "steady", "unsteady"], 16)
    assert heats(trials)[1:] == [(["best", "unsteady"], count) for count in (32, 64, 128, 128)]


@pytest.mark.parametrize(("lost", "finalists"), [(1000, ["bold", "safe"]), (200, ["bold"])])
def test_a_candidate_returns_if_the_winner_later_loses_more_than_its_lead(lost, finalists):
    trials = {"bold": trial(0, lost * (np.arange(128) == 90)), "safe": trial(2), "bad": trial(50)}
    assert heats(trials)[-1] == (finalists, 128)


@given(seed=st.integers(0, 1000))
def test_what_is_known_beyond_a_heat_changes_no_race(seed):
    random = np.random.default_rng(seed)
    trials = {
        n: trial(random.poisson(9 + n, 128), 500 * (random.random(128) < 0.01)) for n in range(6)
    }
    assert list(race(list(trials), trials, 128)) == heats(trials)


def searched(names, threads=1):
    stresses = [Stress(drift, (0.7,) * 20) for drift in (1e-7, 2e-5)]
    searches = [Search(describe(n, n, {}), 18.7, stress) for n in names for stress in stresses]
    with closing(Pool(choose_engine("fused", CPU, threads=threads))) as pool:
        tune(pool, Record(Link(Channel()), 100_000), searches, 128, 5080)
    work = sum(len(each) for search in searches for each in search.trials.values())
    return [search.result for search in searches], work


def test_a_race_finds_the_full_searchs_steps_with_less_work_on_any_number_of_cores(monkeypatch):
    names = ["ls_ddlms", "data_aided"]
    (raced, work), (wide, wide_work) = searched(names), searched(names, threads=16)
    monkeypatch.setattr(racing, "FIRST_HEAT", 128)
    full, full_work = searched(names)
    assert raced == wide == full
    assert len({result.steps for result in full}) == 4
    assert work < 0.6 * full_work
    assert wide_work == full_work
