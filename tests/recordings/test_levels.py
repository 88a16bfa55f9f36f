import numpy as np
import pytest

from torchpol import InputError
from torchpol.recordings import alignment
from torchpol.recordings.alignment import align
from torchpol.recordings.levels import normalized, on_constellation, recentred

TURN = np.array([[0.8, -0.6j], [-0.6j, 0.8]])


def grid(levels):
    axis = np.arange(1 - levels, levels, 2)
    return (axis[:, None] + 1j * axis).ravel()


def drawn(points, length=4000, p=None):
    return np.random.default_rng(1).choice(points, (2, length), p=p).astype(np.complex64)


def link(sent, deviation=0.1):
    noise = np.random.default_rng(2).normal(size=(*sent.shape, 2)) @ [deviation, deviation * 1j]
    return (TURN @ sent + noise).astype(np.complex64)


def cross(levels, corner):
    points = grid(levels)
    return points[np.minimum(abs(points.real), abs(points.imag)) < corner]


@pytest.mark.parametrize(
    ("name", "levels"), {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}.items()
)
def test_a_format_is_recognized_beside_stronger_pilots(name, levels):
    sent = drawn(grid(levels))
    sent[:, ::32] = 1.37 * levels * drawn(grid(2), 125)
    scaled, found = on_constellation(sent * 1e-3, None)
    assert found == name
    assert scaled == pytest.approx(sent / np.mean(abs(grid(levels)) ** 2) ** 0.5, rel=1e-4)


def test_shaped_symbols_and_qpsk_on_the_axes_are_recognized():
    weights = np.exp(-0.07 * abs(grid(8)) ** 2)
    assert on_constellation(drawn(grid(8), p=weights / weights.sum()), None)[1] == "64qam"
    scaled, name = on_constellation(drawn([1, 1j, -1, -1j]), None)
    assert (name, abs(scaled.real)) == ("qpsk", pytest.approx(0.5**0.5))


@pytest.mark.parametrize(
    "points",
    [
        cross(12, 9),
        cross(4, 3),
        grid(6),
        grid(4)[abs(grid(4).imag) == 1],
        np.exp(0.25j * np.pi * np.arange(8)),
        [1, -1],
    ],
    ids=["128", "12", "36", "8", "8psk", "bpsk"],
)
def test_other_formats_are_refused(points):
    with pytest.raises(InputError, match="not the points of"):
        on_constellation(drawn(points), None)


def test_a_coarser_format_is_not_taken_for_a_finer_one():
    for points, name in ((cross(6, 5), "256qam"), (grid(2), "16qam")):
        with pytest.raises(InputError, match=f"not the points of {name}"):
            on_constellation(drawn(points), name)


@pytest.mark.parametrize("offset", [0, 0.05 - 0.02j, 3])
@pytest.mark.parametrize("knows_sent", [True, False])
def test_a_patterns_mean_stays_and_an_offset_goes(offset, knows_sent):
    pattern = drawn(grid(4), 256) / 10**0.5
    assert abs(pattern.mean(1)).max() > 0.05
    sent = np.tile(pattern, 128)
    clean = link(sent, 0.03)
    found = recentred(normalized(clean + offset), sent if knows_sent else None, "16qam")
    assert abs(found - clean / np.mean(abs(clean) ** 2) ** 0.5).max() < 0.005


@pytest.mark.parametrize("repeats", [1, 5])
@pytest.mark.parametrize("stated_delay", [0, 37, 500])
def test_y_made_by_delaying_x_gets_its_own_delay(repeats, stated_delay):
    pattern = drawn(grid(4))[0]
    truth = np.tile([np.roll(pattern, 100), np.roll(pattern, 600)], repeats)
    found = align(link(truth), np.array([pattern, np.roll(pattern, stated_delay)]))
    assert any(np.array_equal(found.sent, each) for each in (truth, truth[::-1]))


def test_a_polarization_that_does_not_match_is_named():
    sent = drawn(grid(4))
    with pytest.raises(InputError, match=r"of Y match .* at no delay, though those of X do"):
        align(link(sent), np.array([sent[0], sent[1, ::-1]]))
    with pytest.raises(InputError, match="at one delay only"):
        align(link(sent), sent[[0, 0]])


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize(
    ("heard", "known"),
    [((0, 9000), (700, 5000)), ((700, 5000), (0, 9000)), ((0, 5000), (3900, 9000))],
)
def test_long_records_are_aligned_by_a_piece(monkeypatch, rows, heard, known):
    monkeypatch.setattr(alignment, "PIECE", 1000)
    monkeypatch.setattr(alignment, "STRETCH", 2048)
    sent = drawn(grid(4), 9000)[:rows]
    found = align(sent[:, slice(*heard)].conj(), sent[:, slice(*known)])
    assert (found.delays, found.conjugated) == ((known[0] - heard[0],) * rows, (True,) * rows)
    assert np.isfinite(found.sent[0]).sum() == min(heard[1], known[1]) - max(heard[0], known[0])


def test_32qam_is_not_taken_for_a_part_of_256qam():
    scaled, name = on_constellation(drawn(cross(6, 5)), None)
    assert (name, scaled) == ("32qam", pytest.approx(drawn(cross(6, 5)) / 20**0.5, rel=1e-4))


def test_pilots_recur_only_at_their_own_frame():
    sent, pilots = drawn(grid(4), 8000), 5**0.5 * drawn(grid(2), 16)
    sent.reshape(2, -1, 500)[..., 7:23] = pilots[:, None]
    assert alignment.pilots_recur(link(sent), pilots, 500)
    assert not alignment.pilots_recur(link(sent), pilots, 499)
    assert not alignment.pilots_recur(link(sent), pilots.conj(), 500)
