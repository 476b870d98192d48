"""A module's side of DCON."""

import re
from collections.abc import Callable

import attrs

from ._state import BAUD_BY_CODE, CODE_BY_BAUD, State

_RISING = 0x80
_CHECKSUM = 0x40

# A handler takes the state and its pattern's groups. It returns the reply, or None for `?AA`.
_Handler = Callable[..., str | None]
_COMMANDS: dict[str, list[tuple[re.Pattern[str], _Handler]]] = {lead: [] for lead in "$#%@~"}


def _checksum(text: str) -> str:
    return f"{sum(text.encode()) & 0xFF:02X}"


def answer(state: State, frame: bytes) -> bytes | None:
    """Act on a command that is for this module or for all, and return any reply."""
    text = frame[:-1].decode()
    checked = state.running.checksum
    if checked:
        text, given = text[:-2], text[-2:]
        if len(text) < 3 or given != _checksum(text):
            return None
    if text[1:3] == "**":
        if text == "~**":
            state.feed()
        elif text == "#**":
            state.sample, state.sample_is_new = _levels(state), True
        return None
    reply = None
    for pattern, handler in _COMMANDS[text[0]]:
        if match := pattern.fullmatch(text, 3):
            reply = handler(state, *match.groups())
            break
    reply = reply or f"?{state.running.address:02X}"
    return f"{reply}{_checksum(reply) if checked else ''}\r".encode()


def _command(lead: str, after_address: str) -> Callable[[_Handler], _Handler]:
    """Register a handler. In the pattern, `h` stands for a hex digit."""

    def register(handler: _Handler) -> _Handler:
        _COMMANDS[lead].append((re.compile(after_address.replace("h", "[0-9A-F]")), handler))
        return handler

    return register


def _done(state: State, data: str = "") -> str:
    return f"!{state.running.address:02X}{data}"


def _data(state: State, inputs: int, outputs: int) -> str:
    model = state.model
    if model.outputs > 8:
        word = outputs
    elif model.inputs_first:
        word = inputs << 8
    else:
        word = outputs << 8 | inputs
    return f"{word:04X}"


def _levels(state: State) -> str:
    return _data(state, state.inputs, state.outputs)


def _write(state: State, mask: int, value: int) -> str:
    mask &= (1 << state.model.outputs) - 1
    if not mask or value & ~mask:
        return "?"
    return ">" if state.write_outputs(mask, value) else "!"


@_command("%", "(hh)hh(hh)(hh)")
def _configure(state: State, address: str, code: str, data_format: str) -> str | None:
    baudrate, flags = BAUD_BY_CODE.get(int(code, 16)), int(data_format, 16)
    checksum = bool(flags & _CHECKSUM)
    if baudrate is None or flags & ~(_RISING | _CHECKSUM):
        return None
    needs_init = (baudrate, checksum) != (state.stored.baudrate, state.stored.checksum)
    if needs_init and not state.init_mode:
        return None
    state.store(address=int(address, 16), baudrate=baudrate, checksum=checksum)
    state.counts_rising = bool(flags & _RISING)
    if not state.init_mode:
        state.run_as(attrs.evolve(state.running, address=state.stored.address))
    return _done(state)


@_command("#", "(h)")
def _read_counter(state: State, digit: str) -> str | None:
    channel = int(digit, 16)
    return _done(state, f"{state.counters[channel]:05}") if channel < state.model.inputs else None


@_command("#", "(hh)(hh)")
def _write_some(state: State, target: str, data: str) -> str:
    value = int(data, 16)
    if target in ("00", "0A", "0B"):
        shift = 8 if target == "0B" else 0
        return _write(state, 0xFF << shift, value << shift)
    if target[0] in "1AB" and target[1] in "01234567":
        channel = int(target[1]) + (8 if target[0] == "B" else 0)
        return _write(state, 1 << channel, value << channel)
    return "?"


@_command("@", "")
def _read_levels(state: State) -> str:
    return f">{_levels(state)}"


