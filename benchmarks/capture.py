"""The chain for raw captures: `python benchmarks/capture.py accuracy|drift|speed|length`.

speed needs the benchmark extra. All captures come from the tests' simulator.
"""

import csv
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np

import torchpol
from captures import Setup, capture, drawn, measured_snr_db
from common import fastest, machine

ORDINARY = Setup(
    symbols=10**6, samples=2, offset=0.02, clock_ppm=20, dispersion=1360, dgd=0.2, drift=1e-9,
    linewidth=2e-6, oscillator=1e-6,
)  # fmt: skip
# A child reports its own peak: the system's count would begin with its parent's.
TRACK = """
import sys, time
from torchpol.cli.main import main
status = main(sys.argv[1:])
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.process_time(), peak.split()[1])
sys.exit(status)
"""


def accuracy() -> None:
    losses, excesses, false_locks = [], [], 0
    for seed in range(100):
        setup = drawn(seed)
        samples, pattern = capture(setup)
        result = torchpol.receive(samples)
        loss = setup.snr_db - measured_snr_db(result.equalized, pattern)
        false_locks += result.locked and (
            loss > 3 or result.found["modulation"] != setup.modulation
        )
        losses.append(loss if result.locked else np.inf)
        excesses.append(max(result.snr_db - setup.snr_db, -loss))
        if losses[-1] > 0.7:
            print(f"{loss:.2f} dB lost, locked={result.locked}: {setup}")
    print(f"{np.sum(np.array(losses) <= 0.7)} of 100 lock within 0.7 dB; {false_locks} false locks")
    print(f"loss: median {np.median(losses):.2f} dB, worst {max(losses):.2f} dB")
    print(f"SNR over the truth: at most {np.nanmax(excesses):+.2f} dB")


def _tracked(**arrays: np.ndarray) -> tuple[list[dict[str, str]], float, float]:
    """The command's rows, its CPU seconds, and its peak GiB beyond the file."""
    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder, "capture.npz"), Path(folder, "out")
        np.savez(file, **arrays)
        command = [sys.executable, "-c", TRACK, "track", str(file), "--out", str(out)]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        seconds, kibibytes = map(float, done.stdout.split()[-2:])
        rows = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
        return rows, seconds, (1024 * kibibytes - file.stat().st_size) / 2**30


def drift() -> None:
    bers: dict[str, list[float]] = {}
    for seed in range(8):
        setup = replace(ORDINARY, seed=seed, symbols=100_000, samples=2.5, dgd=0.3, drift=2e-5)
        samples, pattern = capture(setup)
        for row in _tracked(rx=samples, tx=pattern)[0]:
            bers.setdefault(row["tracker"], []).append(float(row["ber"]))
    for name, own in bers.items():
        print(f"{name}: BER {np.mean(own):.1e} in the mean of {len(own)}, at worst {max(own):.1e}")


def opticommpy(samples: np.ndarray, setup: Setup, domain: str) -> np.ndarray:
    """Told the rates, offset, pulse, dispersion and format, and with no I/Q correction."""
    from optic.dsp import carrierRecovery, clockRecovery, core, equalization
    from optic.utils import parameters

    def given(**values: object) -> parameters:
        result = parameters()
        vars(result).update(values)
        return result

    times = np.arange(samples.shape[1]) / setup.samples
    x = (samples * np.exp(-2j * np.pi * setup.offset * times)).T.astype(np.complex64)
    x = core.firFilter(core.pulseShape(given(SpS=2, nFilterTaps=129, rollOff=setup.rolloff)), x)
    # It takes the other sign for Q, and so for the dispersion.
    link = given(L=setup.dispersion / 17, D=-17, Fs=setup.sample_rate, Rs=setup.symbol_rate)
    x = core.pnorm(equalization.edc(x, link))
    x = core.pnorm(clockRecovery.gardnerClockRecovery(x, given(kp=3e-4, ki=1e-7)))
    stages = {"alg": ["cma", "rde"], "mu": [2e-3, 3e-4], "L": [20_000, len(x) // 2 - 20_100]}
    x = equalization.mimoAdaptEqualizer(
        x, given(nTaps=21, M=16, prgsBar=False, domain=domain, **stages)
    )
    return carrierRecovery.cpr(x, given(M=16, B=32, N=65, Ts=1 / setup.symbol_rate)).T


def speed() -> None:
    samples, pattern = capture(ORDINARY)
    chains = {
        "torchpol": lambda part: torchpol.receive(part).equalized,
        "OptiCommPy, time domain": lambda part: opticommpy(part, ORDINARY, "time"),
        "OptiCommPy, frequency domain": lambda part: opticommpy(part, ORDINARY, "freq"),
    }
    snrs = [
        measured_snr_db(each(samples[:, :120_000])[:, :-500], pattern, 30_000)
        for each in chains.values()
    ]
    seconds = fastest(*(lambda each=each: each(samples) for each in chains.values()), rounds=2)
    for name, snr, own in zip(chains, snrs, seconds, strict=True):
        print(f"{name}: {own:.2f} s, {own / seconds[0]:.1f} times torchpol's; {snr:.2f} dB")


def length() -> None:
    for symbols in (10**6, 10**7):
        samples, pattern = capture(replace(ORDINARY, symbols=symbols))
        print(f"{symbols:,} symbols")
        for name, arrays in (
            ("blind", {}),
            ("with the sent symbols", {"tx": pattern.astype(np.complex64)}),
        ):
            rows, seconds, memory = _tracked(rx=samples, **arrays)
            snrs = ", ".join(f"{row['tracker']} {float(row['snr_db']):.2f} dB" for row in rows)
            print(f"  {name}: {seconds:.1f} CPU s, {memory:.2f} GiB beyond the file; {snrs}")


if __name__ == "__main__":
    print(machine())
    {each.__name__: each for each in (accuracy, drift, speed, length)}[sys.argv[1]]()
