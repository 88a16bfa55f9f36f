"""The shipped experiments on the waveform link, from the command line to what a user reads."""

from itertools import pairwise
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from support import read_rows

pytestmark = pytest.mark.slow


def test_under_pmd_the_smoother_tolerates_most_and_a_memoryless_tracker_nothing(cli):
    few = ["channel.mean_dgd_ps=10.7", "channel.drift=4e-6,2e-5,5e-5,3e-4"]
    cli("+experiment=pmd_sweep", "scale=smoke", *few, "out=run")
    found = {
        row["tracker"]: float(row["drift_tolerance"]) for row in read_rows("run/tolerance.csv")
    }
    order = ["sw_ls", "fir_ddlms", "pmd_hybrid tracker=sw_ls", "pmd_smoother", "known_mmse"]
    assert all(found[worse] < found[better] for worse, better in pairwise(order))
    assert found["sw_ls"] == 0
    (folder,) = Path("run/tensorboard/pmd_sweep").glob("drift=2e-5 pdl=0.25 dgd=10.7 snr=19 *")
    events = EventAccumulator(str(folder)).Reload()
    rows = [row for row in read_rows("run/results.csv") if float(row["drift"]) == 2e-5]
    assert len(rows) == 6
    for row in rows:
        assert events.Scalars(f"ser/{row['tracker']}")[-1].value == pytest.approx(float(row["ser"]))
        assert events.Images(f"constellation_after/{row['tracker']}")


@pytest.mark.usefixtures("no_pictures")
def test_every_receiver_of_zr_follows_lightning_with_single_pilots_and_an_offset(cli):
    cli("+experiment=zr", "scale=smoke", "channel.rotation_mrad_s=5.1", "out=run")
    *receivers, reference = read_rows("run/penalty.csv")
    # Without PDL or offset, 16-QAM has this BER at an SNR of 13.55 dB, which is 20.36 dB of OSNR.
    assert 20.36 < float(reference["required_osnr_db"]) < 20.9
    assert len(receivers) == 3
    for row in receivers:
        assert row["reference"] == "known_mmse"
        assert 0 < float(row["penalty_db"]) < 1.2
