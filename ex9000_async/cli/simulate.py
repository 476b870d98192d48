"""`ex9000 simulate`."""

import asyncio
import contextlib
import re
import selectors
import sys
from typing import Annotated, Any

import typer

from ex9000_async import sim

from . import parse, stopping
from .connection import Baudrate
from .output import Exit, Failure, address_text, say, value_text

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


async def _serve(line: sim.Line, server: contextlib.AbstractAsyncContextManager[str]) -> None:
    with contextlib.suppress(asyncio.CancelledError):
        async with server as port:
            say(f"Serving {len(line.modules)} simulated module(s) on {port}")
            # A pipe that nobody drains would stall the modules.
            if not sys.stdout.isatty():
                await asyncio.Event().wait()
            say("Ctrl-C stops.")
            shown = {module: module.outputs for module in line.modules}
            while True:
                await asyncio.sleep(_REPORT_INTERVAL)
                for module, before in shown.items():
                    if module.outputs != before:
                        shown[module] = module.outputs
                        say(f"{address_text(module.address)} outputs {value_text(module.outputs)}")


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
    """Serve simulated modules to any program, until Ctrl-C."""
    if pty and tcp:
        raise Failure(Exit.USAGE, "a line has one host.", "Give --pty or --tcp, not both.")
    line = sim.Line(baudrate=parse.baudrate(baudrate), echo=echo)
    for spec in modules:
        _add(line, spec)
    server = sim.serve_tcp(line, *_endpoint(tcp)) if tcp else sim.serve_pty(line, pty)
    try:
        # select() keeps time to the microsecond, where epoll rounds up to a millisecond.
        stopping.run(
            _serve(line, server), lambda: asyncio.SelectorEventLoop(selectors.SelectSelector())
        )
    except OSError as error:
        raise Failure(Exit.PORT, f"cannot serve: {error}", "Choose another path or port.") from None
