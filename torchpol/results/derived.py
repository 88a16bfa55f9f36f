"""The figures that rest on several series: differences, SNR penalty, drift tolerance, time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from torchpol.engines.fields import ERRORS, FIELDS
from torchpol.montecarlo.crossings import falling_crossing, rising_crossing
from torchpol.montecarlo.intervals import (
    EVENT_WEIGHT,
    TAIL,
    Interval,
    paired_interval,
    rate_interval,
)
from torchpol.results.rows import Result, Row, identity, with_bounds
from torchpol.runs.ledger import Ledger
from torchpol.runs.plan import Series

REPLICATES = 1000
BOOTSTRAP_GROUPS = 1024
REFERENCES = {True: ("known_ml", "known_zf"), False: ("known_diff",)}


def grouped(results: Iterable[Result], apart_from: Sequence[str]) -> list[list[Result]]:
    """Each tracker's results that differ only in these coordinates."""
    groups = defaultdict(list)
    for result in results:
        place = tuple(value for name, value in result.place.items() if name not in apart_from)
        groups[result.run, result.point.experiment, result.row["tracker"], place].append(result)
    return list(groups.values())


def _sers(ledger: Ledger, series: Series) -> tuple[np.ndarray, np.ndarray, float]:
    """Trajectories' indices, their SERs, and the SER that one lost block gives a trajectory."""
    (indices, counts), counted = ledger.sample(series), ledger.point.blocks(series).counted
    return indices, counts[:, ERRORS] / counted, ledger.burst(series) / counted


def comparisons(ledger: Ledger, results: Sequence[Result]) -> Iterator[Row]:
    samples = [(result.row, *_sers(ledger, result.series)) for result in results]
    for (row, mine, a, a_burst), (other, theirs, b, b_burst) in itertools.combinations(samples, 2):
        if row["snr_db"] != other["snr_db"]:
            continue
        a, b = a[np.isin(mine, theirs)], b[np.isin(theirs, mine)]
        if len(a):
            yield identity(ledger.point) | {
                "snr_db": row["snr_db"],
                "tracker": row["tracker"],
                "other": other["tracker"],
                "trajectories": len(a),
                **with_bounds("ser_difference", paired_interval(a, b, a_burst, b_burst)),
            }


def _required_snrs(ledger: Ledger, curve: Sequence[Result], seed: int) -> np.ndarray:
    """The estimate, then its Bayesian bootstrap, whose weights all trackers share."""
    weights = np.random.default_rng(0).exponential(size=(1 + REPLICATES, BOOTSTRAP_GROUPS))
    unseen = np.random.default_rng(1 + seed).exponential(size=1 + REPLICATES) * EVENT_WEIGHT
    weights[0], unseen[0] = 1, 0
    # An unseen lost block can only raise the SER, so only half of the replicates get one.
    unseen[1::2] = 0
    curves = []
    for result in curve:
        indices, sers, burst = _sers(ledger, result.series)
        sums, sizes = (
            np.bincount(indices % BOOTSTRAP_GROUPS, w, BOOTSTRAP_GROUPS) for w in (sers, None)
        )
        floor = 0.5 / result.row["counted"]
        curves.append(np.maximum((weights @ sums + unseen * burst) / (weights @ sizes), floor))
    snrs_db = np.array([result.row["snr_db"] for result in curve])
    target = ledger.point.method["target_ser"]
    return np.array([falling_crossing(snrs_db, sers, target) for sers in np.transpose(curves)])


def _percentiles(values: np.ndarray) -> Interval:
    ordered = np.sort(values[1:])
    low, high = ordered[[math.floor(TAIL * REPLICATES), -1 - math.floor(TAIL * REPLICATES)]]
    return Interval(float(values[0]), float(low), float(high))


def penalties(ledger: Ledger, results: Sequence[Result]) -> Iterator[Row]:
    finite = sorted(
        (r for r in results if r.row["snr_db"] < math.inf), key=lambda r: r.row["snr_db"]
    )
    curves = [curve for curve in grouped(finite, ["snr_db"]) if len(curve) > 1]
    required = {
        curve[0].row["tracker"]: (curve[0].series.tracker, _required_snrs(ledger, curve, number))
        for number, curve in enumerate(curves)
    }
    for label, (spec, snrs_db) in required.items():
        reference = next((name for name in REFERENCES[spec.pilot_aided] if name in required), None)
        with np.errstate(invalid="ignore"):
            penalty = snrs_db - (required[reference][1] if reference else math.nan)
        yield identity(ledger.point) | {
            "tracker": label,
            "target_ser": ledger.point.method["target_ser"],
            **with_bounds("required_snr_db", _percentiles(snrs_db)),
            "reference": reference,
            **with_bounds("penalty_db", _percentiles(penalty)),
        }


def tolerances(results: Sequence[Result]) -> Iterator[Row]:
    for curve in grouped((result for result in results if result.row["drift"] > 0), ["drift"]):
        if len(curve) < 2:
            continue
        rows = sorted((result.row for result in curve), key=lambda row: row["drift"])
        target, first = curve[0].point.reporting["tolerance_ser"], rows[0]
        drifts = np.log([row["drift"] for row in rows])
        crossings = (
            rising_crossing(drifts, np.array([row[column] for row in rows]), target)
            for column in ("ser", "ser_high", "ser_low")
        )
        tolerance = Interval(*map(math.exp, crossings))
        yield {
            **{name: first[name] for name in ("experiment", "point", "segment_pdl_db", "snr_db")},
            "tracker": first["tracker"],
            "tolerance_ser": target,
            **with_bounds("drift_tolerance", tolerance),
            "linewidth_hz": tolerance.value * first["symbol_rate"],
            "smallest_drift": first["drift"],
            "largest_drift": rows[-1]["drift"],
        }


def timeline(ledger: Ledger, result: Result) -> Iterator[Row]:
    blocks, counts = ledger.point.blocks(result.series), ledger.sample(result.series)[1]
    for errors, (first, last) in zip(counts[:, len(FIELDS) :].T, blocks.time_bins(), strict=False):
        if scored := blocks.scored_in(first, last):
            burst = min(ledger.burst(result.series), scored)
            yield identity(ledger.point) | {
                "snr_db": result.row["snr_db"],
                "tracker": result.row["tracker"],
                "start": blocks.span(first)[0],
                "stop": blocks.span(last - 1)[1],
                **with_bounds("ser", rate_interval(errors, scored, burst)),
            }
