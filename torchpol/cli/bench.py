"""`python -m torchpol bench`."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

from torchpol.core.errors import check_choice
from torchpol.trackers.catalog import CATALOG, tracker_class


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--trackers", nargs="+", default=list(CATALOG), metavar="NAME")


def _passes(name: str, comparison: Callable[[], None]) -> bool:
    try:
        comparison()
    except Exception as error:  # a compiler or a driver may raise anything
        print(f"{name:16}FAILED  {type(error).__name__}: {error}", flush=True)
        return False
    return True


def run(options: Namespace) -> int:
    """Nothing falls back here: what cannot run fused on the device fails."""
    for name in options.trackers:
        check_choice("tracker", name, CATALOG)

    import torch

    from torchpol.engines.batch import Receiver, Variant
    from torchpol.engines.blocks import Record
    from torchpol.engines.choice import choose_engine
    from torchpol.engines.devices import choose_device
    from torchpol.engines.timing import SNR_DB, tracker_speed
    from torchpol.engines.verification import compare_link, compare_tracker
    from torchpol.link.spec import Channel, Link
    from torchpol.montecarlo.pool import Pool

    device, link = choose_device(options.device), Link(Channel(1e-5, 0.7))
    is_gpu = device.type == "cuda"
    fused = choose_engine("fused", device if is_gpu else options.device)
    print(f"The {fused}{f' ({torch.cuda.get_device_name(device)})' if is_gpu else ''}.")
    print(f"Million symbols a second{'' if is_gpu else ', on one core'}:\n")
    print(f"{'':16}{'check':8}{'fused':>10}{'torch':>10}")
    torch.set_num_threads(1)
    if is_sound := _passes("link", partial(compare_link, fused.first)):
        print(f"{'link':16}ok", flush=True)
    for name in options.trackers:
        tracker = tracker_class(name)()
        if _passes(name, partial(compare_tracker, fused.first, tracker)):
            speeds = [
                tracker_speed(tracker, link, e) for e in (fused, choose_engine("torch", device))
            ]
            print(f"{name:16}{'ok':8}{speeds[0] / 1e6:10.1f}{speeds[1] / 1e6:10.2f}", flush=True)
        else:
            is_sound = False
    if not is_sound:
        return 1
    pool, record = Pool(fused), Record(link, 100_000)
    receivers = [
        Receiver(tracker_class(name)(), (Variant(SNR_DB),)) for name in ("sw_ls", "known_ml")
    ]
    count = 4096 if is_gpu else 64 * fused.threads
    pool.gather(record, receivers, 1)
    started = time.perf_counter()
    pool.gather(record, receivers, count)
    speed = count * record.symbols / (time.perf_counter() - started)
    pool.close()
    print(f"\nThe link, sw_ls, known_ml and counting, on the whole device: {speed / 1e6:.1f}")
    return 0
