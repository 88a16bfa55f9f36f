import shutil
from pathlib import Path

import pytest

from support import DATA, SMALL, read_rows
from torchpol.core.errors import InputError
from torchpol.runs.families import Share
from torchpol.runs.runner import Runner
from torchpol.runs.store import Store
from torchpol.trackers.catalog import tracker_class

pytestmark = pytest.mark.usefixtures("no_pictures")
RUN = [*SMALL, "trackers=[sw_ls,ls_ddlms]", "snr_db=auto", "out=run"]


def revise(monkeypatch, name):
    if name == "the link":
        monkeypatch.setattr("torchpol.runs.revisions.LINK_REVISION", 99)
    else:
        monkeypatch.setattr(tracker_class(name), "revision", 99)


def snapshot():
    return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["the link", "ls_ddlms", "known_ml"])
def test_another_revision_is_refused_and_the_folder_still_opens(cli, monkeypatch, name):
    cli(*RUN)
    before, rows = snapshot(), read_rows("run/results.csv")
    revise(monkeypatch, name)
    error = cli(*RUN, "trajectories=32", status=2).err
    assert f"{name} is revision" in error
    assert "there and 99 here" in error
    assert snapshot() == before
    cli("report", "run")
    assert read_rows("run/results.csv") == rows


def test_a_revision_bars_only_what_rests_on_it(cli, monkeypatch):
    cli(*RUN)
    revise(monkeypatch, "ls_ddlms")
    cli(*RUN, "trackers=[sw_ls]", "trajectories=32")
    assert [row["trajectories"] for row in read_rows("run/results.csv")] == ["32", "16"]
    assert "99 here" in cli(*RUN, "trackers=[{name:ls_ddlms,label:new}]", status=2).err
    assert "the code has changed: ls_ddlms" in cli("replay", "run").out


def test_a_later_revision_extends_its_own_folders_and_a_job_checks_too(cli, monkeypatch):
    with monkeypatch.context() as patch:
        revise(patch, "sw_ls")
        cli(*RUN)
        cli(*RUN, "trajectories=32")
    store = Store(Path("run"))
    with pytest.raises(InputError, match="sw_ls is revision 99 there"):
        Runner(store, None).run([Share(point) for point in store.points()])


def test_the_release_is_revision_1(cli, monkeypatch):
    shutil.copytree(DATA / "format-1", "run")
    (request,) = Store(Path("run")).requests().values()
    revise(monkeypatch, "the link")
    assert "revision 1 there and 99 here" in cli(*request.command[3:], "out=run", status=2).err
