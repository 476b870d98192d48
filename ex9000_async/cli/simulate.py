"""`ex9000 simulate`."""

import asyncio
import contextlib
import itertools
import re
import selectors
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import attrs
import typer

import ex9000_async as ex
from ex9000_async import sim

from . import check, parse, stopping, streams
from .connection import Baudrate
from .controls import Addresses, Controls, Names, Points
from .output import Exit, Failure

_REPORT_INTERVAL = 0.05
_LEFT_BY_A_SIMULATOR = re.compile(r"/dev/(pts/|ttys)[0-9]+")
#: Gives the name for a host to open.
_Server = contextlib.AbstractAsyncContextManager[str]


def _add(line: sim.Line, spec: str) -> None:
    addresses, equals, rest = spec.partition("=")
    if not equals:
        raise ValueError(f"a module is such as 1=EX9060 or 2=EX9051:dcon, not {spec!r}")
    model, *words = rest.lower().split(":")
    settings: dict[str, Any] = {}
    for word in words:
        if word == "checksum":
            settings |= {"protocol": "dcon", "checksum": True}
        elif word[:1].isdigit():
            settings["baudrate"] = parse.baudrate(word)
        elif word != "init":
            settings["protocol"] = parse.protocol(word)
    for address in parse.addresses(addresses):
        module = line.add(address, model, **settings)
        if "init" in words:
            module.power_cycle(init=True)


def _endpoint(text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[?(.*?)\]?:)?([0-9]{1,5})", text)
    if match is None or int(match[2]) > 65535:
        raise ValueError(f"--tcp is such as 127.0.0.1:5020, not {text!r}")
    return match[1] or "127.0.0.1", int(match[2])


@attrs.frozen
class _Served:
    """A line and its server. `title` tells it from other lines."""

    line: sim.Line
    server: _Server
    title: str = ""


def _server_at(line: sim.Line, port: str) -> _Server:
    """Serve at a panel file's own port, unless that belongs to a real adapter or another host."""
    if local := re.fullmatch(r"socket://(?:127\.0\.0\.1|localhost):([0-9]+)", port):
        return sim.serve_tcp(line, port=int(local[1]))
    if sys.platform == "win32":
        return sim.serve_tcp(line)
    # A simulated line that took a device's name, or a link to one, would pass for the real one.
    path = Path(port)
    is_device = path.parent.resolve().is_relative_to("/dev") or (
        path.is_symlink() and not _LEFT_BY_A_SIMULATOR.fullmatch(str(path.readlink()))
    )
    return sim.serve_pty(line, port if path.is_absolute() and not is_device else None)


def _plant(
    panel: ex.PanelSettings, pty: str | None, tcp: str | None
) -> tuple[list[_Served], Names]:
    plant, served = sim.Plant(panel), []
    server: _Server
    for index, (name, line) in enumerate(plant.ports.items()):
        if tcp:
            host, first = _endpoint(tcp)
            server = sim.serve_tcp(line, host, first and first + index)
        elif pty:
            server = sim.serve_pty(line, f"{pty}-{name}" if len(plant.ports) > 1 else pty)
        else:
            server = _server_at(line, panel.lines[name].port)
        served.append(_Served(line, server, f" of line {name}"))
    return served, Points(panel, plant.modules)


class _Follower:
    """Follows a module's history, so that it misses no change between two looks."""

    def __init__(self, module: sim.Module) -> None:
        self._module = module
        self._last = sim.OutputChange(0.0, module.outputs)

    def news(self, names: Names) -> Iterator[str]:
        """Describe the changes of the module's outputs since this was last called."""
        history = reversed(self._module.history)
        for change in reversed([*itertools.takewhile(lambda c: c is not self._last, history)]):
            yield from names.change(self._module, self._last.outputs.mask, change)
            self._last = change


async def _serve(served: list[_Served], names: Names) -> None:
    async with contextlib.AsyncExitStack() as stack:
        # Ctrl-C is the way to stop, so it is no failure.
        stack.enter_context(contextlib.suppress(asyncio.CancelledError))
        say = stack.enter_context(contextlib.closing(streams.Printer(sys.stdout)))
        note = stack.enter_context(contextlib.closing(streams.Printer(sys.stderr)))
        ports = [await stack.enter_async_context(each.server) for each in served]
        for each, port in zip(served, ports, strict=True):
            say(f"Serving {len(each.line.modules)} simulated module(s){each.title} on {port}")
        if sys.stdout and sys.stdout.isatty():
            say("Type help for the commands. Ctrl-C stops.")
        streams.read_lines(Controls(names, say, note).obey)
        followers = [_Follower(module) for each in served for module in each.line.modules]
        while True:
            try:
                await asyncio.sleep(_REPORT_INTERVAL)
            finally:
                for follower in followers:
                    for report in follower.news(names):
                        say(report)


def simulate(
    modules: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="ADDRESS=MODEL...",
            help="Such as 1=EX9060 2=EX9051:dcon. Also :checksum, :init, :19200, and 1-8=EX9060.",
        ),
    ] = None,
    pty: Annotated[str | None, typer.Option(metavar="PATH", help="Serve on a pty here.")] = None,
    tcp: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve on TCP.")] = None,
    baudrate: Baudrate = "9600",
    echo: Annotated[bool, typer.Option("--echo", help="The adapter hears itself.")] = False,
    panel: Annotated[
        str | None, typer.Option(metavar="FILE", help="Serve this panel file's modules.")
    ] = None,
) -> None:
    """Serve simulated modules to any program, until Ctrl-C.

    Type help while it runs, for the lines that set inputs and disturb modules.
    """
    if pty and tcp:
        raise Failure(Exit.USAGE, "a line has one host.", "Give --pty or --tcp, not both.")
    if panel is not None:
        if modules or echo or parse.baudrate(baudrate) != 9600:
            cure = "Beside --panel, give only --pty or --tcp."
            raise Failure(Exit.USAGE, "the panel file says what to simulate.", cure)
        served, names = _plant(check.load(panel), pty, tcp)
    elif modules:
        line = sim.Line(baudrate=parse.baudrate(baudrate), echo=echo)
        for spec in modules:
            _add(line, spec)
        server = sim.serve_tcp(line, *_endpoint(tcp)) if tcp else sim.serve_pty(line, pty)
        served, names = [_Served(line, server)], Addresses(line)
    else:
        cure = "Give modules such as 1=EX9060, or --panel FILE."
        raise Failure(Exit.USAGE, "nothing to simulate is named.", cure)
    streams.allow_background()
    try:
        # select() keeps time to the microsecond, where epoll rounds up to a millisecond.
        stopping.run(
            _serve(served, names),
            lambda: asyncio.SelectorEventLoop(selectors.SelectSelector()),
        )
    except OSError as error:
        raise Failure(Exit.PORT, f"cannot serve: {error}", "Choose another path or port.") from None
