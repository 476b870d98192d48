"""A host of plain bytes, so that the simulator is tested apart from the driver."""

import asyncio
import contextlib

from tests.helpers import dcon, now, rtu


class Host:
    def __init__(self, stream):
        self.stream = stream

    async def pieces(self, frame, wait=0.5):
        """Send a frame, and give what is heard within `wait`, each piece with its delay."""
        heard, began = [], now()
        await self.stream.send(frame)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait):
                async for piece in self.stream:
                    heard.append((now() - began, piece))
        return heard

    async def ask(self, frame):
        return b"".join(piece for _, piece in await self.pieces(frame))

    async def dcon(self, text):
        return (await self.ask(dcon(text))).decode().removesuffix("\r")

    async def expect(self, pdu, reply, address=1):
        heard = await self.ask(rtu(f"{address:02X} {pdu}"))
        assert heard == (rtu(f"{address:02X} {reply}") if reply else b"")


@contextlib.asynccontextmanager
async def host_on(line, baudrate=9600):
    async with await line.connect(baudrate) as stream:
        yield Host(stream)
