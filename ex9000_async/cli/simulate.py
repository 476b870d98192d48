"""`ex9000 simulate`."""

import asyncio
import contextlib
import itertools
import re
import selectors
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from ex9000_async import sim

from . import parse, stopping, streams
from .connection import Baudrate
from .controls import Addresses, Controls, Names
from .output import Exit, Failure

_REPORT_INTERVAL = 0.05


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


class _Follower:
    """Follows a module's history, so that it misses no change between two looks."""

    def __init__(self, module: sim.Module) -> None:
        self._module = module
        self._last = sim.OutputChange(0.0, module.outputs)

    def news(self, names: Names) -> Iterator[str]:
        history = reversed(self._module.history)
        for change in reversed([*itertools.takewhile(lambda c: c is not self._last, history)]):
            yield from names.change(self._module, self._last.outputs.mask, change)
            self._last = change


async def _serve(
    servers: dict[sim.Line, contextlib.AbstractAsyncContextManager[str]], names: Names
) -> None:
    async with contextlib.AsyncExitStack() as stack:
        # Ctrl-C is the way to stop, so it is no failure.
        stack.enter_context(contextlib.suppress(asyncio.CancelledError))
        say = stack.enter_context(contextlib.closing(streams.Printer(sys.stdout)))
        note = stack.enter_context(contextlib.closing(streams.Printer(sys.stderr)))
        ports = {line: await stack.enter_async_context(s) for line, s in servers.items()}
        for line, port in ports.items():
            say(f"Serving {len(line.modules)} simulated module(s) on {port}")
        if sys.stdout and sys.stdout.isatty():
            say("Type help for the commands. Ctrl-C stops.")
        streams.read_lines(Controls(names, say, note).obey)
        followers = [_Follower(module) for line in servers for module in line.modules]
        while True:
            try:
                await asyncio.sleep(_REPORT_INTERVAL)
            finally:
                for follower in followers:
                    for report in follower.news(names):
                        say(report)


def simulate(
    modules: Annotated[
        list[str],
        typer.Argument(
            metavar="ADDRESS=MODEL...",
            help="Such as 1=EX9060 2=EX9051:dcon. Also :checksum, :init, :19200, and 1-8=EX9060.",
        ),
    ],
    pty: Annotated[str | None, typer.Option(metavar="PATH", help="Serve on a pty here.")] = None,
    tcp: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve on TCP.")] = None,
    baudrate: Baudrate = "9600",
    echo: Annotated[bool, typer.Option("--echo", help="The adapter hears itself.")] = False,
) -> None:
    """Serve simulated modules to any program, until Ctrl-C.

    Type help while it runs, for the lines that set inputs and disturb modules.
    """
    if pty and tcp:
        raise Failure(Exit.USAGE, "a line has one host.", "Give --pty or --tcp, not both.")
    line = sim.Line(baudrate=parse.baudrate(baudrate), echo=echo)
    for spec in modules:
        _add(line, spec)
    streams.allow_background()
    server = sim.serve_tcp(line, *_endpoint(tcp)) if tcp else sim.serve_pty(line, pty)
    try:
        # select() keeps time to the microsecond, where epoll rounds up to a millisecond.
        stopping.run(
            _serve({line: server}, Addresses(line)),
            lambda: asyncio.SelectorEventLoop(selectors.SelectSelector()),
        )
    except OSError as error:
        raise Failure(Exit.PORT, f"cannot serve: {error}", "Choose another path or port.") from None
