"""Moves users' records, `(batch, 2, 2·K)` in float32, into lanes and back."""

from typing import NamedTuple

from torchpol.fused.algebra import load_complex, store_complex
from torchpol.fused.lanes import Array, Complex, Lane, Strip, gather, join, scatter, shared, strip
from torchpol.fused.slicing import Grid, make_grid, unpack_point


class ImportJob(NamedTuple):
    first: Array  # (1,): the record in the first lane of the first row
    records: Array
    received: Array


class ExportJob(NamedTuple):
    first: Array
    equalized: Array
    decisions: Array
    equalized_records: Array
    decision_records: Array
    axis_bits: int


@shared
def import_records(lane: Lane, row: int, job: ImportJob, start: int, stop: int) -> None:
    received, first = strip(lane, job.received, row), job.first[0] + row * job.received.shape[3]
    tail = stop - (stop - start) % 4
    for mode in range(2):
        for k in range(start, tail, 4):
            values = gather(lane, job.records, first, mode, 2 * k, 8)
            for i in range(4):
                store_complex(received, k + i, 2 * mode, join(values[2 * i], values[2 * i + 1]))
        for k in range(tail, stop):
            single = gather(lane, job.records, first, mode, 2 * k, 2)
            store_complex(received, k, 2 * mode, join(single[0], single[1]))


@shared
def _value(grid: Grid, equalized: Strip, decisions: Strip, part: int, k: int, mode: int) -> Complex:
    if part:
        return unpack_point(grid, decisions[k, 0] >> (8 * mode))
    return load_complex(equalized, k, 2 * mode)


@shared
def export_records(lane: Lane, row: int, job: ExportJob, start: int, stop: int) -> None:
    equalized, decisions = strip(lane, job.equalized, row), strip(lane, job.decisions, row)
    grid, first = make_grid(lane, 1 << job.axis_bits), job.first[0] + row * job.equalized.shape[3]
    tail = stop - (stop - start) % 4
    for part in range(2):
        records = job.decision_records if part else job.equalized_records
        for mode in range(2):
            for k in range(start, tail, 4):
                a = _value(grid, equalized, decisions, part, k, mode)
                b = _value(grid, equalized, decisions, part, k + 1, mode)
                c = _value(grid, equalized, decisions, part, k + 2, mode)
                d = _value(grid, equalized, decisions, part, k + 3, mode)
                values = (a.real, a.imag, b.real, b.imag, c.real, c.imag, d.real, d.imag)
                scatter(lane, records, first, mode, 2 * k, values)
            for k in range(tail, stop):
                a = _value(grid, equalized, decisions, part, k, mode)
                scatter(lane, records, first, mode, 2 * k, (a.real, a.imag))
