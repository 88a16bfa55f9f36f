"""The figures that rest on several series: differences, SNR penalty, drift tolerance, time."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchpol.core.osnr import osnr_from_snr
from torchpol.engines.fields import FIELDS
from torchpol.montecarlo.crossings import first_crossing
from torchpol.montecarlo.intervals import Interval, paired_interval, rate_interval
from torchpol.results.bootstrap import difference, pooled, resampled_crossing, spread
from torchpol.results.options import option_value, varied_options
from torchpol.results.rows import UNKNOWN, Result, Row, converted_settings, identity, with_bounds
from torchpol.runs.curves import DRIFT, SNR, ser_sample
from torchpol.runs.ledger import Ledger

REFERENCES = {True: ("known_mmse", "known_ml", "known_zf"), False: ("known_diff",)}


def comparisons(ledger: Ledger, results: Sequence[Result]) -> Iterator[Row]:
    samples = [(result.row, ser_sample(ledger, result.series)) for result in results]
    for (row, mine), (other, theirs) in itertools.combinations(samples, 2):
        if row["snr_db"] != other["snr_db"]:
            continue
        a = mine.rates[np.isin(mine.indices, theirs.indices)]
        b = theirs.rates[np.isin(theirs.indices, mine.indices)]
        if len(a):
            yield identity(ledger.point) | {
                "snr_db": row["snr_db"],
                "tracker": row["tracker"],
                "other": other["tracker"],
                "trajectories": len(a),
                **with_bounds("ser_difference", paired_interval(a, b, mine.burst, theirs.burst)),
            }


def penalties(ledger: Ledger, results: Sequence[Result]) -> Iterator[Row]:
    curves = {curve[0].row["tracker"]: curve for curve in SNR.curves(results)}
    required = {
        label: resampled_crossing(SNR, curve, [pooled(SNR.sample(ledger, r.series)) for r in curve])
        for label, curve in curves.items()
    }
    target, rate = SNR.target(ledger.point), ledger.point.reporting["symbol_rate"]
    is_of_bits = SNR.is_of_bits(ledger.point)
    for label, crossing in required.items():
        references = REFERENCES[curves[label][0].series.tracker.pilot_aided]
        reference = next((name for name in references if name in required), None)
        penalty = difference(crossing, required[reference]) if reference else UNKNOWN
        snr_db = spread(crossing)
        yield identity(ledger.point) | {
            "tracker": label,
            "target_ser": None if is_of_bits else target,
            **with_bounds("required_snr_db", snr_db),
            "reference": reference,
            **with_bounds("penalty_db", penalty),
            "target_ber": target if is_of_bits else None,
            **with_bounds("required_osnr_db", Interval(*(osnr_from_snr(s, rate) for s in snr_db))),
        }


def tolerances(results: Sequence[Result]) -> Iterator[Row]:
    curves = DRIFT.curves(results)
    options = varied_options([curve[0] for curve in curves])
    for curve in curves:
        target, first = DRIFT.target(curve[0].point), curve[0].row
        sers = np.array([[r.row[name] for r in curve] for name in ("ser", "ser_high", "ser_low")])
        floors = np.array([0.5 / result.row["counted"] for result in curve])
        crossing = first_crossing(DRIFT.positions(curve), sers, target, DRIFT.is_rising, floors)
        ends = (crossing.earliest.min(), crossing.latest.max())
        tolerance = Interval(*map(math.exp, (crossing.value[0], *ends)))
        yield {
            **{name: first[name] for name in ("experiment", "point", "segment_pdl_db", "snr_db")},
            "tracker": first["tracker"],
            "tolerance_ser": target,
            **with_bounds("drift_tolerance", tolerance),
            **with_bounds("linewidth_hz", Interval(*(t * first["symbol_rate"] for t in tolerance))),
            "smallest_drift": first["drift"],
            "largest_drift": curve[-1].row["drift"],
            **converted_settings(curve[0].point),
            **{name: first[name] for name in ("osnr_db", "algorithm", "operations_per_symbol")},
            **{f"option.{name}": option_value(curve[0].series.tracker, name) for name in options},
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
