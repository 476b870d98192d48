"""`ex9000 watch`."""

import asyncio
import time
from typing import Annotated

import attrs
import typer
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

import ex9000_async as ex

from . import live, parse
from .connection import Connection, identity, on_a_line
from .output import Exit, Failure, address_text, note, plain, say, say_json, value_text
from .watch_panel import watch_panel


@attrs.define
class _Row:
    """One watched module: what was last read from it, and what was last printed."""

    device: ex.Device
    state: ex.IOState | None = None
    tripped: bool = False
    trouble: str | None = None
    printed: object = None

    @property
    def status(self) -> str:
        """The trouble with the last poll, or else "tripped" or "ok"."""
        return self.trouble or ("tripped" if self.tripped else "ok")

    async def poll(self) -> None:
        """Read the module once, and note its state or why it could not be read."""
        try:
            # After a trip, an outage or at the start, nothing else would tell us how it stands.
            if self.state is None or self.tripped:
                self.tripped = await self.device.read_tripped()
            self.state, self.trouble = await self.device.read_io(), None
        except ex.PortError:
            self.state, self.trouble = None, "port lost"
        except ex.NoReplyError:
            self.state, self.trouble = None, "no reply"
        except ex.BadReplyError:
            self.state, self.trouble = None, "garbled"

    def print_if_changed(self, as_json: bool) -> None:
        """Print a line if the state or the status differs from the last one printed."""
        if self.printed == (self.state, self.status):
            return
        self.printed, state = (self.state, self.status), self.state
        sides = {
            "inputs": state.inputs if state else None,
            "outputs": state.outputs if state else None,
        }
        if as_json:
            say_json({"time": time.time(), **identity(self.device), "status": self.status, **sides})
            return
        words = [live.clock_text(time.time()), address_text(self.device.address), self.status]
        words += [f"{k} {value_text(v)}" for k, v in sides.items() if v is not None and len(v)]
        say("  ".join(words))


def _lamps(bits: ex.Bits | None) -> Text:
    text = Text()
    for channel, on in enumerate(() if bits is None else bits):
        text.append(" " * (channel > 0 and channel % 4 == 0))
        text.append(live.lamp(on))
    return text


def _health(stats: ex.Stats, start: ex.Stats) -> str:
    """Counted from `start`, since finding the modules sends frames that must go unanswered."""
    return (
        f"{stats.transactions - start.transactions} frames, "
        f"{stats.timeouts - start.timeouts} unanswered, "
        f"{stats.bad_replies - start.bad_replies} garbled, "
        f"{stats.reply_time_mean * 1000:.1f} ms a reply"
    )


def _screen(line: Connection, health: str, rows: list[_Row], event: str) -> Group:
    table = Table("address", "model", "inputs 0..", "outputs 0..", "status", box=box.ROUNDED)
    for row in rows:
        table.add_row(
            address_text(row.device.address),
            Text(row.device.model.name),
            _lamps(row.state.inputs if row.state else None),
            _lamps(row.state.outputs if row.state else None),
            live.status_text(row.status),
        )
    title = Text(plain(f"{line.port} at {line.baudrate} baud. Ctrl-C stops."), "bold")
    return Group(title, table, Text(health), Text(plain(event), "yellow"))


async def _watch_modules(line: Connection, numbers: list[int], pause: float) -> None:
    on_screen, last_event = live.wants_screen(line), ""

    async def poll(row: _Row) -> None:
        nonlocal last_event
        await row.poll()
        if row.trouble == "no reply" and line.protocol_advice:
            last_event = f"{address_text(row.device.address)} is silent. {line.protocol_advice}"
            if not on_screen:
                note(last_event)
        while True:
            if not on_screen:
                row.print_if_changed(line.json)
            await asyncio.sleep(pause)
            await row.poll()

    async def follow_events() -> None:
        nonlocal last_event
        async for event in bus.events():
            last_event = f"{time.strftime('%H:%M:%S', time.localtime(event.time))} {event.message}"
            for row in rows:
                row.tripped |= event.kind == "tripped" and event.address == row.device.address

    def screen() -> Group:
        return _screen(line, _health(bus.stats, start), rows, last_event)

    async with line.open() as bus:
        rows = [_Row(await line.device(bus, number)) for number in numbers]
        start, drawing = bus.stats, [live.redraw(screen)] if on_screen else []
        await live.until_stopped([follow_events(), *map(poll, rows), *drawing])


@on_a_line
async def watch(
    line: Connection,
    addresses: Annotated[
        list[str] | None, typer.Argument(metavar="ADDRESS...", help="Such as 1 2 5-8.")
    ] = None,
    interval: Annotated[
        str | None, typer.Option(metavar="SECONDS", help="Between polls; 0.1 unless given.")
    ] = None,
    panel: Annotated[
        str | None, typer.Option(metavar="FILE", help="Show this panel's points, only reading.")
    ] = None,
) -> None:
    """Show channels and line health live, or each change when piped."""
    if panel is not None:
        given = (
            addresses or None,
            interval,
            line.protocol,
            line.checksum,
            line.model,
            line.timeout,
        )
        if line.baudrate != 9600 or any(option is not None for option in given):
            cure = "Beside --panel, give only --port, --json or --verbose."
            raise Failure(Exit.USAGE, "the panel file says what to read, and how.", cure)
        await watch_panel(line, panel)
    elif addresses:
        pause = parse.seconds("0.1" if interval is None else interval)
        await _watch_modules(line, parse.addresses(",".join(addresses)), pause)
    else:
        raise Failure(Exit.USAGE, "nothing to watch is named.", "Give addresses, or --panel FILE.")
