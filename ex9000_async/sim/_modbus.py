"""A module's side of Modbus RTU. Addresses here are those on the wire."""

import struct
from collections.abc import Callable, Iterator

from ._crc import crc
from ._state import BAUD_BY_CODE, CODE_BY_BAUD, State, merge

_BAD_FUNCTION, _BAD_ADDRESS, _BAD_VALUE, _FAILURE = 1, 2, 3, 4

_OUTPUTS = 0x0000
_INPUTS = 0x0020
_INPUTS_HIGH = 0x0040
_OUTPUTS_HIGH = 0x0048
_INPUTS_LOW = 0x0060
_OUTPUTS_LOW = 0x0068
_SAFE = 0x0080
_POWER_ON = 0x00A0
_PROTOCOL = 0x0100
_WATCHDOG_ENABLED = 0x0104
_CLEAR_LATCHES = 0x0107
_TRIPPED = 0x010D
_CLEAR_COUNTERS = 0x0200
_COUNT_EDGE = 0x08CA

_NAME = 0x01E2
_ADDRESS = 0x01E4
_BAUD_CODE = 0x01E5
_WATCHDOG_TIME = 0x01E8
_TRIP_COUNTER = 0x01EB

_HOST_OK = (b"\x03\x30\x38\x00\x00", b"\x04\x30\x38\x00\x00")


class _Refusal(Exception):
    """Becomes an exception reply. Its argument is the code."""


def answer(state: State, frame: bytes) -> bytes | None:
    """Act on a request whose address and CRC are right, and return any reply."""
    if is_host_ok(frame):
        state.feed()
        return None
    function = frame[1]
    try:
        _require(function in _FUNCTIONS, _BAD_FUNCTION)
        return _sealed(frame[:2] + _FUNCTIONS[function](state, frame[2:-2]))
    except _Refusal as refusal:
        return exception_reply(frame, refusal.args[0])


def is_host_ok(frame: bytes) -> bool:
    """Whether a request is the feed of a watchdog, which has no reply."""
    return frame[1:-2] in _HOST_OK


def exception_reply(frame: bytes, code: int) -> bytes:
    """The reply that answers a request with an exception."""
    return _sealed(bytes((frame[0], frame[1] | 0x80, code)))


def _sealed(reply: bytes) -> bytes:
    return reply + crc(reply).to_bytes(2, "little")


def _require(condition: object, code: int) -> None:
    if not condition:
        raise _Refusal(code)


def _words(data: bytes) -> tuple[int, int]:
    _require(len(data) == 4, _BAD_VALUE)
    return data[0] << 8 | data[1], data[2] << 8 | data[3]


def _span(data: bytes, limit: int) -> tuple[int, int]:
    start, count = _words(data)
    _require(1 <= count <= limit, _BAD_VALUE)
    return start, count


def _coil_blocks(state: State) -> Iterator[tuple[int, int, int]]:
    """The start, width and value of each run of readable coils, in order of address."""
    model = state.model
    latched_outputs = model.outputs if model.output_latches else 0
    yield _OUTPUTS, model.outputs, state.outputs
    yield _INPUTS, model.inputs, state.inputs
    yield _INPUTS_HIGH, model.inputs, state.inputs_high
    yield _OUTPUTS_HIGH, latched_outputs, state.outputs_high
    yield _INPUTS_LOW, model.inputs, state.inputs_low
    yield _OUTPUTS_LOW, latched_outputs, state.outputs_low
    yield _SAFE, model.outputs, state.safe
    yield _POWER_ON, model.outputs, state.power_on
    if state.quirks.number:
        yield _PROTOCOL, 1, state.stored.protocol == "modbus"
    yield _WATCHDOG_ENABLED, 1, state.watchdog_enabled
    yield _TRIPPED, 1, state.tripped
    if state.quirks.number:
        yield _COUNT_EDGE, 1, state.counts_rising


def _pack_bits(value: int, count: int) -> bytes:
    size = (count + 7) // 8
    return bytes((size,)) + (value & (1 << count) - 1).to_bytes(size, "little")


def _pack_registers(values: list[int]) -> bytes:
    return struct.pack(f">B{len(values)}H", 2 * len(values), *values)


def _read_coils(state: State, data: bytes) -> bytes:
    start, count = _span(data, 2000)
    value, reached = 0, start
    for base, width, bits in _coil_blocks(state):
        if base <= reached < base + width:
            value |= bits >> reached - base << reached - start
            reached = base + width
            if reached >= start + count:
                return _pack_bits(value, count)
    raise _Refusal(_BAD_ADDRESS)


def _read_inputs(state: State, data: bytes) -> bytes:
    _require(state.model.inputs, _BAD_FUNCTION)
    start, count = _span(data, 2000)
    _require(start + count <= state.model.inputs, _BAD_ADDRESS)
    return _pack_bits(state.inputs >> start, count)


