"""`ex9000 watchdog`."""

import asyncio
from typing import Annotated

import typer

import ex9000_async as ex

from . import parse
from .connection import Address, Connection, identity, on_a_line, optional
from .module import watchdog_facts
from .output import Exit, Failure, note, say_record

_Outputs = Annotated[
    str | None, typer.Option(metavar="OUTPUTS", help="Such as 0=on,2=off or 0x05.")
]


@on_a_line
async def watchdog(
    line: Connection,
    address: Address,
    clear: Annotated[bool, typer.Option("--clear", help="Clear a trip.")] = False,
    disarm: Annotated[bool, typer.Option("--disarm", help="Disable the watchdog.")] = False,
    arm: Annotated[
        str | None, typer.Option(metavar="SECONDS", help="Enable it, and feed it until Ctrl-C.")
    ] = None,
    safe: _Outputs = None,
    power_on: _Outputs = None,
    move_outputs: Annotated[
        bool, typer.Option("--move-outputs", help="Let the outputs move while a value is stored.")
    ] = False,
) -> None:
    """Show, clear, disarm or arm the watchdog, and set safe values."""
    number, seconds = parse.address(address), optional(parse.seconds, arm)
    if disarm and seconds:
        raise Failure(Exit.USAGE, "--arm and --disarm contradict each other.", "Give one of them.")
    values = [None if text is None else parse.outputs([text]) for text in (safe, power_on)]
    async with line.open() as bus:
        device = await line.device(bus, number, need_model=values != [None, None])
        # Disarming goes first, or a watchdog that nobody feeds could trip again at once.
        if disarm:
            await device.disarm_watchdog()
        if clear:
            await device.clear_watchdog()
        for store, value in zip(
            (device.set_safe_outputs, device.set_power_on_outputs), values, strict=True
        ):
            if value is not None:
                try:
                    await store(parse.for_model(value, device.model), move_outputs=move_outputs)
                except ValueError as error:
                    raise ValueError(
                        str(error).replace("move_outputs=True", "--move-outputs")
                    ) from None
        events = bus.events()
        if seconds:
            await device.arm_watchdog(seconds)
        say_record(identity(device) | await watchdog_facts(device), line.json)
        if not seconds:
            return
        note("Feeding the watchdog. Ctrl-C stops, and the outputs then fall to their safe values.")
        try:
            async for event in events:
                if event.kind is ex.EventKind.TRIPPED:
                    cure = "Find out why it went unfed; then use --clear and arm it again."
                    raise Failure(Exit.TRIPPED, f"{event.message}.", cure)
                note(event.message)
        except asyncio.CancelledError:
            note(f"Feeding has stopped: the watchdog trips within {seconds:g} s.")
