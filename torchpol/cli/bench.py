"""`python -m torchpol bench`."""

import time
from argparse import ArgumentParser, Namespace
from functools import partial

from torchpol.core.errors import check_choice
from torchpol.trackers.catalog import CATALOG


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--trackers", nargs="+", default=list(CATALOG), metavar="NAME")


def run(options: Namespace) -> int:
    for name in options.trackers:
        check_choice("tracker", name, CATALOG)

    import torch

    from torchpol.core.errors import is_installed
    from torchpol.engines.batch import Receiver, Variant
    from torchpol.engines.blocks import Record
    from torchpol.engines.choice import Engine, sweep_engine
    from torchpol.engines.timing import SNR_DB, tracker_speed
    from torchpol.engines.verification import compare_link, compare_tracker, passes
    from torchpol.link.spec import Channel, Link
    from torchpol.montecarlo.pool import Pool
    from torchpol.trackers.catalog import tracker_class

    engine, link = sweep_engine("auto", options.device, 2, None), Link(Channel(1e-5, 0.7))
    device, is_gpu = engine.device, engine.device.type == "cuda"
    print(f"The {engine}{f' ({torch.cuda.get_device_name(device)})' if is_gpu else ''}.")
    print(f"Million symbols a second{'' if is_gpu else ', on one core'}:\n")
    print(f"{'':16}{'check':8}{'fused':>10}{'torch':>10}")
    torch.set_num_threads(1)
    is_sound = passes(partial(compare_link, engine), "the link", device)
    print(f"{'link':16}{'ok' if is_sound else 'FAILED'}", flush=True)
    is_sound &= engine.backend is not None or not is_installed("numba_cuda")
    for name in options.trackers:
        tracker = tracker_class(name)()
        agrees = passes(partial(compare_tracker, engine, tracker), name, device)
        is_sound &= agrees
        fused = tracker_speed(tracker, link, engine) if agrees and engine.backend else float("nan")
        plain = tracker_speed(tracker, link, Engine(device))
        verdict = "ok" if agrees else "FAILED"
        print(f"{name:16}{verdict:8}{fused / 1e6:10.1f}{plain / 1e6:10.2f}", flush=True)
    pool, record = Pool(engine), Record(link, 100_000 if engine.backend else 10_160)
    receivers = [
        Receiver(tracker_class(name)(), (Variant(SNR_DB),)) for name in ("sw_ls", "known_ml")
    ]
    count = 4096 if is_gpu else 64 * engine.threads
    pool.gather(Record(link, link.frame), receivers, 1)
    started = time.perf_counter()
    pool.gather(record, receivers, count)
    speed = count * record.symbols / (time.perf_counter() - started)
    pool.close()
    print(f"\nThe link, sw_ls, known_ml and counting, on the whole device: {speed / 1e6:.1f}")
    return 0 if is_sound else 1
