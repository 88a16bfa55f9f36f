"""Both engines against the algorithms as the paper and docs/trackers.md state them, in NumPy."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from support import ENGINES, agreement, signal_for, track_signal
from torchpol import Channel

POINTS = np.array([complex(a, b) for a in (-3, -1, 1, 3) for b in (-3, -1, 1, 3)]) / 10**0.5
SIGMAS = np.array([np.eye(2), [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
FRAME, STEP, PHASE_STEP = 216, 0.01, 0.05
inv = np.linalg.inv


def nearest(values):
    return POINTS[abs(values[..., None] - POINTS).argmin(-1)]


def dagger(matrix):
    return matrix.conj().T


def sw_kabsch(x, h, pilots=None, window=24, stride=6):
    decisions = []
    for k in range(0, x.shape[1], stride):
        block = x[:, k : k + window]
        s = nearest(inv(h) @ block)
        u, _, vh = np.linalg.svd(block @ dagger(s) @ dagger(h))
        h = u @ vh @ h
        decisions.append(s[:, :stride])
    return np.hstack(decisions)


def sw_ls(x, h, pilots):
    decisions = []
    for k in range(0, x.shape[1], 6):
        block = x[:, k : k + 24]
        s = nearest(inv(h) @ block)
        for offset in range(block.shape[1]):
            if (k + offset) % FRAME < 16:
                s[:, offset] = pilots[:, (k + offset) % FRAME]
        expected = h @ s
        h = block @ dagger(expected) @ np.linalg.pinv(expected @ dagger(expected)) @ h
        decisions.append(s[:, :6])
    return np.hstack(decisions)


def gradient(update):
    def run(x, h, pilots=None):
        w, decisions = inv(h), []
        for column in x.T:
            y = w @ column
            decisions.append(nearest(y))
            w = update(w, column, y, decisions[-1])
        return np.transpose(decisions)

    return run


@gradient
def ddlms(w, x, y, d):
    return w + STEP * np.outer(d - y, x.conj())


@gradient
def mcma(w, x, y, d):
    error = y.real * (0.82 - y.real**2) + 1j * y.imag * (0.82 - y.imag**2)
    return w + STEP * np.outer(error, x.conj())


@gradient
def dd_czegledi(w, x, y, d):
    angles = [-2 * STEP * (1j * (y - d).conj() @ sigma @ y).real for sigma in SIGMAS]
    return expm(1j * np.tensordot(angles, SIGMAS, 1)) @ w


def modulus(squared_radii):
    def update(w, x, y, d):
        wanted = np.array(squared_radii)[abs(abs(y)[:, None] - np.sqrt(squared_radii)).argmin(1)]
        w = w + STEP * np.outer(y * (wanted - abs(y) ** 2), x.conj())
        return np.exp(-1j * PHASE_STEP * (y * d.conj()).imag)[:, None] * w

    return gradient(update)


def rls(x, h, pilots):
    """The textbook recursion on the inverse."""
    w, decisions = inv(h), []
    for k, column in enumerate(x.T):
        if k % FRAME == 0:
            p = 100 * np.eye(2)
        y = w @ column
        decisions.append(pilots[:, k % FRAME] if k % FRAME < 16 else nearest(y))
        gain = p @ column / (1 - STEP + column.conj() @ p @ column)
        w = w + np.outer(decisions[-1] - y, gain.conj())
        p = (p - np.outer(gain, column.conj() @ p)) / (1 - STEP)
    return np.transpose(decisions)


def hybrid(inner, is_unitary):
    def run(x, h, pilots):
        decisions = []
        for k in range(0, x.shape[1], FRAME):
            h, payload = x[:, k : k + 16] @ dagger(pilots) / 16, x[:, k + 16 : k + FRAME]
            decisions += [
                pilots,
                inner(inv(h) @ payload, np.eye(2)) if is_unitary else inner(payload, h),
            ]
        return np.hstack(decisions)

    return run


LITERAL = {
    "sw_kabsch": sw_kabsch,
    "dd_kabsch": lambda x, h, pilots: sw_kabsch(x, h, window=16, stride=16),
    "sw_ls": sw_ls,
    "ddlms": ddlms,
    "mcma": mcma,
    "dd_czegledi": dd_czegledi,
    "cma": modulus([1.32]),
    "rde": modulus([0.2, 1.0, 1.8]),
    "rls": rls,
    "ls_ddlms": hybrid(ddlms, is_unitary=False),
    "ls_sw_kabsch": hybrid(sw_kabsch, is_unitary=True),
    "ls_dd_czegledi": hybrid(dd_czegledi, is_unitary=True),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", LITERAL)
def test_decisions_are_the_literal_algorithms(name, engine):
    # The noise is strong, so that a slightly different algorithm would decide differently.
    signal = signal_for(
        name, Channel(5e-6, 0.2), snr_db=15, trajectories=2, symbols=700, frame=FRAME
    )
    steps = {} if "kabsch" in name or name == "sw_ls" else {"step_size": STEP}
    steps |= {"phase_step_size": PHASE_STEP} if name in ("cma", "rde") else {}
    initial = signal.channel[:, 0]
    found = track_signal(signal, name, initial=initial, frame=FRAME, engine=engine, **steps)
    pilots = None if signal.pilots is None else signal.pilots.numpy()
    wanted = [
        LITERAL[name](x.astype(complex), h.astype(complex), pilots)
        for x, h in zip(signal.received.numpy(), initial.numpy(), strict=True)
    ]
    assert agreement(found.decisions, wanted) >= 0.999


@gradient
def dd_czegledi_with_phase_step(w, x, y, d):
    slopes = [-2 * (1j * (y - d).conj() @ sigma @ y).real for sigma in SIGMAS]
    return expm(1j * np.tensordot(np.multiply([PHASE_STEP, *[STEP] * 3], slopes), SIGMAS, 1)) @ w


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["dd_czegledi", "ls_dd_czegledi"])
def test_a_phase_step_moves_the_identitys_term_alone(name, engine):
    literal = dd_czegledi_with_phase_step
    literal = literal if name == "dd_czegledi" else hybrid(literal, is_unitary=True)
    signal = signal_for(name, Channel(5e-6), snr_db=15, trajectories=1, symbols=700, frame=FRAME)
    options = {"initial": signal.channel[:, 0], "frame": FRAME, "engine": engine, "step_size": STEP}
    pilots = None if signal.pilots is None else signal.pilots.numpy()
    x, h = (each[0].numpy().astype(complex) for each in (signal.received, options["initial"]))
    one, two = (
        track_signal(signal, name, phase_step_size=p, **options) for p in (None, PHASE_STEP)
    )
    wanted = literal(x, h, pilots)
    assert agreement(two.decisions[0], wanted) >= 0.999 > agreement(one.decisions[0], wanted)


def most_likely(h, x):
    pairs = np.array(list(itertools.product(POINTS, repeat=2))).T
    return pairs[:, (abs(x[:, None] - h @ pairs) ** 2).sum(0).argmin()]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("snr_db", [5, 19])
def test_known_ml_is_the_search_over_all_pairs(engine, snr_db):
    signal = signal_for("known_ml", Channel(1e-2, 1.5), snr_db=snr_db, symbols=1016)
    found = track_signal(signal, "known_ml", engine=engine).decisions[0, :, 16:]
    pairs = zip(signal.channel[0, 16:].numpy(), signal.received[0, :, 16:].numpy().T, strict=True)
    assert agreement(found.T, [most_likely(h, x) for h, x in pairs]) == 1


@pytest.mark.parametrize("engine", ENGINES)
def test_data_aided_is_weighted_least_squares_without_the_symbol_itself(engine):
    signal = signal_for("data_aided", Channel(1e-4, 0.7), snr_db=14, symbols=500, frame=FRAME)
    found = track_signal(signal, "data_aided", frame=FRAME, step_size=0.1, engine=engine)
    x, s, wanted = signal.received[0].numpy(), signal.sent[0].numpy(), []
    for k in range(500):
        weights = 0.9 ** abs(np.arange(500) - k) * (np.arange(500) != k)
        h = (x * weights) @ dagger(s) @ inv((s * weights) @ dagger(s))
        wanted.append(s[:, k] if k % FRAME < 16 else most_likely(h, x[:, k]))
    assert agreement(found.decisions[0].T, wanted) >= 0.999
