import numpy as np
import pytest
from scipy import special

import torchpol
from captures import points_of
from support import read_rows
from torchpol.core.constellation import Constellation
from torchpol.recordings.information import Information


def scores(modulation, snr_db, is_told):
    random = np.random.default_rng(0)
    sent = random.choice(points_of(modulation), (2, 60_000)).astype("c8")
    noise = random.normal(size=(*sent.shape, 2)) @ [1, 1j] * (10 ** (-snr_db / 10) / 2) ** 0.5
    information = Information(*sent.shape, Constellation(modulation))
    information.add((0.9 * (sent + noise)).astype("c8"), sent if is_told else None)
    return information.scores()


@pytest.mark.parametrize(
    ("modulation", "snr_db"),
    [("qpsk", 6), ("16qam", 13), ("32qam", 16), ("64qam", 19), ("16qam", 35)],
)
def test_the_snr_is_unbiased_even_where_decisions_fail(modulation, snr_db):
    told, blind = scores(modulation, snr_db, True), scores(modulation, snr_db, False)
    assert [told["snr_db"], blind["snr_db"]] == pytest.approx([snr_db] * 2, abs=0.08)
    assert blind["gmi"] == pytest.approx(told["gmi"], abs=0.04)


def test_the_gmi_of_qpsk_is_that_of_four_binary_channels():
    (nodes, weights), snr = special.roots_hermitenorm(80), 10**0.5
    loss = weights @ np.log2(1 + np.exp(-2 * snr - 2 * snr**0.5 * nodes)) / weights.sum()
    assert scores("qpsk", 5, True)["gmi"] == pytest.approx(4 * (1 - loss), abs=0.015)


@pytest.mark.parametrize("names", [["rx", "tx"], pytest.param(["rx"], marks=pytest.mark.slow)])
def test_a_window_that_holds_its_own_symbols_is_not_flattered(cli, monkeypatch, names):
    monkeypatch.setattr("torchpol.report.style.SETTINGS", {"savefig.dpi": 30})
    signal = torchpol.simulate(torchpol.Channel(0), snr_db=22, symbols=30_000, blind=True)
    np.savez("a.npz", **dict(zip(names, (signal.received[0], signal.sent[0]), strict=False)))
    cli("track", "a.npz", "--trackers", "sw_kabsch", "--out", "run")
    (row,) = read_rows("run/results.csv")
    assert -20 * np.log10(float(row["evm"])) > 22.1
    # Four angles from 23 other symbols add 1/23 to the noise.
    assert float(row["snr_db"]) == pytest.approx(22 - 10 * np.log10(24 / 23), abs=0.1)
