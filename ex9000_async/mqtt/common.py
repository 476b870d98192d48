"""What the bridge's parts share: the log, the clock, the topics' names, and running tasks."""

import asyncio
import logging
import sys
import time
from collections.abc import Coroutine
from typing import Any

import attrs

logger = logging.getLogger("ex9000_async.mqtt")


def clock() -> float:
    """Seconds that never step back. On Linux they also count while the machine is suspended."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


def shown(value: object) -> str:
    """Something from the broker, quoted, escaped and short enough for a log."""
    text = ascii(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


@attrs.frozen
class Topics:
    """The topics of the panel that has this name."""

    name: str

    def __call__(self, *levels: str) -> str:
        return "/".join(("ex9000", self.name, *levels))

    def levels(self, topic: str) -> list[str]:
        """The levels of a topic below the panel's own, or none if it is not one of its topics."""
        return topic.split("/")[2:] if topic.startswith(self("")) else []


class Waiters:
    """Tasks that wait for news."""

    def __init__(self) -> None:
        self._woken, self._count = asyncio.Event(), 0

    async def wait(self) -> None:
        """Wait for the next `wake`."""
        self._count += 1
        try:
            await self._woken.wait()
        finally:
            self._count -= 1

    def wake(self) -> bool:
        """Wake them, and return whether there are any."""
        self._woken.set()
        self._woken.clear()
        return self._count > 0


async def race(*works: Coroutine[Any, Any, None]) -> None:
    """Run coroutines until one ends, cancel the others, and end as that one did."""
    tasks = [asyncio.create_task(work, name="ex9000 bridge") for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    next(task for task in tasks if task in done).result()
