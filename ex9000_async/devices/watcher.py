"""What `watch_inputs` and `watch_pulses` share: an iterator that polls on a fixed grid.

A watcher polls only while its consumer awaits the next item. With no task of its own, a loop that
is left by `break` leaves nothing running. It is no true generator, since a cancellation would end
one, and a timeout around one step must not.
"""

import abc
import math
from collections import deque
from collections.abc import AsyncGenerator
from typing import Any, TypeVar

from ..errors import (
    BadReplyError,
    Ex9000Error,
    NoReplyError,
    PortError,
    QueueFullError,
    RejectedError,
)
from ..scheduler.job import Options
from .reference import ModuleReference

T = TypeVar("T")


def is_outage(error: Ex9000Error) -> bool:
    """Whether a later poll may work."""
    if isinstance(error, RejectedError):
        return error.temporary
    return isinstance(error, NoReplyError | BadReplyError | PortError | QueueFullError)


class Watcher(AsyncGenerator[T, None]):
    """Calls `poll` at multiples of the interval from its first step. Missed ticks are skipped."""

    operation: str

    def __init__(self, reference: ModuleReference, options: Options, interval: float) -> None:
        self._reference, self._options, self._interval = reference, options, interval
        self._items: deque[T] = deque()
        self._start: float | None = None
        self._next_tick = 0
        self._stepping = self._ended = False

    @abc.abstractmethod
    async def _poll(self) -> None:
        """Read the module, and add any items. It may be cancelled at any await."""

    @abc.abstractmethod
    def _note_outage(self) -> None:
        """A poll has failed. Add any item for that."""

    async def asend(self, value: None) -> T:
        """Give the next item."""
        if self._stepping:
            raise RuntimeError(f"another task already waits for this {self.operation}")
        self._stepping = True
        try:
            while not self._ended:
                if self._items:
                    return self._items.popleft()
                await self._step()
        except Exception:
            self._ended = True
            raise
        finally:
            self._stepping = False
        raise StopAsyncIteration

    async def athrow(self, typ: Any, val: Any = None, tb: Any = None, /) -> T:
        """End the watcher, and raise the exception given."""
        self._ended = True
        return await super().athrow(typ, val, tb)

    async def _step(self) -> None:
        reference, now = self._reference, self._reference.scheduler.now()
        tick = 0
        if self._start is None:
            self._start = now
        else:
            elapsed = now - self._start
            tick = max(self._next_tick, math.floor(elapsed / self._interval))
            delay = max(0.0, tick * self._interval - elapsed)
            await reference.scheduler.sleep(delay, reference.module.destination, self.operation)
        dialect = reference.dialect
        try:
            await self._poll()
        except Ex9000Error as error:
            if not is_outage(error):
                raise
            if reference.dialect is not dialect:
                return  # The read was waiting when the module's address changed.
            self._note_outage()
        self._next_tick = tick + 1
