"""What TensorBoard shows of a run: one of its runs for each point and SNR."""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event

from torchpol.engines.choice import Engines
from torchpol.engines.fields import ERRORS
from torchpol.montecarlo.intervals import rate_interval
from torchpol.report import events
from torchpol.results.rows import converted_settings, coordinates, number
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Point, Series, digest
from torchpol.runs.replay import replay

CONSTELLATION_SYMBOLS = 4000
CONSTELLATION_PIXELS = 128
REACH = 1.7
SHADES = ("ffffff", "6baed6", "2171b5", "08306b")
GROWTH = 1.25  # of the trajectories, from one logged SER to the next


def constellation_png(symbols: np.ndarray) -> bytes:
    """The density of each mode's symbols, side by side."""
    side, tiles = CONSTELLATION_PIXELS, []
    for mode in symbols:
        mode = mode[(abs(mode.real) < REACH) & (abs(mode.imag) < REACH)]
        row, column = (
            ((np.array([-mode.imag, mode.real]) / REACH + 1) * (side - 1) / 2).round().astype(int)
        )
        hits = np.bincount(row * side + column, minlength=side * side).reshape(side, side)
        tiles.append(np.pad(np.minimum(hits, len(SHADES) - 1), 1, constant_values=1))
    content, image = io.BytesIO(), Image.fromarray(np.hstack(tiles).astype(np.uint8))
    image.putpalette(bytes.fromhex("".join(SHADES)))
    image.save(content, format="png")
    return content.getvalue()


def write_figures(folder: Path, images: dict[str, bytes]) -> None:
    # TensorBoard sorts by tag, and this one comes before the many constellations.
    figures = (events.image(f"charts/{name}", png) for name, png in images.items())
    events.EventFile(folder / "tensorboard" / "figures").write(figures)


def _waveform_name(point: Point) -> str:
    if point.settings.get("mean_dgd") is None:
        return ""
    given = converted_settings(point)
    rotation = f" rotation={number(given['rotation_mrad_s'])}" * bool(given["rotation_mrad_s"])
    return f" dgd={number(given['mean_dgd_ps'])}{rotation}"


class Dashboard:
    def __init__(self, folder: Path, points: Sequence[Point], engine: Engines) -> None:
        self._folder, self._engine = folder / "tensorboard", engine
        places = [coordinates(point) | {"experiment": point.experiment} for point in points]
        self._swept = [name for name in places[0] if len({place[name] for place in places}) > 1]
        self._files: dict[Path, events.EventFile] = {}
        self._logged: dict[tuple, int] = {}

    def _runs(self, ledger: Ledger) -> Iterator[tuple[Path, dict, list[Series]]]:
        point, by_snr = ledger.point, defaultdict(list)
        for series in point.series:
            by_snr[ledger.snr_db(series)].append(series)
        place = coordinates(point) | {"experiment": point.experiment}
        values = {name: place[name] for name in ("drift", "segment_pdl_db", *self._swept)}
        for snr_db, members in by_snr.items() or [(None, [])]:
            if snr_db is None and members:
                continue
            name = f"drift={number(place['drift'])} pdl={number(place['segment_pdl_db'])[:12]}"
            name += _waveform_name(point)
            name += f" snr={number(snr_db)}" if members else ""
            name = f"{re.sub(r'[^-=. a-z0-9]', '_', name)} {point.name}"
            settings = {k: "none" if v is None else v for k, v in values.items()}
            settings |= {"snr_db": snr_db if snr_db != math.inf else "inf"} if members else {}
            yield self._folder / point.experiment / name, settings, members

    def _write(self, run: Path, settings: dict, new: list[Event]) -> None:
        if new and not run.exists():
            new = [events.hyperparameters(settings, f"{run.parent.name}/{run.name}"), *new]
        self._files.setdefault(run, events.EventFile(run)).write(new)

    def skip_stored(self, ledger: Ledger) -> None:
        """Call it before a point runs: an earlier process has logged what it counted."""
        for series in ledger.point.series:
            self._logged[ledger.point.key, series.name] = len(ledger.sample(series)[0])

    def _convergence(self, ledger: Ledger, series: Series) -> Iterator[Event]:
        errors, key = ledger.sample(series)[1][:, ERRORS], (ledger.point.key, series.name)
        counted, count = ledger.point.blocks(series).counted, self._logged.get(key, 0)
        while count < len(errors):
            count = self._logged[key] = min(max(math.ceil(count * GROWTH), 8), len(errors))
            ser, low, high = rate_interval(errors[:count], counted, ledger.burst(series))
            yield events.scalar(f"ser/{series.tracker.label}", ser, count)
            if ser:
                width = (high - low) / (2 * ser)
                yield events.scalar(f"ser_precision/{series.tracker.label}", width, count)

    def update(self, ledger: Ledger) -> None:
        """SER against the number of trajectories."""
        for run, settings, members in self._runs(ledger):
            self._write(run, settings, [e for s in members for e in self._convergence(ledger, s)])

    def _constellations(self, ledger: Ledger, members: list[Series]) -> Iterator[Event]:
        settings = ledger.point.settings
        warmup = 0 if all(series.tracker.pilot_aided for series in members) else settings["warmup"]
        warmup = max(warmup, ledger.point.record().link.training_count)
        symbols = min(warmup + CONSTELLATION_SYMBOLS, settings["symbols"])
        replays = replay(ledger, members, 0, self._engine, symbols)
        views = {"constellation_before/received": replays[0].at_symbols} if replays else {}
        views |= {
            f"constellation_after/{r.series.tracker.label}": r.result.equalized for r in replays
        }
        for tag, values in views.items():
            latest = values[0, :, -CONSTELLATION_SYMBOLS:].cpu().numpy()
            yield events.image(tag, constellation_png(latest))

    def finish(self, ledger: Ledger) -> None:
        """Trajectory 0's PDL over time and constellations, unless they are there already."""
        self.update(ledger)
        trace = ledger.store.note("pdl", ledger.point.settings)
        for run, settings, members in self._runs(ledger):
            marker = run / f"shown-{digest([series.name for series in members])}"
            if marker.exists():
                continue
            shown = [series for series in members if ledger.tuned(series) and not series.added]
            new = list(self._constellations(ledger, shown))
            if trace and not any(run.glob("shown-*")):
                samples = list(zip(trace["pdl_db"][0], trace["symbols"], strict=True))[::2]
                new += (events.scalar("pdl_db/over_symbols", *sample) for sample in samples)
            self._write(run, settings, new)
            if new:
                marker.touch()
