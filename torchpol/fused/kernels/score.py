"""Scores one block of a tracker's output, as `experiment.scoring` does."""

from torchpol.engines.blocks import (
    DIVERGED_POWER,
    GMI_EVERY,
    MIN_VARIANCE,
    SQUARED_ERROR_CAP,
    STRETCH,
    Blocks,
)
from torchpol.engines.fields import (
    BIT_ERRORS,
    ERRORS,
    INFORMATION,
    LOCK,
    LOST,
    MODE_ERRORS,
    NEVER,
    SQUARED_ERROR,
)
from torchpol.fused.algebra import (
    Pair,
    add_outer,
    load_pair,
    pair_power,
    power,
    scalar_matrix,
    store_pair,
)
from torchpol.fused.elementary import LN_2, LOG, exp, log
from torchpol.fused.kernels.port import Port
from torchpol.fused.lanes import (
    Complex,
    Mask,
    Real,
    Strip,
    Word,
    conj,
    count_ones,
    fma,
    join,
    maximum,
    minimum,
    real,
    select,
    shared,
    signed_to_real,
    word,
)
from torchpol.fused.slicing import Grid, nearest_level, quadrants_of, relabel, to_gray, unpack


@shared
def _output(port: Port, k: int) -> tuple[Pair, Mask]:
    """The equalized symbol, zero where it has diverged, and whether it has not."""
    y, zero = load_pair(port.equalized, k, 0), join(real(port.lane, 0.0), 0.0)
    is_finite = pair_power(y) < DIVERGED_POWER
    return (select(is_finite, y[0], zero), select(is_finite, y[1], zero)), is_finite


@shared
def _swap(labels: Word) -> Word:
    return (labels >> 8) | ((labels & 0xFF) << 8)


@shared
def _wrong_modes(flips: Word) -> Word:
    return minimum(flips & 0xFF, 1) + minimum(flips >> 8, 1)


@shared
def _quarter_turn(correlation: Complex) -> Complex:
    """The power of j that undoes this correlation's phase best."""
    zero = minimum(maximum(correlation.real, 0.0), 0.0)
    is_real = correlation.real * correlation.real >= correlation.imag * correlation.imag
    sign = select(select(is_real, correlation.real, correlation.imag) < 0.0, zero - 1.0, 1.0)
    return conj(join(select(is_real, sign, zero), select(is_real, zero, sign)))


@shared
def _resolve_blind(port: Port, previous: Strip, start: int, stop: int) -> Mask:
    """Decodes the decisions in place, and turns the outputs to face the sent symbols."""
    sign_bit = port.sizes.axis_bits - 1
    before = previous[0, 0] if start else word(port.lane, 0)
    straight, crossed = word(port.lane, 0), word(port.lane, 0)
    correlation = scalar_matrix(port.lane, 0.0)
    for k in range(start, stop):
        labels, sent = to_gray(port.decisions[k, 0]), port.sent[k, 0]
        quadrants = quadrants_of(labels, sign_bit)
        decoded = relabel(labels, ((quadrants | 0x404) - before) & 0x303, quadrants, sign_bit)
        port.decisions[k, 0], before = decoded, quadrants
        straight += _wrong_modes(decoded ^ (sent >> 16))
        crossed += _wrong_modes(_swap(decoded) ^ (sent >> 16))
        correlation = add_outer(correlation, _output(port, k)[0], unpack(port.grid, sent))
    previous[0, 0] = before
    is_swapped = crossed < straight
    first_turn = _quarter_turn(select(is_swapped, correlation[2], correlation[0]))
    second_turn = _quarter_turn(select(is_swapped, correlation[1], correlation[3]))
    for k in range(start, stop):
        a, b = load_pair(port.equalized, k, 0)
        aligned = (select(is_swapped, b, a) * first_turn, select(is_swapped, a, b) * second_turn)
        store_pair(port.equalized, k, 0, aligned)
    return is_swapped


