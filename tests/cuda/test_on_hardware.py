"""Run these on a GPU with `pytest -m cuda`."""

import pytest

import torchpol
from support import SMALL, agreement, read_rows
from torchpol.engines.choice import choose_engine
from torchpol.engines.devices import choose_device
from torchpol.engines.verification import WAVEFORM_CASE, compare_link, compare_tracker
from torchpol.trackers.catalog import CATALOG, tracker_class

pytestmark = pytest.mark.cuda


@pytest.fixture(params=["fused", "torch"])
def engine(request):
    chosen = choose_engine(request.param, choose_device("cuda"))
    assert [each.label for each in chosen.ranked] == [f"{request.param} cuda"]
    return chosen.first


def test_the_link_agrees_with_the_cpu(engine):
    compare_link(engine)
    compare_link(engine, WAVEFORM_CASE)


@pytest.mark.parametrize("name", CATALOG)
def test_a_tracker_agrees_with_the_cpu(engine, name):
    compare_tracker(engine, tracker_class(name)())


def test_track_stays_on_the_device():
    signal = torchpol.simulate(snr_db=25, trajectories=100, symbols=3000, device="cuda")
    result = torchpol.track(signal.received, "ls_ddlms", pilots=signal.pilots, engine="fused")
    assert result.decisions.is_cuda
    assert agreement(result.decisions.cpu(), signal.sent.cpu()) > 0.999


def test_a_run_counts_as_on_the_cpu(cli):
    settings = [
        *SMALL,
        "trajectories=512",
        "engine=fused",
        "snr_db=[15,17]",
        "trackers=[sw_ls,smoother,known_ml]",
    ]
    for device in ("cpu", "cuda"):
        cli(*settings, f"device={device}", f"out={device}")
    for cpu, gpu in zip(read_rows("cpu/results.csv"), read_rows("cuda/results.csv"), strict=True):
        assert gpu["engine"] == "fused cuda"
        assert int(gpu["errors"]) == pytest.approx(int(cpu["errors"]), rel=0.01)
