"""LLVM code for the lanes' place in memory, and for their loads and stores."""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from torchpol.fused import lanes
from torchpol.fused.lowering.lane_types import FLOAT, INDEX, INT, Lanes, LaneType, StripType
from torchpol.fused.lowering.primitive import Call, primitive

RECORD_PLACE = (LaneType, types.Array, types.Integer, types.Integer, types.Integer)


@primitive(
    lanes.lanes_from,
    takes=[(types.Integer, types.IntegerLiteral)],
    gives=lambda offset, width: LaneType(width.literal_value),
)
def _lanes_from(call: Call) -> Any:
    return call.index(call.values[0], call.types[0])


@primitive(lanes.lane_numbers, takes=[(LaneType,)], gives="word")
def _lane_numbers(call: Call) -> Any:
    first = call.builder.trunc(call.values[0], INT)
    if call.width == 1:
        return first
    ramp = ir.Constant(call.layout("word"), list(range(call.width)))
    return call.builder.add(call.splat(first), ramp)


def _strip_type(lane: Any, array: Any, row: Any) -> StripType:
    return StripType({types.float32: "real", types.int32: "word"}[array.dtype], lane.width)


@primitive(lanes.strip, takes=[(LaneType, types.Array, types.Integer)], gives=_strip_type)
def _strip(call: Call) -> Any:
    builder = call.builder
    array = call.context.make_array(call.types[1])(call.context, builder, call.values[1])
    _, length, components, row_width = cgutils.unpack_tuple(builder, array.shape)
    if call.width > 1:
        row_width = INDEX(call.width)
    time_step = builder.mul(components, row_width)
    row = builder.mul(call.index(call.values[2], call.types[2]), builder.mul(length, time_step))
    first = builder.gep(array.data, [builder.add(row, call.values[0])])
    return first, builder.sub(length, INDEX(1)), time_step, row_width


def _address(call: Call) -> Any:
    builder = call.builder
    first, ring_mask, time_step, component_step = cgutils.unpack_tuple(builder, call.values[0])
    time, component = map(call.index, cgutils.unpack_tuple(builder, call.values[1]), call.types[1])
    moment = builder.gep(first, [builder.mul(builder.and_(time, ring_mask), time_step)])
    element = builder.gep(moment, [builder.mul(component, component_step)])
    return builder.bitcast(element, call.layout(call.types[0].kind).as_pointer())


@primitive(
    operator.getitem,
    takes=[(StripType, types.BaseTuple)],
    gives=lambda strip, _: Lanes(strip.kind, strip.width),
)
def _load(call: Call) -> Any:
    return call.builder.load(_address(call), align=4)


@primitive(
    operator.setitem,
    takes=[(StripType, types.BaseTuple, Lanes), (StripType, types.BaseTuple, types.Number)],
    gives=lambda *_: types.none,
)
def _store(call: Call) -> Any:
    call.builder.store(call.operand(2, call.types[0].kind), _address(call), align=4)
    return call.context.get_dummy_value()


def _record_addresses(call: Call) -> list[Any]:
    """Where each lane's run of values begins."""
    builder = call.builder
    array = call.context.make_array(call.types[1])(call.context, builder, call.values[1])
    records, modes, length = cgutils.unpack_tuple(builder, array.shape)
    first, mode, at = map(call.index, call.values[2:5], call.types[2:5])
    last, addresses = builder.sub(records, INDEX(1)), []
    for lane in range(call.width):
        record = builder.add(builder.add(first, call.values[0]), INDEX(lane))
        record = builder.select(builder.icmp_signed("<", record, last), record, last)
        line = builder.add(builder.mul(record, modes), mode)
        addresses.append(builder.gep(array.data, [builder.add(builder.mul(line, length), at)]))
    return addresses


def _pairs(values: list[Any]) -> list[tuple[Any, Any]]:
    return list(zip(values[0::2], values[1::2], strict=True))


@primitive(
    lanes.gather,
    takes=[(*RECORD_PLACE, types.IntegerLiteral)],
    gives=lambda lane, *rest: types.UniTuple(Lanes("real", lane.width), rest[-1].literal_value),
)
def _gather(call: Call) -> Any:
    builder, count, addresses = call.builder, call.types[5].literal_value, _record_addresses(call)
    if call.width == 1:
        values = [builder.load(builder.gep(addresses[0], [INDEX(i)])) for i in range(count)]
        return cgutils.pack_array(builder, values)
    run = ir.VectorType(FLOAT, count).as_pointer()
    values = [builder.load(builder.bitcast(address, run), align=4) for address in addresses]
    while len(values) > count:
        values = [call.shuffle(a, b, list(range(2 * a.type.count))) for a, b in _pairs(values)]
    # Splitting into even and odd places, log2(count) times, transposes.
    for _ in range(count.bit_length() - 1):
        orders = [list(range(parity, 2 * call.width, 2)) for parity in (0, 1)]
        values = [call.shuffle(a, b, order) for order in orders for a, b in _pairs(values)]
    return cgutils.pack_array(builder, values)


@primitive(lanes.scatter, takes=[(*RECORD_PLACE, types.UniTuple)], gives=lambda *_: types.none)
def _scatter(call: Call) -> Any:
    builder, width, addresses = call.builder, call.width, _record_addresses(call)
    values = cgutils.unpack_tuple(builder, call.values[5])
    count = len(values)
    if width == 1:
        for i, value in enumerate(values):
            builder.store(value, builder.gep(addresses[0], [INDEX(i)]))
        return call.context.get_dummy_value()
    woven = [place // 2 + width * (place % 2) for place in range(2 * width)]
    for _ in range(count.bit_length() - 1):
        halves = zip(values[: count // 2], values[count // 2 :], strict=True)
        values = [
            call.shuffle(a, b, woven[at : at + width]) for a, b in halves for at in (0, width)
        ]
    for lane, address in enumerate(addresses):
        which, at = divmod(lane * count, width)
        run = call.shuffle(values[which], values[which], list(range(at, at + count)))
        builder.store(run, builder.bitcast(address, run.type.as_pointer()), align=4)
    return call.context.get_dummy_value()
