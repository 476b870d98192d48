"""What every kind of port looks like to the link."""

from collections.abc import Awaitable, Callable
from typing import Protocol

import attrs


class Listener(Protocol):
    """What an open port reports to."""

    def bytes_heard(self, data: bytes) -> None:
        """Take bytes that have arrived."""

    def port_lost(self, cause: BaseException | None) -> None:
        """Learn that the port has failed, or with `None` that its other end has closed."""


class Channel(Protocol):
    """An open port. It reports its own loss to its listener, and raises nothing."""

    #: Whether it is known to be a network connection.
    networked: bool

    async def listen(self) -> None:
        """Pass incoming bytes to the listener, if that takes a task."""

    async def send(self, data: bytes) -> None:
        """Write one frame. A failure goes to the listener as the loss of the port."""

    async def aclose(self) -> None:
        """Close, dropping whatever has not been sent."""


@attrs.frozen
class Port:
    """A port that can be opened again and again. `open` raises `PortError`.

    Attributes:
        wire_time: Whether bytes take time to travel.
        remote: Whether a device server may stand between the port and the line.
    """

    name: str
    open: Callable[[Listener], Awaitable[Channel]]
    wire_time: bool = True
    remote: bool = False


def describe(cause: BaseException | None) -> str:
    """The innermost cause as one line of plain text."""
    if cause is None:
        return "the other end closed it"
    while (
        inner := cause.exceptions[0] if isinstance(cause, BaseExceptionGroup) else cause.__cause__
    ):
        cause = inner
    return printable(str(cause) or type(cause).__name__)


def printable(text: str) -> str:
    """Escape a text if it holds characters that could upset a terminal or a log."""
    return text if text.isprintable() else ascii(text)
