"""Fingerprints of seeded results. Run this file to record them after raising a revision.

A fingerprint holds, for each trajectory, a few signed sums over the outputs, which any change of
the waveform moves. Rounding can flip a decision and so send one trajectory another way; a result
has changed only if a sum moves in over a third of the trajectories.
"""

import json
import sys

import numpy as np

import torchpol
from support import DATA, MEMORYLESS, signal_for, track_signal
from torchpol.link import revision as link_revision
from torchpol.link.spec import Burst, MeasuredDrift
from torchpol.trackers.catalog import CATALOG, tracker_class

FILE = DATA / "fingerprints.json"
LINK = "link"
WAVEFORM_LINK = "waveform link"
NAMES = [LINK, WAVEFORM_LINK, *CATALOG]
TRAJECTORIES = 9
TOLERANCE = 1e-4  # the two engines, in single and double precision, differ by up to 1.4e-5
SYMBOLS = 7112  # reaches the second stage of the blind trackers' steps
TURN = np.array([np.eye(2), [[0.6, 0.8j], [0.8j, 0.6]]], dtype=complex)
TRACKED = [
    (torchpol.Channel(2e-6, 0.2, phase_noise=1e-6), {"snr_db": 19}),
    (torchpol.Channel(5e-5, 0.5), {"snr_db": 11, "modulation": "qpsk"}),
]
TRACKED_WITH_TAPS = [
    (
        torchpol.Channel(2e-6, 0.2, phase_noise=1e-6, mean_dgd=0.3, carrier_offset=0.005),
        {"snr_db": 21},
    )
]
LINKS = [
    (torchpol.Channel(1e-5, 0.7), {}),
    (torchpol.Channel(1e-6, [0.1, 0.5], 2), {"blind": True, "modulation": "64qam", "seed": 5}),
    (torchpol.Channel(phase_noise=1e-5, rotation=1e-4), {"frame": 100, "pilots": 4}),
    (torchpol.Channel(bursts=[Burst(200, 700, 1e-5, 1e-3)]), {"modulation": "256qam"}),
    (torchpol.Channel(measured=MeasuredDrift(np.array([0.0, 1200.0]), TURN)), {}),
    (torchpol.Channel(1e-5, 0.3, 3, modes=4), {"engine": "torch"}),
]
WAVEFORM_LINKS = [
    (torchpol.Channel(1e-5, 0.25, mean_dgd=0.3), {"training": 200}),
    (torchpol.Channel(1e-6, 0.5, 5, mean_dgd=6, rolloff=0.3), {"blind": True}),
    (torchpol.Channel(phase_noise=1e-5, rotation=1e-4, dispersion=5, carrier_offset=0.03), {}),
]


def _sums(*tensors):
    """`(sums, trajectories)`, with chirps as weights, scaled as the values are."""
    rows = [tensor.numpy().astype(complex).reshape(TRAJECTORIES, -1) for tensor in tensors]
    chirps = (np.exp(2j * np.pi * (np.arange(row.shape[1]) ** 2 % 10007) / 10007) for row in rows)
    sums = np.array([row @ c / len(c) ** 0.5 for row, c in zip(rows, chirps, strict=True)])
    return np.concatenate([sums.real, sums.imag])


def fingerprint(name):
    common, sums = {"trajectories": TRAJECTORIES, "engine": "fused"}, []
    links = {
        LINK: LINKS,
        WAVEFORM_LINK: WAVEFORM_LINKS,
        "known_mmse": [(channel, {"equalized": True}) for channel, _ in WAVEFORM_LINKS],
    }
    if name in links:
        for channel, options in links[name]:
            signal = torchpol.simulate(channel, snr_db=10, symbols=1100, **common | options)
            sums.append(_sums(signal.sent, signal.received, signal.channel))
        return np.concatenate(sums)
    cases, own = (TRACKED, {}) if name in MEMORYLESS else (TRACKED_WITH_TAPS, {"taps": 7})
    for channel, options in cases:
        signal = signal_for(name, channel, symbols=SYMBOLS, **common | options)
        modulation = options.get("modulation", "16qam")
        result = track_signal(signal, name, modulation=modulation, engine="fused", **own)
        early, late = result.equalized.tensor_split([SYMBOLS - 2000], -1)
        sums.append(_sums(early, late, result.decisions))
    return np.concatenate(sums)


def distance(first, second):
    if np.shape(first) != np.shape(second):
        return np.inf
    moved = np.nan_to_num(np.abs(np.subtract(first, second)), nan=np.inf)
    return np.sort(moved)[:, -1 - TRAJECTORIES // 3].max()


def revisions_of(name):
    """A tracker's results also rest on the link."""
    own = {name: tracker_class(name).revision} if name in CATALOG else {}
    return {LINK: link_revision.LINK_REVISION, **own}


def recorded(file=FILE):
    return json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}


def record(names=NAMES, file=FILE):
    """Writes nothing if a result has changed and no revision was raised; returns those names."""
    entries, refused = recorded(file), []
    for name in names:
        sums, old, now = fingerprint(name), entries.get(name), revisions_of(name)
        is_raised = old and now != old["revisions"]
        is_raised = is_raised and all(now[key] >= old["revisions"][key] for key in now)
        if old is None or is_raised:
            entries[name] = {"revisions": now, "sums": sums.round(6).tolist()}
        elif now != old["revisions"] or distance(sums, old["sums"]) > TOLERANCE:
            refused.append(name)
    if not refused:
        lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        file.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    return refused


if __name__ == "__main__":
    if changed := record():
        sys.exit(
            f"Nothing was recorded: {', '.join(changed)} changed without a higher revision. Undo "
            "the change, or raise LINK_REVISION or the tracker's revision."
        )
