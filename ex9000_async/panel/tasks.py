"""The panel's tasks, which outlast a shutdown that cancels every task.

Closing a panel takes frames, and so takes tasks. A cancellation from outside is therefore reported
to the owner, as a request to close, and the work goes on until the panel itself ends it.
"""

import asyncio
import weakref
from collections.abc import Callable, Collection, Coroutine
from typing import Any

# The tasks of every panel, none of which waits for another panel in a shutdown.
_panel_tasks: "weakref.WeakSet[asyncio.Task[None]]" = weakref.WeakSet()


class Worker:
    """Runs `work` in a task, and again from its start if someone else cancels that task."""

    def __init__(
        self, tasks: "Tasks", name: str, work: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        self._tasks, self._name, self._work = tasks, f"ex9000 panel: {name}", work
        self._stopped = False
        self.finished: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        tasks.workers.add(self)
        self._start()

    def stop(self) -> None:
        """Cancel it for good. A request that it has in the bus's queue is withdrawn at once."""
        self._stopped = True
        self._task.cancel()

    def _start(self) -> None:
        self._task = asyncio.create_task(self._work(), name=self._name)
        _panel_tasks.add(self._task)
        self._task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        if task.cancelled() and not self._stopped:
            self._tasks.on_cancel()
            if not self._stopped:
                self._start()
                return
        self._tasks.workers.discard(self)
        self.finished.set_result(None)
        if not task.cancelled() and (crash := task.exception()) is not None:
            self._tasks.on_crash(crash)


class Tasks:
    """The workers of one panel, and whom to tell when one is cancelled or crashes."""

    def __init__(
        self, on_cancel: Callable[[], None], on_crash: Callable[[BaseException], None]
    ) -> None:
        self.on_cancel, self.on_crash = on_cancel, on_crash
        self.workers: set[Worker] = set()

    def start(self, name: str, work: Callable[[], Coroutine[Any, Any, None]]) -> Worker:
        """Start a worker. `work` must be safe to run again."""
        return Worker(self, name, work)

    async def outlast(
        self, futures: Collection[asyncio.Future[Any]], seconds: float | None = None
    ) -> None:
        """Wait until one of `futures` is done or `seconds` have passed, even if cancelled.

        The task is not uncancelled, as a bus stays open only while a cancelled task lives.
        """
        loop = asyncio.get_running_loop()
        began = loop.time()
        while True:
            left = None if seconds is None else began + seconds - loop.time()
            try:
                await asyncio.wait(futures, timeout=left, return_when=asyncio.FIRST_COMPLETED)
                return
            except asyncio.CancelledError:
                self.on_cancel()


async def cancelled_tasks_end() -> None:
    """Wait for the application's cancelled tasks, whose `finally` may yet switch outputs off."""
    while tasks := [t for t in asyncio.all_tasks() if t.cancelling() and t not in _panel_tasks]:
        await asyncio.wait(tasks, timeout=0.1)  # One may also have been uncancelled.


def resolve(future: asyncio.Future[Any], result: object = None) -> None:
    """Give a future its result, unless it has one or its waiter was cancelled."""
    if not future.done():
        future.set_result(result)
