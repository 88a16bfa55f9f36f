"""Blocks and feedback delay against docs/trackers.md: causality, and scalar forms in NumPy."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm, polar

import torchpol
from support import CPU, ENGINES, agreement, counts_of, receiver, sers_of, signal_for, track_signal
from torchpol import Channel
from torchpol.core.errors import InputError
from torchpol.engines.blocks import Record
from torchpol.engines.choice import choose_engine
from torchpol.engines.fields import ERRORS
from torchpol.engines.fused.engine import geometry_of
from torchpol.engines.fused.tracing import TrackerTracer
from torchpol.engines.verification import SMALL_CASE, compare_tracker
from torchpol.link.spec import Link
from torchpol.trackers.catalog import CATALOG, tracker_class
from torchpol.trackers.instances import describe, instantiate, takes

POINTS = np.array([complex(a, b) for a in (-3, -1, 1, 3) for b in (-3, -1, 1, 3)]) / 10**0.5
SIGMAS = np.array([np.eye(2), [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
FRAME, PILOTS, SYMBOLS = 100, 16, 251
STEP, PHASE_STEP, FORGETTING = 0.003, 0.01, 0.05
inv = np.linalg.inv


def nearest(values):
    return POINTS[abs(values[..., None] - POINTS).argmin(-1)]


def in_force(updates, k, delay):
    """`updates` pairs each result with the end of its block."""
    return [value for end, value in updates if end + delay <= k][-1]


def gradient(change, apply=lambda w, total: w + STEP * total):
    def run(x, w, block, delay, pilots=None):
        updates, out = [(-np.inf, w)], []
        for k in range(0, x.shape[1], block):
            used, total = in_force(updates, k, delay), 0
            for column in x.T[k : k + block]:
                out.append(used @ column)
                total = total + change(column, out[-1], nearest(out[-1]))
            w = apply(w, total)
            updates.append((k + block, w))
        return np.transpose(out)

    return run


def modulus(squared_radii):
    def change(x, y, d):
        wanted = np.array(squared_radii)[abs(abs(y)[:, None] - np.sqrt(squared_radii)).argmin(1)]
        return np.c_[np.outer(y * (wanted - abs(y) ** 2), x.conj()), (y * d.conj()).imag]

    return gradient(
        change, lambda w, t: np.exp(-1j * PHASE_STEP * t[:, 2:]) * (w + STEP * t[:, :2])
    )


ddlms = gradient(lambda x, y, d: np.outer(d - y, x.conj()))
mcma = gradient(lambda x, y, d: np.outer(0.82 * y - y.real**3 - 1j * y.imag**3, x.conj()))
czegledi = gradient(
    lambda x, y, d: np.array([-2 * STEP * (1j * (y - d).conj() @ s @ y).real for s in SIGMAS]),
    lambda w, angles: expm(1j * np.tensordot(angles, SIGMAS, 1)) @ w,
)


def kabsch(ahead, head_start=0):
    """The blind form turns the signal before the first weights, and the hybrid after them."""

    def run(x, w, block, delay, pilots=None):
        x, w = (w @ x, np.eye(2)) if head_start else (x, w)
        updates, out, total = [(-np.inf, w)], [], head_start * np.eye(2)
        for k in range(0, x.shape[1], block):
            seen = x[:, k : k + block + ahead]
            y = in_force(updates, k, delay) @ seen
            total = np.exp(-FORGETTING * block) * total + seen @ (inv(w) @ nearest(y)).conj().T
            updates.append((k + block, w @ inv(polar(total)[0])))
            out.append(y[:, :block])
        return np.hstack(out)

    return run


def sw_ls(x, w, block, delay, pilots):
    updates, out, rows, trusted_from = [(-np.inf, w)], [], [], 0
    for k in range(0, x.shape[1], block):
        times = np.arange(k, min(k + block + 18, x.shape[1]))
        y, known = in_force(updates, k, delay) @ x[:, times], times % FRAME < PILOTS
        d = nearest(y)
        d[:, known] = pilots[:, times[known] % FRAME]
        if (abs(y - d)[:, known] ** 2).sum() > 2 * known.sum() / 8 + 1.25:
            rows, trusted_from = [] if k >= trusted_from else rows, k + block + delay
        used = known | (k >= trusted_from)
        if used.any():  # weighted least squares, with a row for each symbol so far
            rows = [row * np.exp(-FORGETTING * block / 2) for row in rows]
            rows += list(np.r_[d, x[:, times]].T[used])
            fit, _, rank, _ = np.linalg.lstsq(*np.hsplit(np.array(rows), 2))
            if rank == 2:
                updates.append((k + block, inv(fit.T)))
            else:
                rows = []
        out.append(y[:, :block])
    return np.hstack(out)


def hybrid(inner):
    def run(x, w, block, delay, pilots):
        out = []
        for k in range(0, x.shape[1], FRAME):
            head, payload = np.hsplit(x[:, k : k + FRAME], [PILOTS])
            w = inv(head @ pilots.conj().T / PILOTS)
            out += [w @ head, inner(payload, w, block, delay)]
        return np.hstack(out)

    return run


# Each with its steps, and the symbols by which its window looks ahead of its block.
PLAIN, LOOPS = {"step_size": STEP}, {"step_size": STEP, "phase_step_size": PHASE_STEP}
SUMS = {"step_size": FORGETTING}
SCALAR = {
    "ddlms": (ddlms, PLAIN, 0),
    "mcma": (mcma, PLAIN, 0),
    "dd_czegledi": (czegledi, PLAIN, 0),
    "cma": (modulus([1.32]), LOOPS, 0),
    "rde": (modulus([0.2, 1, 1.8]), LOOPS, 0),
    "ls_ddlms": (hybrid(ddlms), PLAIN, 0),
    "ls_dd_czegledi": (hybrid(czegledi), PLAIN, 0),
    "sw_kabsch": (kabsch(18), SUMS, 18),
    "dd_kabsch": (kabsch(0), SUMS, 0),
    "ls_sw_kabsch": (hybrid(kabsch(18, PILOTS)), SUMS, 18),
    "sw_ls": (sw_ls, SUMS, 18),
}
QUICK_KERNELS = ("ddlms", "ls_ddlms", "dd_kabsch")  # the others take seconds to compile
CASES = [
    pytest.param(name, engine, marks=[pytest.mark.slow] * is_slow)
    for name in SCALAR
    for engine in ENGINES
    for is_slow in [engine == "fused" and name not in QUICK_KERNELS]
]


def small_signal(name):
    options = {"snr_db": 21, "trajectories": 3, "symbols": SYMBOLS, "frame": FRAME}
    return signal_for(name, Channel(1e-5, 0.2), **options)


def equalized(signal, name, engine, initial=None, **options):
    options |= SCALAR[name][1] | {"frame": FRAME, "engine": engine}
    initial = signal.channel[:, 0] if initial is None else initial
    return track_signal(signal, name, initial=initial, **options).equalized.numpy()


def scalar(signal, name, initial, block, delay):
    pilots = None if signal.pilots is None else signal.pilots.numpy()
    pairs = zip(signal.received.numpy().astype(complex), initial.numpy(), strict=True)
    return np.array([SCALAR[name][0](x, inv(h), block, delay, pilots) for x, h in pairs])


@pytest.mark.parametrize(("name", "engine"), CASES)
@pytest.mark.parametrize("delay", [0, 20, 32])
def test_it_equals_the_scalar_form(name, engine, delay):
    signal = small_signal(name)
    found = equalized(signal, name, engine, block=16, delay=delay)
    assert abs(found - scalar(signal, name, signal.channel[:, 0], 16, delay)).max() < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("delay", [1, 7, 8, 130])
def test_a_delay_needs_no_block(engine, delay):
    signal = small_signal("ddlms")
    wanted = scalar(signal, "ddlms", signal.channel[:, 0], 1, delay)
    assert abs(equalized(signal, "ddlms", engine, delay=delay) - wanted).max() < 1e-4


@pytest.mark.parametrize("engine", ["torch", pytest.param("fused", marks=pytest.mark.slow)])
@pytest.mark.parametrize("delay", [0, 32])
def test_sw_ls_finds_lock_again_from_its_pilots(engine, delay):
    signal = small_signal("sw_ls")
    signal.received[..., 70:] *= 1j
    wrong = signal.channel[:, 0].flip(-1)
    found = equalized(signal, "sw_ls", engine, wrong, block=16, delay=delay)
    assert abs(found - scalar(signal, "sw_ls", wrong, 16, delay)).max() < 1e-3
    assert agreement(nearest(found[..., 160:200]), signal.sent[..., 160:200]) > 0.95


@pytest.mark.parametrize(("name", "engine"), CASES)
@pytest.mark.parametrize(("delay", "blocks"), [(0, 1), (20, 3), (32, 3)])
def test_a_symbol_reaches_the_weights_exactly_when_it_may(name, engine, delay, blocks):
    signal, ahead = small_signal(name), SCALAR[name][2]
    before = equalized(signal, name, engine, block=16, delay=delay)
    # The block from 48 is the first whose window holds this symbol, in a payload from 16 too.
    touched = 48 + 15 + ahead
    signal.received[..., touched] += 0.2
    moved = (equalized(signal, name, engine, block=16, delay=delay) != before).any((0, 1))
    others = [k for k in np.flatnonzero(moved) if k != touched]
    assert others[0] == 48 + 16 * blocks


@pytest.mark.parametrize("name", ["ddlms", pytest.param("sw_ls", marks=pytest.mark.slow)])
def test_the_queue_outlasts_the_edges_of_scored_blocks_and_chunks(name):
    tracker = tracker_class(name)(block=24, delay=72)
    case = SMALL_CASE._replace(trajectories=19, symbols=2100)
    compare_tracker(choose_engine("fused", CPU).first, tracker, case)
    torchpol.check_tracker(tracker)


def test_one_kernel_serves_every_block_and_delay():
    def digest(block, delay):
        tracker = tracker_class("ls_ddlms")(block, delay)
        geometry = geometry_of(tracker, form := Link().format_for(tracker))
        tracer = TrackerTracer(tracker, form, geometry, False, 8)
        return tracer.trace(range(0, 4064, 1016), 1016).kernel.digest

    assert digest(32, 32) == digest(32, 900)


@pytest.mark.parametrize(("share", "is_stable"), [(0.7, True), (1.3, False)])
def test_delayed_lms_is_stable_up_to_the_limit_of_theory(share, is_stable):
    """The error obeys v[n+1] = v[n] - μ·B·v[n-q], which decays for μ·B < 2·sin(π/(4q+2))."""
    block, lag = 32, 4
    step = share * 2 * np.sin(np.pi / (4 * lag + 2)) / block
    signal = signal_for("ddlms", Channel(), snr_db=40, trajectories=4, symbols=6400)
    options = {"block": block, "delay": block * lag, "initial": signal.channel[:, 0]}
    result = track_signal(signal, "ddlms", step_size=step, engine="torch", **options)
    error = (result.equalized - signal.sent)[..., -500:].abs().square().mean()
    assert (error < 1e-3) == is_stable
    assert tracker_class("ddlms")(block, block * lag).step_range[1] > step


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sw_ls", "ls_ddlms", "ls_dd_czegledi", "ls_sw_kabsch"])
def test_the_default_steps_hold_lock_and_delay_costs_errors(name):
    receivers = [receiver(name, 18, block=64, delay=delay) for delay in (0, 256)]
    # The training hides the first block and delay, which pass before sw_ls has any estimate.
    sers = sers_of(Channel(1e-6), receivers, 32, 50800, training=1016)
    prompt, late = (each.mean() for each in sers)
    assert 1.5 * prompt < late < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sw_kabsch", "dd_czegledi", "ddlms"])
def test_blind_trackers_find_lock_though_a_block_averages_the_noise(name):
    record = Record(Link(Channel(1e-7)), 12000, 10000)
    (counts,) = counts_of(record, [receiver(name, 18, block=32, delay=32)], 64)
    assert counts[..., ERRORS].max() < 100


@pytest.mark.parametrize("name", SCALAR)
def test_defaults_stay_out_of_a_stored_definition(name):
    assert not {"block", "delay"} & describe(name, name, {"delay": 0}).options.keys()
    spec = describe(name, name, {"block": 32, "delay": 64})
    tracker = instantiate(spec)
    assert (tracker.stride, tracker.lag, spec.searched[0]) == (32, 2, "step_size")
    assert tracker.step_range[0] < spec.steps[0] < tracker.step_range[1]


@pytest.mark.parametrize("name", [name for name in CATALOG if not takes(name, "delay")])
def test_the_others_say_why_they_refuse(name):
    with pytest.raises(InputError, match=f"{name} cannot be pipelined: "):
        describe(name, name, {"delay": 32})


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ddlms", {"delay": -1}, "delay must be a whole number"),
        ("mcma", {"block": 2.5}, "block must be a whole number"),
        ("cma", {"delay": 5000}, "a block of at least 3"),
        ("sw_ls", {"block": 32, "stride": 6}, "block is its stride"),
        ("sw_kabsch", {"block": 32, "window": 24}, "block must be .* cannot exceed the window"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        describe(name, name, options)


@pytest.mark.parametrize("name", ["sw_ls", "sw_kabsch"])
def test_running_sums_get_over_a_missing_sample(name):
    signal = small_signal(name)
    signal.received[..., 40] = torch.nan
    found = equalized(signal, name, "torch", block=16, delay=16)
    wanted = scalar(small_signal(name), name, signal.channel[:, 0], 16, 16)
    assert abs(found - wanted)[..., 220:].max() < 0.02
