"""Raw oscilloscope captures, simulated in NumPy. It shares no code with the product."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, special

LIGHT, WAVELENGTH = 299_792_458.0, 1550e-9
FORMATS = {"qpsk": 2, "16qam": 4, "32qam": 6, "64qam": 8}
# Where the BER is about 1e-2.
LOWEST_SNR_DB = {"qpsk": 8, "16qam": 14, "32qam": 17, "64qam": 20}
PAULI = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


@dataclass(frozen=True)
class Setup:
    """Times are in symbols and frequencies in symbol rates, unless a unit is named."""

    seed: int = 0
    symbols: int = 20_000
    modulation: str = "16qam"
    snr_db: float = 20  # Es/N0
    symbol_rate: float = 32e9
    samples: float = 2.5  # a symbol, by the nominal clocks
    rolloff: float = 0.1
    offset: float = 0
    clock_ppm: float = 0
    wander: float = 0  # the clock's swing, with a period of 30,000 symbols
    dispersion: float = 0  # ps/nm
    dgd: float = 0  # the mean, over 8 segments
    drift: float = 0
    linewidth: float = 0  # of the transmitter's laser
    oscillator: float = 0  # the receiver's linewidth, whose noise is not dispersed
    receiver_iq: tuple[float, float, float] = (0, 0, 0)  # gain in dB, phase in degrees, skew
    transmitter_iq: tuple[float, float, float] = (0, 0, 0)
    period: int = 0  # of the pattern; 0 if it is sent once
    lead: str = ""  # "tone" or "silence", for the first tenth
    bits: int = 0  # of the converter; 0 leaves floats
    polarizations: int = 2

    @property
    def sample_rate(self):
        return self.samples * self.symbol_rate


def points_of(modulation):
    axis = np.arange(1 - FORMATS[modulation], FORMATS[modulation], 2)
    points = (axis[:, None] + 1j * axis).ravel()
    points = points[abs(points) < 7] if modulation == "32qam" else points
    return points / np.sqrt(np.mean(abs(points) ** 2))


def _filtered(values, response):
    return fft.ifft(fft.fft(values) * response(fft.fftfreq(values.shape[1])).astype(np.complex64))


def _unbalanced(values, iq, samples):
    """Q gets the gain, the phase error and the delay. Y has them the other way round."""
    if not any(iq):
        return values
    rows = []
    for row, sign in zip(values, (1, -1), strict=False):
        gain, angle, skew = 10 ** (sign * iq[0] / 20), np.radians(sign * iq[1]), sign * iq[2]
        quadrature = gain * (row.imag * np.cos(angle) + row.real * np.sin(angle))
        ramp = np.exp(-2j * np.pi * fft.rfftfreq(len(row)) * samples * skew)
        rows.append(row.real + 1j * fft.irfft(fft.rfft(quadrature) * ramp, len(row)))
    return np.array(rows, dtype=np.complex64)


def _phase_noise(random, linewidth, count):
    return random.normal(size=count).cumsum() * np.sqrt(2 * np.pi * linewidth)


def _walk(random, variance, count):
    """A rotation for each of `count` times, by repeated doubling of the products."""
    angles = random.normal(size=(count, 3)) * variance**0.5
    size = np.linalg.norm(angles, axis=1)[:, None, None]
    steps = np.cos(size) * np.eye(2) - 1j * np.sinc(size / np.pi) * np.tensordot(angles, PAULI, 1)
    for shift in 2 ** np.arange(count.bit_length()):
        steps[shift:] = steps[shift:] @ steps[:-shift]
    return steps.astype(np.complex64)


def _fibre(field, setup, random):
    """At four samples a symbol."""
    segments, held = 8, 16
    delay = setup.dgd * np.sqrt(3 * np.pi / (8 * segments))
    for _ in range(segments if setup.dgd else 1):
        turn = linalg.qr(random.normal(size=(2, 2, 2)) @ [1, 1j])[0]
        field = turn.astype(np.complex64) @ field
        if setup.drift:
            variance = 2 * np.pi * setup.drift * held / 4 / (segments if setup.dgd else 1)
            turns = _walk(random, variance, field.shape[1] // held)
            field = (turns @ field.reshape(2, -1, held).swapaxes(0, 1)).swapaxes(0, 1)
            field = field.reshape(2, -1)
        if delay:
            field = _filtered(field, lambda f: np.exp(np.outer([1j, -1j], 4 * np.pi * f * delay)))
    return field


def _sampled(field, places):
    """By a windowed sinc of 12 taps, which is exact to -70 dB at four samples a symbol."""
    whole = np.floor(places).astype(int)
    fractions, total = np.round((places - whole) * 4096).astype(int), 0
    for tap in range(-5, 7):
        distance = np.arange(4097) / 4096 - tap
        weights = (
            np.sinc(distance) * special.i0(8 * np.sqrt(1 - (distance / 6) ** 2)) / special.i0(8)
        )
        total = total + field.take(whole + tap, 1, mode="wrap") * weights.astype("f4")[fractions]
    return total


def capture(setup):
    """The samples, and the pattern that was sent."""
    random, modes = np.random.default_rng(setup.seed), setup.polarizations
    spread = setup.dispersion * 1e-3 * WAVELENGTH**2 / LIGHT * setup.symbol_rate**2
    length = 4 * fft.next_fast_len((setup.symbols + 4 * int(abs(spread)) + 2000) // 4)
    pattern = random.choice(points_of(setup.modulation), (modes, setup.period or length))
    first = int(abs(spread)) + 500 * (1 + random.random())
    field = np.zeros((modes, 4 * length), np.complex64)
    field[:, ::4] = pattern[:, np.arange(length) % pattern.shape[1]]
    if setup.lead:
        lead = int(first) + setup.symbols // 10
        field[:, : 4 * lead : 4] = np.exp(0.4j * np.arange(lead)) * (setup.lead == "tone")

    def pulse(f):
        edge = np.clip((abs(4 * f) - (1 - setup.rolloff) / 2) / setup.rolloff, 0, 1)
        return 4 * np.cos(np.pi / 2 * edge)

    field = _unbalanced(_filtered(field, pulse), setup.transmitter_iq, 4)
    field /= np.sqrt(np.mean(abs(field[:, 2 * length :]) ** 2, dtype=float)).astype("f4")
    field *= np.exp(1j * _phase_noise(random, setup.linewidth / 4, 4 * length)).astype("c8")
    field = _filtered(field, lambda f: np.exp(1j * np.pi * spread * (4 * f) ** 2))
    field = _fibre(field, setup, random) if modes == 2 else field
    times = first + np.arange(int(setup.symbols * setup.samples)) / setup.samples
    times += setup.clock_ppm * 1e-6 * times + setup.wander * np.sin(2 * np.pi * times / 30_000)
    phases = _phase_noise(random, setup.oscillator / setup.samples, len(times))
    carrier = np.exp(1j * (2 * np.pi * setup.offset * times + phases))
    samples = _sampled(field, 4 * times) * carrier.astype(np.complex64)
    noise = random.standard_normal((modes, 2 * len(times)), np.float32).view(np.complex64)
    samples += noise * float(np.sqrt(setup.samples / 2 * 10 ** (-setup.snr_db / 10)))
    samples = _unbalanced(samples, setup.receiver_iq, setup.samples)
    if setup.bits:
        top = 2 ** (setup.bits - 1)
        parts = samples.view(np.float32) * (top / 4.5 / samples.real.std()) + 0.05 * top
        samples = parts.round().clip(-top, top - 1).view(np.complex64)
    return samples, pattern


def drawn(seed):
    """A setup from anywhere in the ranges that the chain is for."""
    random = np.random.default_rng([seed, 1])
    uniform, modulation = random.uniform, str(random.choice(list(FORMATS)))
    samples = float(random.choice([1.2, uniform(1.2, 2), 2, uniform(2, 4)]))
    widest = min(samples - 1, 1)
    offset, symbol_rate = uniform(-0.1, 0.1), uniform(10e9, 70e9)
    # A receiver's skew is a delay only for what the sampling does not alias.
    rolloff = float(random.choice([0.05, 0.1, uniform(0.05, widest)]))
    can_skew = 1 + rolloff + 2 * abs(offset) < samples

    def imbalance(skew):
        return uniform(-1, 1), uniform(-5, 5), uniform(-skew, skew)

    return Setup(
        seed=seed,
        symbols=int(uniform(25_000, 45_000)),
        modulation=modulation,
        snr_db=LOWEST_SNR_DB[modulation] + uniform(0, 6),
        symbol_rate=symbol_rate,
        samples=samples,
        rolloff=rolloff,
        offset=offset,
        clock_ppm=uniform(-100, 100),
        wander=uniform(0, 0.1),
        dispersion=float(random.choice([0, uniform(0, 2000), uniform(0, 34_000), 34_000])),
        dgd=uniform(0, 0.5),
        drift=10 ** uniform(-9, -7),
        linewidth=10 ** uniform(4, 5) / symbol_rate,
        oscillator=10 ** uniform(4, 5) / symbol_rate,
        receiver_iq=imbalance(0.15 * can_skew),
        transmitter_iq=imbalance(0.08),
        period=int(random.choice([0, 0, 4096, 2**14 - 1])),
        lead=str(random.choice(["", "", "tone", "silence"])),
        bits=int(random.choice([0, 8, 10])),
        polarizations=int(random.choice([1, 2, 2, 2, 2, 2])),
    )


def measured_snr_db(equalized, pattern, skip=0):
    """Unbiased, with one delay and one gain for each output: a slip counts as noise."""
    errors, period, used = [], pattern.shape[1], set()
    for row in equalized[:, skip:]:
        folded = np.pad(row, (0, -len(row) % period)).reshape(-1, period).sum(0)
        match = abs(fft.ifft(fft.fft(pattern) * fft.fft(folded).conj()))
        mode, delay = np.unravel_index(match.argmax(), match.shape)
        sent = pattern[mode, (delay + np.arange(len(row))) % period]
        errors.append(np.mean(abs(row * np.vdot(sent, sent) / np.vdot(sent, row) - sent) ** 2))
        used.add(mode)
    return -10 * np.log10(np.mean(errors)) if len(used) == len(pattern) else -np.inf
