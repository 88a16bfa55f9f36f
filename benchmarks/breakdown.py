"""Where a point's time goes on one core, and how near each kernel is to the core's peak."""

from common import CPU, LINK, SNR_DB, engine_on, machine
from torchpol.compiler.backend import Launch
from torchpol.compiler.kernel import Kernel, Variable
from torchpol.engines.base import Demand
from torchpol.engines.blocks import Record
from torchpol.engines.fused.operations import count_operations
from torchpol.engines.timing import best_seconds, tracker_speed
from torchpol.link.spec import needs_waveform
from torchpol.trackers.catalog import CATALOG, tracker_class
from torchpol.trackers.steps import Steps

SYMBOLS = 4064
ROUNDS, SECONDS = 30, 0.03  # short turns, so that each work meets a quiet spell of the machine
# Per pair of segments: its matrix 44, times H 56. Per step: its terms 12 and its product 28.
# Per pair of normals: 40.
CHANNEL_OPERATIONS = 10 * (44 + 56) + 20 * (12 + 28) + 30 * 40
engine = engine_on("fused")
backend = engine.first.backend


def peak_operations_per_ns() -> float:
    """Twelve chains of fused multiply-adds that do not wait for each other."""
    kernel = Kernel("peak", backend.width)
    with kernel.building():
        memory = kernel.strip("values", 14)
        gain, offset, *first = memory.load(0)
        chains = Variable(kernel, first)
        for _ in kernel.loop(kernel.start, kernel.stop):
            chains.set([each * gain + offset for each in chains.get()])
        memory.store(0, chains.get(), 2)
    bound = backend.bind(kernel, {"values": backend.buffer(1, 1, 14).fill_(0.5)}, 1)
    seconds = best_seconds(lambda: backend.run([Launch(bound, 0, 10**6)], 1), CPU, SECONDS)
    return 24 * backend.width * 1e6 / (1e9 * seconds)


def nanoseconds(work) -> float:
    return 1e9 * best_seconds(work, CPU, SECONDS) / (SYMBOLS * backend.width)


def open_source(formats):
    return engine.first.open_source(LINK, [SNR_DB], range(backend.width), formats, SYMBOLS)


def link_nanoseconds(formats) -> float:
    source, times = open_source(formats), iter(range(SYMBOLS, 10**9, SYMBOLS))
    return nanoseconds(lambda: source.advance(next(times)))


def counting_nanoseconds(name: str) -> float:
    tracker, record = tracker_class(name)(), Record(LINK, 10**9, 0)
    demand = Demand(LINK.format_for(tracker), 2**17)
    source, times = open_source([demand.format]), iter(range(SYMBOLS, 10**9, SYMBOLS))
    source.advance(SYMBOLS)
    prepared = engine.prepare(tracker, demand)
    prepared.kernels = prepared.kernels._replace(end=record.symbols, short={})
    counter = prepared.counter(source, record, [(0, Steps())], backend.width)
    return nanoseconds(lambda: counter.advance(next(times)))


def one_round(trackers) -> dict[str, float]:
    return {
        "operation": 1 / peak_operations_per_ns(),
        "channel": link_nanoseconds([]),
        "link": link_nanoseconds([LINK.format()]),
        **{name: 1e9 / tracker_speed(t, LINK, engine, SECONDS) for name, t in trackers.items()},
        **{f"counted {name}": counting_nanoseconds(name) for name in ("known_zf", "known_diff")},
    }


if __name__ == "__main__":
    trackers = {name: tracker_class(name)() for name in CATALOG}
    trackers = {name: each for name, each in trackers.items() if not needs_waveform(each)}
    trackers["smoother look_ahead=24"] = tracker_class("smoother")(24)
    rounds = [one_round(trackers) for _ in range(ROUNDS)]
    times = {name: min(each[name] for each in rounds) for name in rounds[0]}
    peak = 1 / times["operation"]
    print(f"{machine()}. The core's FMA peak is {peak:.0f} GFLOP/s.\n")
    print("| work | ns per symbol | operations | share of peak |\n|---|---|---|---|")

    def line(work: str, time: float, operations: float | None = None) -> None:
        rest = f"{operations:.0f} | {operations / time / peak:.0%}" if operations else "|"
        print(f"| {work} | {time:.1f} | {rest} |")

    line("the 20-segment channel", times["channel"], CHANNEL_OPERATIONS)
    line("payload and noise", times["link"] - times["channel"])
    for name, tracker in trackers.items():
        # A beam's count is for a window that needs every search, which few do here.
        operations = count_operations(tracker, LINK.format_for(tracker))
        line(f"`{name}`", times[name], None if "beam" in name else operations)
    for kind, name in (("pilot-aided", "known_zf"), ("blind", "known_diff")):
        line(f"counting, per {kind} tracker", times[f"counted {name}"] - times[name])
