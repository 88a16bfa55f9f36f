"""Error rates against theory, and against an independent scalar float64 implementation."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchpol
from support import DATA, counts_of, read_rows, receiver, sers_of, tail, theoretical_ser
from torchpol import Channel
from torchpol.core import differential
from torchpol.core.constellation import Constellation
from torchpol.core.format import LEVELS
from torchpol.engines import fields
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.choice import choose_engine
from torchpol.engines.verification import Case, compare_link, compare_tracker
from torchpol.link.spec import Link
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.known import KnownZf
from torchpol.trackers.steps import Steps

PLACE = ("drift", "segment_pdl_db", "snr_db", "symbols", "trajectories")
ROWS = read_rows(DATA / "reference_ser.csv")
POINTS = {
    key: list(rows) for key, rows in itertools.groupby(ROWS, lambda r: tuple(map(r.get, PLACE)))
}
FROM_THE_TRUE_CHANNEL = ("mcma", "dd_czegledi")


def steady_state_sers(row, channel, snr_db, symbols):
    signal = torchpol.simulate(channel, snr_db=snr_db, trajectories=64, symbols=symbols, blind=True)
    options = {"step_size": float(row["step_size"]), "initial": signal.channel[:, 0]}
    decisions = torchpol.track(signal.received, row["tracker"], **options).decisions
    found, sent = (
        differential.decode(Constellation("16qam").labels(values), 0, 2)[0][:, :, 10_000:]
        for values in (decisions, signal.sent)
    )
    wrong = [
        (order != sent).any(-1).any(1).unflatten(-1, (-1, 1000)) for order in (found, found.flip(1))
    ]
    return np.min([each.double().mean(-1).numpy() for each in wrong], axis=0).mean(-1)


def steps_of(row):
    if row["tracker"] == "data_aided":
        return [Steps(step) for step in (0.004, 0.06, 0.11, 0.16, 0.22)]
    return [Steps(float(row["step_size"] or 0))]


@pytest.mark.parametrize("place", POINTS, ids=" ".join)
def test_sers_agree_with_the_independent_implementation(place):
    drift, pdl, snr_db, symbols, trajectories = map(float, place)
    channel, rows = Channel(drift, pdl), POINTS[place]
    ordinary = [row for row in rows if row["tracker"] not in FROM_THE_TRUE_CHANNEL]
    receivers = [receiver(row["tracker"], snr_db, *steps_of(row)) for row in ordinary]
    variants = sers_of(channel, receivers, int(trajectories), int(symbols))
    found = {
        row["tracker"]: min(sers, key=np.mean) for row, sers in zip(ordinary, variants, strict=True)
    }
    for row in rows:
        sers = found.get(row["tracker"])
        sers = steady_state_sers(row, channel, snr_db, int(symbols)) if sers is None else sers
        error = math.hypot(stats.sem(sers), float(row["standard_error"]))
        assert sers.mean() == pytest.approx(float(row["ser"]), rel=0.15, abs=3 * error), row[
            "tracker"
        ]


def theoretical_ber(constellation, deviation):
    levels, amplitudes = np.arange(constellation.levels), np.array(constellation.amplitudes)
    edges = np.r_[-np.inf, (amplitudes[1:] + amplitudes[:-1]) / 2, np.inf]
    chances = np.diff(stats.norm.cdf(edges, amplitudes[:, None], deviation))
    gray = levels ^ (levels >> 1)
    return (chances * np.bitwise_count(gray[:, None] ^ gray)).sum(
        1
    ).mean() / constellation.axis_bits


def theoretical_gmi(constellation, deviation):
    levels, amplitudes = np.arange(constellation.levels), np.array(constellation.amplitudes)
    y = np.linspace(-3, 3, 6001)
    logs, total = stats.norm.logpdf(y, amplitudes[:, None], deviation), 0
    for bit, sent in itertools.product(range(constellation.axis_bits), levels):
        bits = (levels ^ (levels >> 1)) >> bit & 1
        share = special.logsumexp(logs[bits == bits[sent]], 0) - special.logsumexp(logs, 0)
        total += integrate.trapezoid(np.exp(logs[sent]) * (1 + share / np.log(2)), y)
    return 4 * total / len(levels)


@pytest.mark.parametrize(("engine", "trajectories"), [("fused", 128), ("torch", 24)])
@pytest.mark.parametrize(("modulation", "snr_db"), list(zip(LEVELS, (6, 13, 19, 25), strict=True)))
def test_the_known_channel_without_pdl_has_the_closed_forms(
    modulation, snr_db, engine, trajectories
):
    record = Record(Link(Channel(1e-4, 0, 1), modulation), 8128)
    names = ["known_zf", "known_ml"][: 1 + (engine == "fused")]
    constellation, variance = Constellation(modulation), 10 ** (-snr_db / 10)
    for counts in counts_of(
        record, [receiver(name, snr_db) for name in names], trajectories, engine
    ):
        rates = counts.mean((0, 1)) / 8000
        ser, per_mode = (theoretical_ser(constellation.levels, snr_db, modes) for modes in (2, 1))
        assert rates[fields.ERRORS] == pytest.approx(ser, rel=0.03)
        assert rates[fields.MODE_ERRORS] / 2 == pytest.approx(per_mode, rel=0.03)
        ber = theoretical_ber(constellation, (variance / 2) ** 0.5)
        assert rates[fields.BIT_ERRORS] / (4 * constellation.axis_bits) == pytest.approx(
            ber, rel=0.03
        )
        assert rates[fields.SQUARED_ERROR] / (2 * fields.FIXED_POINT) == pytest.approx(
            variance, rel=0.01
        )
        gmi = theoretical_gmi(constellation, (variance / 2) ** 0.5)
        assert rates[fields.INFORMATION] / fields.FIXED_POINT == pytest.approx(gmi, abs=0.06)


def test_the_noise_is_right_far_into_its_tail():
    (sers,) = sers_of(Channel(segments=1), [receiver("known_zf", 20.5)], 1024, 100_000)
    expected = theoretical_ser(4, 20.5) * 1024 * 98416
    assert abs(sers.sum() * 98416 - expected) < 3.5 * expected**0.5 < 0.15 * expected


def test_differential_qpsk_doubles_its_errors():
    (sers,) = sers_of(
        Channel(segments=1), [receiver("known_diff", 10)], 32, 60_000, modulation="qpsk"
    )
    assert sers.mean() == pytest.approx(8 * tail(10**0.5), rel=0.05)


@pytest.mark.parametrize("modes", [4, 6])
def test_more_modes_have_the_closed_form_and_are_tracked(modes):
    receivers = [receiver(name, 17) for name in ("known_zf", "sw_ls", "ls_sw_kabsch")]
    known, *tracked = sers_of(Channel(1e-7, 0, 1, modes), receivers, 24, 2032, engine="torch")
    assert known.mean() == pytest.approx(theoretical_ser(4, 17, modes), rel=0.2)
    for sers in tracked:
        assert known.mean() < np.median(sers) < 6 * known.mean()


@pytest.mark.parametrize("modes", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 6))])
def test_more_modes_run_fused_as_on_torch(modes):
    link = Link(Channel(1e-6, 0.2, 3, modes, phase_noise=1e-7), frame=64, pilots=16)
    engine, case = choose_engine("fused", "cpu", modes).first, Case(5, 100, link)
    compare_link(engine, case._replace(link=Link(Channel(0.3, 0.2, 2, modes))))
    for name in ("sw_ls", "sw_kabsch") if modes < 6 else ("sw_kabsch",):
        compare_tracker(engine, tracker_class(name)(48, 24), case._replace(symbols=96))


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("stride", [8, 16])
def test_gmi_does_not_alias_with_a_stride(engine, stride):
    class KnownWithGaps(KnownZf):
        """Right but for one symbol of each stride, which has the other sign."""

        def extent(self, frames):
            return stride, stride

        def update(self, state, window):
            y = super().update(state, window)[1].equalized
            y = torch.cat([-y[..., :1], y[..., 1:]], -1)
            return state, torchpol.Output(y, window.decide(y))

    record = Record(Link(Channel(segments=1), "qpsk", 2080, 32), 4160 * 4)
    counts = counts_of(record, [Receiver(KnownWithGaps(), (Variant(60),))], 1, engine)[0]
    gmi = counts[0, 0, fields.INFORMATION] / fields.FIXED_POINT / 16384
    # The block's variance is 4/stride, so a bit's log likelihood ratio is ±stride/2.
    loss = np.log2(1 + np.exp([-stride / 2, stride / 2])) @ [1 - 1 / stride, 1 / stride]
    assert gmi == pytest.approx(4 * (1 - loss), abs=0.6)
