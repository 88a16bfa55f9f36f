"""The fused engine against other ways to do the same work. It needs the benchmark extra."""

from contextlib import closing

import numpy as np
import torch
from optic.dsp.equalization import mimoAdaptEqualizer
from optic.utils import parameters

import torchpol
from baselines import closed_form_kabsch, empty_in_numba, scalar_ddlms, scalar_windows
from common import LINK, SNR_DB, engine_on, fastest, machine
from torchpol.core.constellation import Constellation
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS
from torchpol.montecarlo.pool import Pool
from torchpol.trackers.catalog import tracker_class
from torchpol.trackers.steps import default_steps

BATCH, SYMBOLS, STEP = 1024, 4064, 0.01
PAPERS_TRACKERS = ("sw_ls", "ls_sw_kabsch", "ls_dd_czegledi", "ls_ddlms", "known_ml")


def report(work: str, against: str, speed: float, other_speed: float, note: str = "") -> None:
    speeds = f"{speed / 1e6:.3g} | {against} | {other_speed / 1e6:.3g}"
    ratio = float(f"{speed / other_speed:.3g}")
    print(f"| {work} | {speeds} | {ratio:g}× | {note} |", flush=True)


def equal_share(first: torch.Tensor, second: torch.Tensor) -> str:
    share = float(((first - second).abs() < 1e-3).double().mean())
    if share < 0.999:
        raise SystemExit(f"Only {share:.2%} of the decisions are equal, so the work is not.")
    return f"{share:.4%}"


def through_track(name: str) -> None:
    """Every contender reads the same batch, and fills new tensors of symbols and decisions."""
    is_blind = name != "sw_ls"
    channel = torchpol.Channel(1e-6, 0 if is_blind else 0.7)
    signal = torchpol.simulate(
        channel, snr_db=SNR_DB, trajectories=BATCH, symbols=SYMBOLS, blind=is_blind
    )
    x, first = signal.received, signal.channel[:, 0].contiguous()
    pilots = np.empty((2, 0), np.complex64) if is_blind else signal.pilots.numpy()
    options = {"pilots": signal.pilots, "initial": first}
    options |= {"step_size": STEP} if name == "ddlms" else {}

    def ours(engine: str) -> torch.Tensor:
        return torchpol.track(x, name, engine=engine, **options).decisions

    def scalar(empty_like) -> torch.Tensor:
        loop = scalar_ddlms if name == "ddlms" else scalar_windows
        settings = [np.float32(STEP)] if name == "ddlms" else [pilots, LINK.frame]
        outputs = empty_like(x.numpy()), empty_like(x.numpy())
        return torch.from_numpy(loop(x.numpy(), first.numpy(), *settings, *outputs)[1])

    others = {
        "a scalar Numba loop": lambda: scalar(empty_in_numba),
        "the same, into NumPy's arrays": lambda: scalar(np.empty_like),
    }
    if name == "sw_kabsch":
        others["closed forms on torch"] = lambda: closed_form_kabsch(x, first)[1]
    others["`engine=torch`"] = lambda: ours("torch")
    for against, other in others.items():
        note = equal_share(ours("fused"), other())
        *fused, plain = fastest(
            *[lambda: ours("fused")] * 3, other, rounds=5 if "Num" in against else 2
        )
        report(f"`{name}`", against, BATCH * SYMBOLS / min(fused), BATCH * SYMBOLS / plain, note)


def against_opticommpy() -> None:
    signal = torchpol.simulate(
        torchpol.Channel(1e-7), snr_db=SNR_DB, symbols=BATCH * 1000, blind=True
    )
    record = signal.channel[0, 0].inverse() @ signal.received[0]
    settings = parameters()
    settings.nTaps, settings.SpS, settings.domain, settings.blockSize = 1, 1, "time", 1
    settings.alg, settings.mu, settings.M, settings.prgsBar = ["dd-lms"], [STEP], 16, False
    settings.L, columns = [record.shape[1]], np.ascontiguousarray(record.numpy().T)

    def theirs() -> np.ndarray:
        return mimoAdaptEqualizer(columns, settings)

    def ours(received: torch.Tensor) -> torch.Tensor:
        return torchpol.track(received, "ddlms", step_size=STEP).decisions

    note = equal_share(ours(record), Constellation("16qam").decide(torch.from_numpy(theirs().T)))
    single, other = fastest(lambda: ours(record), theirs, rounds=3)
    symbols = record.shape[1]
    report("`ddlms`, one long record", "OptiCommPy", symbols / single, symbols / other, note)


def against_randn() -> None:
    engine = engine_on("fused").first
    source = engine.open_source(LINK, [], range(engine.width), [], 1024)
    times, shape = iter(range(1024, 10**9, 1024)), (1024, 60, engine.width)
    fused, plain = fastest(
        lambda: source.advance(next(times)), lambda: torch.randn(shape), rounds=500
    )
    symbols = 1024 * engine.width
    report(
        "the 20-segment channel", "`torch.randn` of its normals", symbols / fused, symbols / plain
    )


def whole_point() -> None:
    trackers = [tracker_class(name)() for name in PAPERS_TRACKERS]
    receivers = [Receiver(each, (Variant(SNR_DB, default_steps(each)),)) for each in trackers]
    record, errors = Record(LINK, 10160), {}

    def run(engine: str) -> None:
        with closing(Pool(engine_on(engine))) as pool:
            errors[engine] = sum(c[..., ERRORS].sum() for c in pool.gather(record, receivers, 256))

    fused, plain = fastest(lambda: run("fused"), lambda: run("torch"), rounds=2)
    note = f"{errors['fused']} errors against {errors['torch']}"
    report(
        "a point, with the paper's trackers",
        "`engine=torch`",
        256 * 10160 / fused,
        256 * 10160 / plain,
        note,
    )


def two_cores() -> None:
    receivers = [
        Receiver(tracker_class(name)(), (Variant(SNR_DB),))
        for name in ("sw_ls", "smoother", "known_ml")
    ]

    def run(threads: int) -> None:
        with closing(Pool(engine_on("fused", threads))) as pool:
            pool.gather(Record(LINK, 100_000), receivers, 256)

    two, one = fastest(lambda: run(2), lambda: run(1))
    report("a point on two cores", "one core", 256e5 / two, 256e5 / one)


if __name__ == "__main__":
    print(f"{machine()}. Speeds are million symbols a second.\n")
    print("| work | speed | against | speed | ratio | equal decisions |\n|---|---|---|---|---|---|")
    engine_on("fused")
    for tracker in ("sw_kabsch", "sw_ls", "ddlms"):
        through_track(tracker)
    against_opticommpy()
    against_randn()
    whole_point()
    two_cores()