def _setting_registers(state: State) -> dict[int, int]:
    registers = {_WATCHDOG_TIME: state.watchdog_tenths}
    if state.model.trip_counter:
        registers[_TRIP_COUNTER] = state.trip_counter
    if number := state.quirks.number:
        registers[_NAME], registers[_NAME + 1] = number >> 8, (number & 0xFF) << 8
        registers[_ADDRESS] = state.stored.address
        registers[_BAUD_CODE] = CODE_BY_BAUD[state.stored.baudrate]
    return registers


def _read_holding_registers(state: State, data: bytes) -> bytes:
    start, count = _span(data, 125)
    if start + count <= state.model.inputs:
        return _pack_registers(state.counters[start : start + count])
    registers, wanted = _setting_registers(state), range(start, start + count)
    _require(all(address in registers for address in wanted), _BAD_ADDRESS)
    return _pack_registers([registers[address] for address in wanted])


def _read_input_registers(state: State, data: bytes) -> bytes:
    start, count = _span(data, state.quirks.function_4_limit)
    _require(start + count <= state.model.inputs, _BAD_ADDRESS)
    return _pack_registers(state.counters[start : start + count])


def _write_channels(state: State, start: int, count: int, bits: int) -> None:
    # Every block of channels starts at a multiple of 16.
    first = start & 0xF
    base, mask, value = start - first, (1 << count) - 1 << first, bits << first
    if base == _CLEAR_COUNTERS:
        _require(first + count <= state.model.inputs, _BAD_ADDRESS)
        for channel in range(first, first + count):
            if value >> channel & 1:
                state.counters[channel] = 0
        return
    _require(base in (_OUTPUTS, _SAFE, _POWER_ON), _BAD_ADDRESS)
    _require(first + count <= state.model.outputs, _BAD_ADDRESS)
    if not state.write_outputs(mask, value):
        _require(not state.refuses_ignored_writes, _FAILURE)
    elif base == _SAFE:
        state.safe = merge(state.safe, mask, value)
        state.eeprom_writes += 1
    elif base == _POWER_ON:
        state.power_on = merge(state.power_on, mask, value)
        state.eeprom_writes += 1


def _write_coil(state: State, data: bytes) -> bytes:
    address, value = _words(data)
    _require(value in (0x0000, 0xFF00), _BAD_VALUE)
    on = bool(value)
    if address == _WATCHDOG_ENABLED:
        state.set_watchdog(enabled=on)
    elif address == _TRIPPED:
        if on:
            state.clear_trip()
    elif address == _CLEAR_LATCHES and state.model.inputs:
        if on:
            state.clear_latches()
    elif address == _PROTOCOL and state.quirks.number:
        state.store(protocol="modbus" if on else "dcon")
    elif address == _COUNT_EDGE and state.quirks.number:
        state.counts_rising = on
        state.eeprom_writes += 1
    else:
        # Only the manuals with the long mapping table give 0xFF00 for the stored output values.
        _require(state.quirks.number or not _SAFE <= address < _PROTOCOL, _BAD_ADDRESS)
        _write_channels(state, address, 1, on)
    return data


def _write_coils(state: State, data: bytes) -> bytes:
    start, count = _span(data[:4], 1968)
    size = (count + 7) // 8
    _require(len(data) == 5 + size and data[4] == size, _BAD_VALUE)
    _write_channels(state, start, count, int.from_bytes(data[5:], "little"))
    return data[:4]


def _store_address(state: State, address: int) -> None:
    _require(1 <= address <= 247, _BAD_VALUE)
    state.store(address=address)


def _write_register(state: State, data: bytes) -> bytes:
    address, value = _words(data)
    if address == _WATCHDOG_TIME:
        _require(value <= 0xFF, _BAD_VALUE)
        state.set_watchdog(tenths=value)
    elif address == _TRIP_COUNTER and state.model.trip_counter:
        _require(value == 0, _BAD_VALUE)
        state.trip_counter = 0
        state.eeprom_writes += 1
    elif address == _ADDRESS and state.quirks.number:
        _store_address(state, value)
    elif address == _BAUD_CODE and state.quirks.number:
        _require(value in BAUD_BY_CODE, _BAD_VALUE)
        state.store(baudrate=BAUD_BY_CODE[value])
    else:
        raise _Refusal(_BAD_ADDRESS)
    return data


def _vendor_function(state: State, data: bytes) -> bytes:
    if state.quirks.number is None:
        raise _Refusal(_BAD_FUNCTION)
    if data == b"\x00":
        return struct.pack(">2xHx", state.quirks.number)
    _require(data[:1] in (b"\x00", b"\x04"), _BAD_ADDRESS)
    _require(data[0] == 4 and data[2:] == bytes(3), _BAD_VALUE)
    _store_address(state, data[1])
    return b"\x04" + bytes(4)


_FUNCTIONS: dict[int, Callable[[State, bytes], bytes]] = {
    0x01: _read_coils,
    0x02: _read_inputs,
    0x03: _read_holding_registers,
    0x04: _read_input_registers,
    0x05: _write_coil,
    0x06: _write_register,
    0x0F: _write_coils,
    0x46: _vendor_function,
}
