"""The 15-tap `fir_ddlms` against Numba and OptiCommPy, on one core. It needs the benchmark extra.

With a file's name, it stores OptiCommPy's output on a short record there instead, for the tests.
"""

import sys
from contextlib import closing
from functools import partial

import numpy as np
import torch

import torchpol
from common import engine_on, fastest, machine
from fir_baselines import TAPS, opticommpy_fir, scalar_fir, vector_fir
from ratios import equal_share, report
from torchpol.core.constellation import Constellation
from torchpol.engines.base import Demand
from torchpol.engines.batch import Receiver, Variant
from torchpol.engines.blocks import Record
from torchpol.engines.signals import task_on
from torchpol.link.spec import Link
from torchpol.montecarlo.pool import Pool
from torchpol.trackers.fir import FirDdlms
from torchpol.trackers.steps import Steps

CHANNEL = torchpol.Channel(1e-7, 0.1, mean_dgd=0.1)
SNR_DB, SYMBOLS, LONG_RECORD, STORED_SYMBOLS = 22, 4064, 2**16, 400
STEP, PHASE_STEP, EXTRA_STEPS = 0.004, 0.03, 8
EACH_SYMBOL = {"domain": "time", "blockSize": 1}
BLOCK_MODES = [
    *({"domain": "time", "blockSize": 4**power} for power in range(2, 7)),
    *({"domain": "freq", "Nfft": 2 * 4**power} for power in range(3, 7)),
]


def open_record(symbols: int) -> np.ndarray:
    """`(samples, 2)`, turned so that a filter which starts from the identity finds lock."""
    signal = torchpol.simulate(CHANNEL, snr_db=SNR_DB, symbols=symbols, blind=True)
    return np.ascontiguousarray((signal.channel[0, 0].inverse() @ signal.received[0]).numpy().T)


def agreement_with(columns: np.ndarray) -> str:
    """Its first two decisions stand in for pilots, so that both are plain DD-LMS."""
    decide = Constellation("16qam").decide
    theirs = decide(torch.from_numpy(opticommpy_fir(columns, STEP, **EACH_SYMBOL)))
    plain = {"pilots": theirs[:, :2], "frame": theirs.shape[1], "phase_step_size": 0}
    ours = torchpol.track(columns.T, "fir_ddlms", samples_per_symbol=2, step_size=STEP, **plain)
    return equal_share(ours.decisions, theirs)


def main() -> None:
    print(f"{machine()}. Speeds are million symbols a second.\n")
    print("| work | speed | against | speed | ratio | equal decisions |\n|---|---|---|---|---|---|")
    engine, tracker, link = engine_on("fused"), FirDdlms(TAPS), Link(CHANNEL, training=0)
    signal = torchpol.simulate(
        CHANNEL, snr_db=SNR_DB, trajectories=engine.first.width, symbols=SYMBOLS, training=0
    )
    task = task_on(signal, tracker, link.format())._replace(steps=Steps(STEP, 0, PHASE_STEP))
    prepared = engine.prepare(tracker, Demand.of(task))
    done = len(task.received) * SYMBOLS

    padded = np.pad(signal.received.numpy(), ((0, 0), (0, 0), (TAPS // 2, TAPS // 2)))
    woven = padded.transpose(0, 2, 1).reshape(len(padded), -1)
    steps = np.float32(STEP), np.float32(PHASE_STEP)
    rest = (task.initial.inverse().numpy(), signal.pilots.numpy(), link.frame, *steps)
    loops = {
        "a scalar Numba loop": partial(scalar_fir, padded, *rest),
        "Numba, with SIMD along the taps": partial(
            vector_fir, woven.real.copy(), woven.imag.copy(), *rest
        ),
    }
    decisions = prepared.track(task).decisions
    others = [
        (against, loop, done, equal_share(decisions, torch.from_numpy(loop()[1])))
        for against, loop in loops.items()
    ]
    columns = open_record(LONG_RECORD)
    each_symbol = partial(opticommpy_fir, columns, STEP, **EACH_SYMBOL)
    others.append(("OptiCommPy, each symbol", each_symbol, LONG_RECORD, agreement_with(columns)))
    # Long blocks are stable only with a small step, and so do not give the same decisions.
    blocks = [partial(opticommpy_fir, columns, 1e-5, **mode) for mode in BLOCK_MODES]
    best = blocks[np.argmin(fastest(*blocks))]
    mode = ", ".join(f"{name}={value}" for name, value in best.keywords.items())
    others.append((f"OptiCommPy's fastest mode, `{mode}`", best, LONG_RECORD, ""))

    with closing(Pool(engine)) as pool:
        record, variant = Record(link, 8 * SYMBOLS), Variant(SNR_DB, task.steps)
        sweeps = (
            partial(
                pool.gather, record, [Receiver(tracker, (variant,) * count)], engine.first.width
            )
            for count in (1, 1 + EXTRA_STEPS)
        )
        one, more, *theirs = fastest(*sweeps, *(work for _, work, _, _ in others), rounds=50)
    # What each further step adds to a sweep: the tracker and its counting, but not the link.
    speed = EXTRA_STEPS * engine.first.width * record.symbols / (more - one)
    for (against, _, symbols, note), seconds in zip(others, theirs, strict=True):
        report(f"`fir_ddlms`, {TAPS} taps, in a sweep", against, speed, symbols / seconds, note)


def store(file: str) -> None:
    columns = open_record(STORED_SYMBOLS)
    equalized = opticommpy_fir(columns, STEP, **EACH_SYMBOL)
    np.savez(file, received=columns.T, equalized=equalized, step_size=STEP)


if __name__ == "__main__":
    store(sys.argv[1]) if sys.argv[1:] else main()