@shared
def _axis_loss(grid: Grid, axis_bits: int, value: Real, label: Word, precision: Real) -> Real:
    """The nats that one axis lacks of its full information."""
    miss = value - nearest_level(grid, value)
    closest, loss = miss * miss, grid.top * 0.0
    for bit in range(axis_bits):
        total, agreeing, distance = grid.top * 0.0, grid.top * 0.0, value - grid.lowest
        for level in range(grid.levels):
            likelihood = exp(minimum(fma(-distance, distance, closest) * precision, 0.0))
            total += likelihood
            agreeing += select((label ^ (level ^ (level >> 1))) & (1 << bit) == 0, likelihood, 0.0)
            distance -= grid.spacing
        loss += log(total / agreeing, LOG)
    return loss


@shared
def _information(port: Port, start: int, stop: int, squared_errors: tuple[Real, Real]) -> Real:
    length = real(port.lane, stop - start)
    first = 1.0 / maximum(squared_errors[0] / length, MIN_VARIANCE)
    second = 1.0 / maximum(squared_errors[1] / length, MIN_VARIANCE)
    loss = real(port.lane, 0.0)
    for k in range(start, stop, GMI_EVERY):
        (a, b), labels = _output(port, k)[0], to_gray(port.sent[k, 0])
        for axis in range(4):
            symbol, precision = (a, first) if axis < 2 else (b, second)
            value = symbol.imag if axis & 1 else symbol.real
            label = labels >> (4 * axis)
            loss += _axis_loss(port.grid, port.sizes.axis_bits, value, label, precision)
    samples = real(port.lane, (stop - start + GMI_EVERY - 1) // GMI_EVERY)
    return maximum(4 * port.sizes.axis_bits - loss / (samples * LN_2), 0.0) * length


@shared
def score(
    port: Port, blocks: Blocks, previous: Strip, scores: Strip, block: int, start: int, stop: int
) -> None:
    none, zero = word(port.lane, 0), real(port.lane, 0.0)
    is_swapped = none != 0 if blocks.skip else _resolve_blind(port, previous, start, stop)
    errors, mode_errors, bit_errors, worst = none, none, none, none
    first_error, second_error, lock = zero, zero, real(port.lane, NEVER)
    for stretch in range(start + blocks.skip, stop, STRETCH):
        stretch_stop, wrong = min(stretch + STRETCH, stop), none
        for k in range(stretch, stretch_stop):
            (y, is_finite), sent, decided = _output(port, k), port.sent[k, 0], port.decisions[k, 0]
            if blocks.skip:
                decided = to_gray(decided)
            else:
                decided = select(is_swapped, _swap(decided), decided)
            flips = select(is_finite, decided ^ (sent >> 16), (port.grid.levels - 1) * 0x1111)
            wrong += minimum(flips, 1)
            mode_errors += _wrong_modes(flips)
            bit_errors += count_ones(flips)
            symbol = unpack(port.grid, sent)
            first_error += minimum(power(y[0] - symbol[0]), SQUARED_ERROR_CAP)
            second_error += minimum(power(y[1] - symbol[1]), SQUARED_ERROR_CAP)
        errors, worst = errors + wrong, maximum(worst, wrong)
        locks_now = (lock < 0.0) & (wrong + wrong <= stretch_stop - stretch)
        lock = select(locks_now, real(port.lane, stretch - start), lock)
    scores[block, ERRORS] = signed_to_real(errors)
    scores[block, MODE_ERRORS] = signed_to_real(mode_errors)
    scores[block, BIT_ERRORS] = signed_to_real(bit_errors)
    is_lost = worst + worst > min(STRETCH, blocks.period - blocks.skip)
    scores[block, LOST] = select(is_lost, 1.0, zero)
    scores[block, LOCK] = lock
    scores[block, SQUARED_ERROR] = first_error + second_error
    scores[block, INFORMATION] = zero
    if start + blocks.skip < stop:
        squared_errors = (first_error, second_error)
        scores[block, INFORMATION] = _information(port, start + blocks.skip, stop, squared_errors)
