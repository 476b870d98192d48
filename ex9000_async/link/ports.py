"""Turns the `port` argument of `open_bus` into a port."""

import os
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Protocol, TypeAlias, runtime_checkable
from urllib.parse import urlsplit

from anyio.abc import ByteStream

from .channel import Port, printable
from .serial_port import open_serial
from .stream import connect_tcp, open_stream


@runtime_checkable
class SimulatedLine(Protocol):
    """What the bus needs of a `sim.Line`, which it may not import."""

    @property
    def wire_time(self) -> bool:
        """Whether bytes take time to travel."""

    async def connect(self, baudrate: int) -> ByteStream:
        """Open the host's end at this rate."""


PortSpec: TypeAlias = str | os.PathLike[str] | SimulatedLine | Callable[[], Awaitable[ByteStream]]


def resolve(spec: PortSpec, baudrate: int) -> Port:
    """Check the argument and tell what kind of port it is, without opening it."""
    if isinstance(spec, str | os.PathLike):
        name = os.fspath(spec)
        if not name:
            raise ValueError("port is empty")
        if "\0" in name:
            raise ValueError(f"a port's name cannot hold a NUL character: {name!r}")
        if "://" in name:
            return _from_url(name)
        return Port(printable(name), partial(open_serial, name, baudrate))
    if isinstance(spec, SimulatedLine):
        advice = "Plug the line in, and close any other bus on it"
        opener = partial(open_stream, partial(spec.connect, baudrate), advice)
        return Port("simulator", opener, wire_time=spec.wire_time)
    if callable(spec):
        name = printable(getattr(spec, "__name__", "stream"))
        advice = "Check the function that opens the stream"
        return Port(name, partial(open_stream, spec, advice), remote=True)
    raise TypeError(
        f"port must be a device name, a socket:// URL, a sim.Line or a callable, not {spec!r}"
    )


def _from_url(url: str) -> Port:
    scheme = url.partition("://")[0]
    if scheme.lower() != "socket":
        raise ValueError(
            f"the URL scheme {scheme!r} is not supported; use a device name or socket://host:port"
        )
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
        extra = parts.path.strip("/") or parts.query or parts.fragment or parts.username
    except ValueError:
        host = port = extra = None
    if not host or not port or extra:
        raise ValueError(f"a device server's URL is socket://host:port, not {url!r}")
    advice = "Check the address, and that the server is in raw TCP mode and has no other client"
    opener = partial(open_stream, partial(connect_tcp, host, port), advice)
    return Port(printable(url), opener, remote=True)
