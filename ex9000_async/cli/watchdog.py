"""`ex9000 watchdog`."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

import typer

import ex9000_async as ex

from . import parse
from .connection import Address, Connection, identity, on_a_line, optional
from .module import warn_of_bare_mask, watchdog_facts
from .output import Exit, Failure, note, say_record

_Outputs = Annotated[
    str | None, typer.Option(metavar="OUTPUTS", help="Such as 0=on,2=off or 0x05.")
]


async def _in_turn(steps: dict[str, Callable[[], Awaitable[None]]]) -> None:
    for number, step in enumerate(steps.values()):
        try:
            await step()
        except ValueError as error:
            cause = str(error)
            if isinstance(error, ex.OutputsWouldMoveError):
                cause = f"{error.reason}; give --move-outputs to allow that"
            done = f"Done before that: {', '.join(list(steps)[:number])}." if number else ""
            raise Failure(Exit.USAGE, cause, done) from None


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
    number, seconds = parse.address(address), optional(parse.watchdog_time, arm)
    if disarm and seconds:
        raise Failure(Exit.USAGE, "--arm and --disarm contradict each other.", "Give one of them.")
    values = [None if text is None else parse.outputs([text]) for text in (safe, power_on)]
    async with line.open() as bus:
        device = await line.device(bus, number, need_model=values != [None, None])
        steps: dict[str, Callable[[], Awaitable[None]]] = {}
        # Disarming goes first, or a watchdog that nobody feeds could trip again at once.
        if disarm:
            steps["--disarm"] = device.disarm_watchdog
        if clear:
            steps["--clear"] = device.clear_watchdog
        stores = {"--safe": device.set_safe_outputs, "--power-on": device.set_power_on_outputs}
        for (flag, store), value in zip(stores.items(), values, strict=True):
            if value is not None:
                checked = parse.for_model(value, device.model)
                steps[flag] = partial(store, checked, move_outputs=move_outputs)
        if seconds:
            steps["--arm"] = partial(device.arm_watchdog, seconds)
        events = bus.events()
        await _in_turn(steps)
        for text in filter(None, (safe, power_on)):
            warn_of_bare_mask([text], device.model)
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
