"""Where a point's time goes on one core, and how near each kernel is to the core's peak."""

from typing import NamedTuple

import torch
from torchpol.engines.fused_batch import FusedReceiver
from torchpol.fused.algebra import load_complex, store_complex
from torchpol.fused.lanes import fma, shared, strip
from torchpol.fused.source import FusedSource
from torchpol.results.operations import operations_per_symbol

from common import CPU, LINK, SNR_DB, engine_on, machine
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.timing import best_seconds, tracker_speed
from torchpol.trackers.catalog import CATALOG
from torchpol.trackers.instances import describe, instantiate
from torchpol.trackers.steps import Steps

SYMBOLS = 4064
# Per segment: J·H 56, Γ 4, the step's terms 12 and its product 28. Per pair of normals: 40.
CHANNEL_OPERATIONS = 20 * (56 + 4 + 12 + 28) + 30 * 40
engine = engine_on("fused")
backend = engine.backend


class PeakJob(NamedTuple):
    values: torch.Tensor


@shared
def twelve_chains(lane, row, job, start, stop):
    values = strip(lane, job.values, row)
    gain, offset = values[0, 12], load_complex(values, 0, 13)
    a, b, c = load_complex(values, 0, 0), load_complex(values, 0, 2), load_complex(values, 0, 4)
    d, e, f = load_complex(values, 0, 6), load_complex(values, 0, 8), load_complex(values, 0, 10)
    for _ in range(start, stop):
        a, b, c = fma(a, gain, offset), fma(b, gain, offset), fma(c, gain, offset)
        d, e, f = fma(d, gain, offset), fma(e, gain, offset), fma(f, gain, offset)
    store_complex(values, 0, 0, a + b + c + d + e + f)


def peak_operations_per_ns() -> float:
    launch = backend.bind(twelve_chains, PeakJob(backend.buffer(1, 1, 15).fill_(0.5)), 1)
    return 24 * backend.width * 1e6 / (1e9 * best_seconds(lambda: launch(0, 10**6), CPU, 1))


def nanoseconds(work) -> float:
    return 1e9 * best_seconds(work, CPU, 1) / (SYMBOLS * backend.width)


def link_nanoseconds(kinds: list[bool]) -> float:
    source = FusedSource(backend, LINK, [SNR_DB], range(backend.width), kinds, SYMBOLS)
    times = iter(range(SYMBOLS, 10**9, SYMBOLS))
    return nanoseconds(lambda: source.advance(next(times)))


def counting_nanoseconds(name: str, alone: float) -> float:
    spec = describe(name, name, {})
    source = FusedSource(backend, LINK, [SNR_DB], range(backend.width), [spec.pilot_aided], SYMBOLS)
    source.advance(SYMBOLS)
    receiver = Receiver(instantiate(spec), (Variant(SNR_DB, Steps(*spec.steps)),))
    kernel = FusedReceiver(backend, Record(LINK, SYMBOLS, 0), receiver, [SNR_DB], source).kernel
    return nanoseconds(lambda: kernel.run(0, kernel.job.blocks.total)) - alone


if __name__ == "__main__":
    peak = peak_operations_per_ns()
    print(f"{machine()}. The core's FMA peak is {peak:.0f} GFLOP/s.\n")
    print("| work | ns per symbol | operations | share of peak |\n|---|---|---|---|")

    def line(work: str, time: float, operations: float | None = None) -> None:
        rest = f"{operations:.0f} | {operations / time / peak:.0%}" if operations else "|"
        print(f"| {work} | {time:.1f} | {rest} |", flush=True)

    channel, times = link_nanoseconds([]), {}
    line("the 20-segment channel", channel, CHANNEL_OPERATIONS)
    line("payload and noise", link_nanoseconds([True]) - channel)
    specs = [describe(name, name, {}) for name in CATALOG]
    for spec in [*specs, describe("smoother look_ahead=24", "smoother", {"look_ahead": 24})]:
        times[spec.label] = 1e9 / tracker_speed(instantiate(spec), LINK, engine, 1)
        line(f"`{spec.label}`", times[spec.label], operations_per_symbol(spec))
    for kind, name in (("pilot-aided", "known_zf"), ("blind", "known_diff")):
        line(f"counting, per {kind} tracker", counting_nanoseconds(name, times[name]))
