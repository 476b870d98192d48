"""The host's end of a line, in process."""

import asyncio

import anyio
import anyio.abc

from ._wire import Wire

# Like a serial driver, it loses what the host leaves unread beyond this.
_CAPACITY = 65536


class Stream(anyio.abc.ByteStream):
    """The byte stream that `Line.connect` gives."""

    def __init__(self, wire: Wire, baudrate: int) -> None:
        self._wire = wire
        self._baudrate = baudrate
        self._loop = asyncio.get_running_loop()
        self._unread = b""
        self._reader: asyncio.Future[None] | None = None
        self._closed = False
        self._broken = False

    def deliver(self, data: bytes) -> None:
        """Keep bytes for the reader, dropping what a full buffer cannot hold."""
        self._unread += data[: _CAPACITY - len(self._unread)]
        self._wake()

    def unplugged(self) -> None:
        """Break for good, and wake the reader."""
        self._broken = True
        self._wire.detach(self)
        self._wake()

    def plugged_in(self) -> None:
        """A broken stream stays broken, as an open descriptor does."""

    def _wake(self) -> None:
        if self._reader is not None and not self._reader.done():
            self._reader.set_result(None)

    def _check(self) -> None:
        if self._closed:
            raise anyio.ClosedResourceError
        if self._broken:
            raise anyio.BrokenResourceError("the simulated adapter was unplugged")

    async def send(self, item: bytes) -> None:
        self._check()
        self._wire.hear(bytes(item), self._loop.time(), self._baudrate)

    async def receive(self, max_bytes: int = 65536) -> bytes:
        self._check()
        if self._reader is not None:
            raise anyio.BusyResourceError("reading from")
        while not self._unread:
            self._reader = self._loop.create_future()
            try:
                await self._reader
            finally:
                self._reader = None
            self._check()
        data, self._unread = self._unread[:max_bytes], self._unread[max_bytes:]
        return data

    async def send_eof(self) -> None:
        raise NotImplementedError("a serial line has no end of file")

    async def aclose(self) -> None:
        self._closed = True
        self._wire.detach(self)
        self._wake()
