"""Payload, pilots or differential coding, the channel's action, and noise at each SNR."""

from typing import NamedTuple

from torchpol.fused.algebra import apply, load_matrix, store_pair
from torchpol.fused.lanes import Array, Lane, fma, real, shared, strip, word
from torchpol.fused.random import draw, normal_pair, trajectory_numbers
from torchpol.fused.slicing import from_gray, make_grid, pilot, quadrants_of, relabel, unpack
from torchpol.link.philox import NOISE_STREAM, PAYLOAD_STREAM


class TransmitJob(NamedTuple):
    matrices: Array
    received: Array  # all rows for the first SNR, then for the next
    sent: Array  # words: level indices in the low half, the payload's labels in the high half
    quadrants: Array
    pilots: Array
    deviations: Array  # of the noise, per SNR
    axis_bits: int
    frame: int  # 0 for differential coding
    seed: int
    first_trajectory: int


@shared
def transmit(lane: Lane, row: int, job: TransmitJob, start: int, stop: int) -> None:
    matrices, sent = strip(lane, job.matrices, row), strip(lane, job.sent, row)
    state = strip(lane, job.quadrants, row)
    trajectory = trajectory_numbers(lane, job.first_trajectory, row, job.sent)
    grid, sign_bit = make_grid(lane, 1 << job.axis_bits), job.axis_bits - 1
    quadrants = state[0, 0] if start else word(lane, 0)
    frame, place = divmod(start, max(job.frame, 1))
    for k in range(start, stop):
        bits = draw(lane, job.seed, PAYLOAD_STREAM, trajectory, k, 0)
        coded = labels = bits[0] & ((grid.levels - 1) * 0x1111)
        if not job.frame:
            quadrants = (quadrants + quadrants_of(labels, sign_bit)) & 0x303
            coded = relabel(labels, quadrants, quadrants, sign_bit)
        indices = from_gray(coded)
        sent[k, 0] = indices | (labels << 16)
        if job.frame and place < job.pilots.shape[1]:
            symbol = pilot(lane, job.pilots, frame, place)
        else:
            symbol = unpack(grid, indices)
        clean = apply(load_matrix(matrices, k, 0), symbol)
        bits = draw(lane, job.seed, NOISE_STREAM, trajectory, k, 0)
        p, q = normal_pair(bits[0], bits[1]), normal_pair(bits[2], bits[3])
        for snr in range(job.deviations.shape[0]):
            deviation = real(lane, job.deviations[snr])
            received = strip(lane, job.received, snr * job.sent.shape[0] + row)
            store_pair(received, k, 0, (fma(p, deviation, clean[0]), fma(q, deviation, clean[1])))
        place += 1
        if place == job.frame:
            frame, place = frame + 1, 0
    state[0, 0] = quadrants
