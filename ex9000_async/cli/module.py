"""`ex9000 info`, `read`, `write` and `pulse`."""

from typing import Annotated

import typer

import ex9000_async as ex

from . import parse
from .connection import (
    Address,
    Connection,
    identity,
    if_offered,
    is_tripped,
    on_a_line,
)
from .output import address_text, note, say, say_json, say_record, say_table, trip_cure


async def watchdog_facts(device: ex.Device) -> dict[str, object]:
    """Read the watchdog and the stored outputs. What the module does not tell is `None`."""
    status = await if_offered(device.read_watchdog())
    return {
        "watchdog_enabled": status and status.enabled,
        "watchdog_timeout": status and status.timeout,
        "watchdog_tripped": status and status.tripped,
        "trip_count": await if_offered(device.read_trip_count()),
        "safe_outputs": await if_offered(device.read_safe_outputs()),
        "power_on_outputs": await if_offered(device.read_power_on_outputs()),
    }


@on_a_line
async def info(line: Connection, address: Address) -> None:
    """Show a module's model, firmware, settings and watchdog."""
    async with line.module(address, need_model=False) as device:
        config = await if_offered(device.read_config())
        hidden = device.init_mode and config is not None and config.address == device.address
        record = identity(device) | {
            "name": await if_offered(device.read_name()),
            "firmware": await if_offered(device.read_firmware()),
            "input_labels": device.model.input_labels or None,
            "output_labels": device.model.output_labels or None,
            "protocol": device.protocol,
            "baudrate": line.baudrate,
            "checksum": device.checksum,
            "count_edge": config and config.count_edge,
            "stored_address": config and (None if hidden else config.address),
            "stored_protocol": config and config.protocol,
            "stored_baudrate": config and config.baudrate,
            "stored_checksum": config and config.checksum,
        }
        say_record(record | await watchdog_facts(device), line.json)


def _cell(values: ex.Bits | tuple[int, ...], channel: int) -> str:
    if channel >= len(values):
        return ""
    if isinstance(values, ex.Bits):
        return "on" if values[channel] else "off"
    return str(values[channel])


@on_a_line
async def read(line: Connection, address: Address) -> None:
    """Show a module's inputs, outputs, counters, latches and trip."""
    async with line.module(address) as device:
        state = await device.read_io()
        counters = await if_offered(device.read_counters())
        latches = await if_offered(device.read_latches())
        tripped = await is_tripped(device)
    columns: dict[str, ex.Bits | tuple[int, ...]] = {
        "outputs": state.outputs,
        "inputs": state.inputs,
        "counters": counters or (),
        "latched_high": latches.high if latches else (),
        "latched_low": latches.low if latches else (),
    }
    if line.json:
        say_json(identity(device) | columns | {"watchdog_tripped": tripped})
        return
    say(f"{device.model} at {address_text(device.address)}")
    shown = {name.replace("_", " "): values for name, values in columns.items() if len(values)}
    rows = [
        [str(channel), *(_cell(values, channel) for values in shown.values())]
        for channel in range(max(map(len, shown.values())))
    ]
    say_table([["channel", *shown], *rows])
    if tripped:
        held = ": the outputs hold their safe values" if device.model.outputs else ""
        say(f"The watchdog has tripped{held}.")
        say(trip_cure(device.address))


def warn_of_bare_mask(words: list[str], model: ex.Model) -> None:
    """`3` is a mask, and sets outputs 0 and 1. People also type it for output 3."""
    mask = parse.bare_decimal(words)
    if mask is None or not model.outputs:
        return
    on = [str(channel) for channel, state in model.check_outputs(mask).items() if state]
    effect = f"switches on {', '.join(on)} and all others off" if on else "switches all off"
    note(f"warning: {mask} is a mask, not a channel: it {effect}.")
    example = min(mask, model.outputs - 1)
    note(f"For output {example} alone, write {example}=on. For the mask, write 0x{mask:02X}.")


@on_a_line
async def write(
    line: Connection,
    address: Address,
    outputs: Annotated[
        list[str],
        typer.Argument(metavar="OUTPUTS...", help="Such as 0=on 2=off, all=off, or the mask 0x05."),
    ],
) -> None:
    """Switch outputs, by channel (from 0) or by mask."""
    value = parse.outputs(outputs)
    async with line.module(address) as device:
        states = parse.for_model(value, device.model)
        warn_of_bare_mask(outputs, device.model)
        await device.set_outputs(states)
        say_record(identity(device) | {"outputs": await device.read_outputs()}, line.json)


@on_a_line
async def pulse(
    line: Connection,
    address: Address,
    channel: Annotated[str, typer.Argument(metavar="CHANNEL", help="An output, counted from 0.")],
    seconds: Annotated[str, typer.Argument(metavar="SECONDS", help="Such as 2, 0.5s or 200ms.")],
) -> None:
    """Switch an output on for a time. Ctrl-C switches it off early."""
    output, duration = parse.channel(channel), parse.seconds(seconds)
    async with line.module(address) as device:
        await device.pulse(output, duration)
        say_record(identity(device) | {"outputs": await device.read_outputs()}, line.json)