@_command("@", "(.+)")
def _write_all(state: State, data: str) -> str:
    # The manuals' examples use one digit and two alike, whatever their width table says.
    if not re.fullmatch("[0-9A-F]{4}" if state.model.outputs > 8 else "[0-9A-F]{1,2}", data):
        return "?"
    return _write(state, 0xFFFF, int(data, 16))


@_command("$", "2")
def _read_configuration(state: State) -> str:
    flags = _RISING * state.counts_rising | _CHECKSUM * state.stored.checksum
    return _done(state, f"40{CODE_BY_BAUD[state.stored.baudrate]:02X}{flags:02X}")


@_command("$", "4")
def _read_sample(state: State) -> str | None:
    new, state.sample_is_new = state.sample_is_new, False
    return None if state.sample is None else f"!{new:d}{state.sample}00"


@_command("$", "5")
def _read_reset_status(state: State) -> str:
    was_reset, state.was_reset = state.was_reset, False
    return _done(state, f"{was_reset:d}")


@_command("$", "6")
def _read_status(state: State) -> str:
    return f"!{_levels(state)}00"


@_command("$", "F")
def _read_firmware(state: State) -> str:
    return _done(state, state.quirks.firmware)


@_command("$", "M")
def _read_name(state: State) -> str:
    return _done(state, state.name)


@_command("$", "C")
def _clear_latches(state: State) -> str | None:
    state.clear_latches()
    return _done(state) if state.model.inputs else None


@_command("$", "C(h)")
def _clear_counter(state: State, digit: str) -> str | None:
    if int(digit, 16) >= state.model.inputs:
        return None
    state.counters[int(digit, 16)] = 0
    return _done(state)


@_command("$", "L([01])")
def _read_latches(state: State, level: str) -> str | None:
    if not state.model.inputs:
        return None
    inputs = state.inputs_high if level == "1" else state.inputs_low
    outputs = state.outputs_high if level == "1" else state.outputs_low
    return f"!{_data(state, inputs, outputs if state.model.output_latches else 0)}00"


@_command("$", "P")
def _read_protocol(state: State) -> str | None:
    if state.quirks.protocol_letter != "P":
        return None
    return _done(state, "11" if state.stored.protocol == "modbus" else "10")


@_command("$", "([PR])([01])")
def _set_protocol(state: State, letter: str, modbus: str) -> str | None:
    if not state.init_mode or letter != state.quirks.protocol_letter:
        return None
    # A Modbus map other than the family's is not simulated.
    if modbus == "1" and not state.model.modbus:
        return None
    state.store(protocol="modbus" if modbus == "1" else "dcon")
    return _done(state)


@_command("~", "O(.{1,6})")
def _set_name(state: State, name: str) -> str:
    state.name = name
    state.eeprom_writes += 1
    return _done(state)


@_command("~", "0")
def _read_trip(state: State) -> str:
    shows_enabled = state.quirks.stays_enabled and state.watchdog_enabled
    return _done(state, f"{0x80 * shows_enabled | 0x04 * state.tripped:02X}")


@_command("~", "1")
def _clear_trip(state: State) -> str:
    state.clear_trip()
    return _done(state)


@_command("~", "2")
def _read_watchdog(state: State) -> str:
    return _done(state, f"{state.watchdog_enabled:d}{state.watchdog_tenths:02X}")


@_command("~", "3([01])(?!00)(hh)")
def _set_watchdog(state: State, enabled: str, tenths: str) -> str:
    state.set_watchdog(enabled=enabled == "1", tenths=int(tenths, 16))
    return _done(state)


@_command("~", "4([PS])")
def _read_preset(state: State, which: str) -> str | None:
    value = state.safe if which == "S" else state.power_on
    return _done(state, _data(state, 0, value)) if state.model.outputs else None


@_command("~", "5([PS])")
def _store_preset(state: State, which: str) -> str | None:
    if not state.model.outputs:
        return None
    if which == "S":
        state.safe = state.outputs
    else:
        state.power_on = state.outputs
    state.eeprom_writes += 1
    return _done(state)
