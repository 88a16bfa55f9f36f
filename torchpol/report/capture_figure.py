"""The figure of a raw capture: what the chain found, stage by stage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from torchpol.core.stokes import pdl_db, stokes
from torchpol.receiver.chain import Capture
from torchpol.receiver.findings import Found, dgd_of
from torchpol.receiver.opening import in_time
from torchpol.receiver.spectrum import raised_cosine
from torchpol.receiver.stretch import response_of
from torchpol.recordings.reception import channels_of
from torchpol.report.style import house_style

COLOURS = ("#0072B2", "#D55E00", "#009E73")
SHOWN_TIMES = 1000


def _spectrum(axes: Axes, capture: Capture, found: Found) -> None:
    baud, (frequencies, density) = found.get("symbol_rate_hz"), capture.band.spectrum
    unit = baud / 1e9 if baud else 1
    frequencies = ((frequencies + 0.5) % 1 - 0.5) * found["samples_per_symbol"] * unit
    order = frequencies.argsort()
    axes.plot(
        frequencies[order], 10 * np.log10(density[order] + 1e-9), color=COLOURS[0], linewidth=0.6
    )
    for place, style in ((-0.5, ":"), (0, "--"), (0.5, ":")):
        axes.axvline(
            (found["carrier_offset"] + place) * unit, color="0.3", linestyle=style, linewidth=0.7
        )
    axes.set(
        title="Spectrum (dB), carrier and symbol rate", xlabel="GHz" if baud else "symbol rates"
    )


def _filter(gain: Axes, impulse: Axes, capture: Capture) -> None:
    taps, frequencies = capture.equalized.settings.taps, np.linspace(-0.5, 0.5, 201)
    power = (abs(response_of(taps, frequencies)) ** 2).sum(2)
    # Beyond the band there is no signal, and so nothing that holds the taps.
    spectra = fft.fft(in_time(taps), 8 * taps.shape[2])
    band = raised_cosine(fft.fftfreq(spectra.shape[2], 0.5), 0.1)
    sizes = np.linalg.norm(fft.ifft(spectra * band)[..., : 2 * taps.shape[2]], axis=1)
    delays = np.arange(sizes.shape[1]) / 2 - taps.shape[2] // 2
    for row, size, name, colour in zip(power.T, sizes, "XY", COLOURS, strict=False):
        gain.plot(
            frequencies, 10 * np.log10(row / np.median(power)), color=colour, label=f"to {name}"
        )
        impulse.plot(delays, size / sizes.max(), ".-", color=colour, markersize=3, linewidth=0.6)
    gain.set(title="Equalizer's gain (dB)", xlabel="symbol rates")
    gain.legend()
    impulse.set(title="Equalizer's taps, within the band", xlabel="symbols")


def _over_time(panels: list[Axes], capture: Capture, found: Found) -> None:
    equalized, clock = capture.equalized, capture.clock
    every = slice(None, None, -(-len(equalized.times) // SHOWN_TIMES))
    times, wander = equalized.times[every], clock.wander
    panels[0].plot(
        (clock.symbols[1:-1] - clock.symbols[1])[: len(wander)], wander, color=COLOURS[0]
    )
    panels[0].set_title("Clock's wander (symbols)")
    if len(panels) > 1:
        baud, channels = found.get("symbol_rate_hz"), channels_of(equalized)[every]
        dgd = dgd_of(equalized.responses[every]) * (1e12 / baud if baud else 1)
        curves = {f"DGD ({'ps' if baud else 'symbols'})": dgd, "PDL (dB)": pdl_db(channels)}
        for axes, (title, values) in zip(panels[1:], curves.items(), strict=False):
            axes.plot(times, values, color=COLOURS[0], linewidth=0.8)
            axes.set(title=title, ylim=(0, 1.3 * np.nan_to_num(values, posinf=0).max() + 0.01))
        for index, values in enumerate(stokes(channels[..., 0]).T):
            panels[3].plot(times, values, color=COLOURS[index], label=f"S{index + 1}")
        panels[3].set(title="SOP of output X", ylim=(-1.05, 1.05))
        panels[3].legend(ncols=3, columnspacing=0.8, handlelength=1)
    for axes in panels:
        axes.set(xlabel="symbol", xlim=(0, equalized.symbols.shape[1]))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4))


def capture_figure(capture: Capture, found: Found) -> Figure:
    """Without lock, the equalizer says nothing about the link, and is left out."""
    with house_style():
        figure = Figure(figsize=(10, 5), layout="constrained")
        top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
        first = top.subplots(1, 3 if capture.survey.is_locked else 1, squeeze=False)[0]
        _spectrum(first[0], capture, found)
        if capture.survey.is_locked:
            _filter(first[1], first[2], capture)
        _over_time(
            list(bottom.subplots(1, 4 if "dgd" in found else 1, squeeze=False)[0]), capture, found
        )
    return figure
