"""The fused engine against other ways to do the same work. It needs the benchmark extra."""

from contextlib import closing

import numpy as np
import torch
from optic.dsp.equalization import mimoAdaptEqualizer
from optic.utils import parameters
from torchpol.fused.source import FusedSource

import torchpol
from common import LINK, SNR_DB, engine_on, fastest, machine
from torchpol.core.constellation import Constellation
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.fields import ERRORS
from torchpol.engines.timing import tracker_speed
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


def kernel_speed(name: str) -> float:
    return tracker_speed(tracker_class(name)(), LINK, engine_on("fused"), budget=1)


def against_torch(name: str, form: str) -> None:
    is_blind = name == "sw_kabsch"
    channel = torchpol.Channel(1e-5, 0 if is_blind else 0.7)
    signal = torchpol.simulate(
        channel, snr_db=SNR_DB, trajectories=BATCH, symbols=SYMBOLS, blind=is_blind
    )

    def run(engine: str) -> torch.Tensor:
        options = {"pilots": signal.pilots, "initial": signal.channel[:, 0], "engine": engine}
        return torchpol.track(signal.received, name, **options).decisions

    note = equal_share(run("fused"), run("torch"))
    seconds = fastest(*[lambda: run("fused")] * 4, lambda: run("torch"), rounds=3)
    fused, plain = BATCH * SYMBOLS / min(seconds[:-1]), BATCH * SYMBOLS / seconds[-1]
    report(f"{name}, kernel", form, kernel_speed(name), plain)
    report(f"{name}, through `track`", form, fused, plain, note)


def against_opticommpy() -> None:
    signal = torchpol.simulate(
        torchpol.Channel(1e-7), snr_db=SNR_DB, symbols=BATCH * 1000, blind=True
    )
    record = signal.channel[0, 0].inverse() @ signal.received[0]
    settings = parameters()
    settings.nTaps, settings.SpS, settings.domain, settings.blockSize = 1, 1, "time", 1
    settings.alg, settings.mu, settings.M, settings.prgsBar = ["dd-lms"], [STEP], 16, False
    settings.L, columns = [record.shape[1]], np.ascontiguousarray(record.numpy().T)
    batch = record[:, :SYMBOLS].expand(BATCH, -1, -1).contiguous()

    def theirs() -> np.ndarray:
        return mimoAdaptEqualizer(columns, settings)

    def ours(received: torch.Tensor) -> torch.Tensor:
        return torchpol.track(received, "ddlms", step_size=STEP).decisions

    note = equal_share(ours(record), Constellation("16qam").decide(torch.from_numpy(theirs().T)))
    single, batched, other = fastest(lambda: ours(record), lambda: ours(batch), theirs, rounds=4)
    other_speed = record.shape[1] / other
    report("ddlms, kernel", "OptiCommPy", kernel_speed("ddlms"), other_speed)
    report("ddlms, through `track`", "OptiCommPy", BATCH * SYMBOLS / batched, other_speed)
    report("ddlms, one long record", "OptiCommPy", record.shape[1] / single, other_speed, note)


def against_randn() -> None:
    backend = engine_on("fused").backend
    source = FusedSource(backend, LINK, [], range(backend.width), [], 1024)
    times, shape = iter(range(1024, 10**9, 1024)), (1024, 60, backend.width)
    fused, plain = fastest(
        lambda: source.advance(next(times)), lambda: torch.randn(shape), rounds=500
    )
    symbols = 1024 * backend.width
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
    against_torch("sw_kabsch", "`torch.linalg.svd`")
    against_torch("sw_ls", "`torch.linalg.solve`")
    against_opticommpy()
    against_randn()
    whole_point()
    two_cores()
