"""When a bus closes, and how its tasks outlast a shutdown that cancels every task.

`asyncio.run` and many signal handlers cancel all tasks at once. The application's tasks may then
still switch outputs off in their `finally` blocks, so the bus goes on until they have ended.
"""

import asyncio
import math
import weakref
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import anyio

from ..errors import BusClosedError

T = TypeVar("T")

# A task that ignores its cancellation must not keep the bus open for ever.
_LONGEST_SHUTDOWN = 60.0

# The tasks of every bus, which wait for no other bus, and whether each has been cancelled once.
_bus_tasks: "weakref.WeakKeyDictionary[asyncio.Task[Any], bool]" = weakref.WeakKeyDictionary()


def cancelled_error() -> BusClosedError:
    """What callers get from a bus whose tasks were cancelled."""
    return BusClosedError("the bus was closed, as its task was cancelled")


class Shutdown:
    """Calls `close` once the tasks that were cancelled together with the bus's have ended."""

    def __init__(self, close: Callable[[], None]) -> None:
        self._close = close
        self._awaited: set[asyncio.Task[Any]] = set()
        self._limit: asyncio.TimerHandle | None = None

    async def persist(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work`, and again if this task is cancelled from outside for the first time."""
        task = asyncio.current_task()
        assert task is not None
        _bus_tasks.setdefault(task, False)
        try:
            return await work()
        except asyncio.CancelledError:
            if _bus_tasks[task] or anyio.current_effective_deadline() == -math.inf:
                raise
            _bus_tasks[task] = True
            task.uncancel()
        self._begin()
        return await work()

    def _begin(self) -> None:
        if self._limit is not None:
            return
        self._limit = asyncio.get_running_loop().call_later(_LONGEST_SHUTDOWN, self._close)
        self._awaited = {t for t in asyncio.all_tasks() if t.cancelling() and t not in _bus_tasks}
        for task in self._awaited:
            task.add_done_callback(self._task_ended)
        if not self._awaited:
            self._close()

    def _task_ended(self, task: "asyncio.Task[Any]") -> None:
        self._awaited.discard(task)
        if not self._awaited:
            self._close()

    def end(self) -> None:
        """The bus has closed, so there is nothing to wait for."""
        if self._limit is not None:
            self._limit.cancel()
