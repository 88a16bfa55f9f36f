import pytest

from fingerprints import NAMES, TOLERANCE, distance, fingerprint, record, recorded, revisions_of
from support import slow_if_beam
from torchpol.trackers.catalog import tracker_class

RECORD = "run python tests/fingerprints.py"

HYBRID = pytest.param("pmd_hybrid", marks=pytest.mark.slow)  # three long kernels


@pytest.mark.parametrize("name", [*slow_if_beam([n for n in NAMES if n != "pmd_hybrid"]), HYBRID])
def test_results_change_only_with_their_revision(name):
    entry = recorded().get(name, {})
    assert entry.get("revisions") == revisions_of(name), f"Not recorded yet: {RECORD}."
    assert distance(fingerprint(name), entry["sums"]) <= TOLERANCE, (
        f"The results of {name} have changed. If that is meant, raise its revision and {RECORD}."
    )


def test_a_changed_result_is_recorded_only_under_a_higher_revision(tmp_path, monkeypatch):
    file, kind = tmp_path / "fingerprints.json", tracker_class("ls_ddlms")
    assert record(["ls_ddlms"], file) == record(["ls_ddlms"], file) == []
    before = recorded(file)
    monkeypatch.setattr(kind, "default_step", kind.default_step * 1.01)
    assert record(["ls_ddlms"], file) == ["ls_ddlms"]
    assert recorded(file) == before
    monkeypatch.setattr(kind, "revision", kind.revision + 1)
    assert record(["ls_ddlms"], file) == []
    assert recorded(file)["ls_ddlms"]["sums"] != before["ls_ddlms"]["sums"]
    monkeypatch.setattr(kind, "revision", kind.revision - 1)
    assert record(["ls_ddlms"], file) == ["ls_ddlms"]
