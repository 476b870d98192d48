"""The scheduler's front, and the life of its tasks and its port.

The task group lives in a host task of its own, because a group must be left by the task that
entered it, and a bus may be opened in one task and closed in another.
"""

import asyncio
import contextlib
import functools
import importlib
import math
from collections.abc import Awaitable, Callable
from typing import TypeVar

import anyio

from ..errors import BusClosedError, Ex9000Error, PortError
from ..link.channel import Port, describe
from ..link.clock import Alarm, clock_of
from ..link.link import Link
from ..values import EventKind, ProtocolName
from .backlog import Backlog, own_copy
from .job import Job, Options
from .keepalive import Keepalive
from .owner import Owner
from .reports import Reports, logger
from .station import Station

# anyio loads its back end on first use, which would block the event loop inside `open_bus`.
with contextlib.suppress(ImportError):
    importlib.import_module("anyio._backends._asyncio")

T = TypeVar("T")

_FIRST_REOPEN, _SLOWEST_REOPEN = 0.05, 1.0
# A reply still to come would reach whoever opens the port next, so closing waits a little.
_CLOSING_GRACE, _CLOSING_GRACE_BYTES = 0.25, 45
# A caller that retries in a tight loop must not take the processor from the others.
_REFUSAL_DELAY = 0.001


def _cancelled() -> BusClosedError:
    return BusClosedError("the bus was closed, as its task was cancelled")


class Scheduler:
    def __init__(
        self,
        port: Port,
        options: Options,
        *,
        baudrate: int,
        gap: float,
        echo: bool | None,
        heartbeat: float | None,
    ) -> None:
        self.options = options
        self._loop = asyncio.get_running_loop()
        self.now = clock_of(self._loop)
        self._alarm = Alarm()
        #: Rings when a station has become suspect.
        self.attention = Alarm()
        #: Called as the bus begins to close, while cleanup jobs are still accepted.
        self.on_close: dict[Callable[[], None], None] = {}
        self.reports = Reports(port.name)
        self.link = Link(port, baudrate=baudrate, gap=gap, echo=echo, alarm=self._alarm)
        self.backlog = Backlog(port.name, self.reports)
        self.keepalive = Keepalive(
            self.link,
            self.reports,
            heartbeat=heartbeat,
            wake_owner=lambda: self._owner.wake(),
            suspect=self.suspect,
        )
        self._owner: Owner = Owner(
            self.link,
            self.backlog,
            self.keepalive,
            self.reports,
            timeout=options.timeout,
            alarm=self._alarm,
            suspect=self.suspect,
        )
        self._stations: dict[tuple[ProtocolName, int | None, bool], Station] = {}
        self._opened, self._closing, self._served = (asyncio.Event() for _ in range(3))
        self._closed: BusClosedError | None = None
        self._failure: Ex9000Error | None = None
        self._host: asyncio.Task[None]

    @property
    def is_up(self) -> bool:
        return self._closed is None and self.link.failure is None

    def station(self, protocol: ProtocolName, address: int | None, checksum: bool) -> Station:
        key = (protocol, address, checksum)
        if key not in self._stations:
            self._stations[key] = Station(*key)
        return self._stations[key]

    def suspect(self, station: Station) -> None:
        station.suspect = True
        self.attention.ring()

    def submit(self, job: Job[T]) -> Job[T]:
        """Queue a job and return the one to wait for. That is done already if it was refused."""
        if asyncio.get_running_loop() is not self._loop:
            raise RuntimeError(
                "this bus belongs to another event loop; under pytest-asyncio, "
                "give the fixture and the test the same loop_scope"
            )
        if not (job.cleanup or job.background):
            self.keepalive.check_timeout(job.options.timeout)
        refusal: Ex9000Error | None = self._closed or self.link.failure
        if refusal is None:
            try:
                job = self.backlog.add(job)
            except Ex9000Error as error:
                refusal = error
        if refusal is None:
            self._owner.wake()
        else:
            job.share = None
            self.backlog.fail(job, refusal)
        return job

    async def run(self, job: Job[T]) -> T:
        job = self.submit(job)
        if job.done:
            await asyncio.sleep(_REFUSAL_DELAY)
        return await self.backlog.wait(job)

    async def sleep(self, seconds: float, station: Station, operation: str) -> None:
        """Sleep, unless the bus closes first."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._closing.wait()
        if self._closed is not None:
            error = own_copy(self._closed)
            self.backlog.stamp(error, station, operation)
            raise error

    async def start(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        """Open the port, and run `tasks` beside the owner and the keepalive."""
        name = f"ex9000 bus on {self.link.port.name}"
        self._host = self._loop.create_task(self._run(self.keepalive.run, *tasks), name=name)
        await self._opened.wait()
        if self._failure is not None:
            raise self._failure

    async def aclose(self) -> None:
        self._begin_closing(BusClosedError("the bus is closed"))
        with anyio.CancelScope(shield=True):
            # Unlike awaiting the task, this does not pass a cancellation on to it.
            await asyncio.wait([self._host])

    def _begin_closing(self, error: BusClosedError) -> None:
        if self._closed is not None:
            return
        for callback in list(self.on_close):
            callback()
        self._closed = error
        for job in list(self.backlog.jobs):
            if not job.must_finish:
                self.backlog.fail(job, error)
        self._owner.closing = True
        self._closing.set()
        self._alarm.ring()

    async def _run(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        try:
            async with contextlib.AsyncExitStack() as stack, anyio.create_task_group() as group:
                if self.link.port.wire_time:
                    self._alarm.sharpen(stack)
                group.start_soon(self._own_port, name="ex9000 owner")
                for task in tasks:
                    guarded = functools.partial(self._guard, task)
                    group.start_soon(self._persist, guarded, name=f"ex9000 {task.__qualname__}")
                await self._persist(self._wait_until_closed)
                group.cancel_scope.cancel()
        finally:
            self._abort(_cancelled())
            self.reports.end()

    async def _wait_until_closed(self) -> None:
        await self._closing.wait()
        for job in list(self.backlog.jobs):
            with contextlib.suppress(Exception):
                await self.backlog.wait(job)
        with anyio.move_on_after(_CLOSING_GRACE + self.link.wire_time(_CLOSING_GRACE_BYTES)):
            await self._served.wait()

    async def _persist(self, work: Callable[[], Awaitable[None]]) -> None:
        """Take a first cancellation from outside as closing, which still needs `work`.

        `asyncio.run` and many signal handlers cancel every task, and a pulse must end even then.
        """
        try:
            await work()
        except asyncio.CancelledError:
            task = asyncio.current_task()
            if task is None or anyio.current_effective_deadline() == -math.inf:
                raise
            task.uncancel()
        else:
            return
        self._begin_closing(_cancelled())
        await work()

    def _abort(self, error: BusClosedError) -> None:
        self._begin_closing(error)
        self.backlog.fail_all(error)
        self._opened.set()

    def _crashed(self, crash: Exception) -> None:
        logger.error("%s: a task of the bus crashed", self.link.port.name, exc_info=crash)
        error = BusClosedError(
            f"a task of the bus crashed: {describe(crash)}",
            advice="Open a new bus, and report this with the traceback",
            port=self.link.port.name,
        )
        error.__cause__ = crash.exceptions[0] if isinstance(crash, ExceptionGroup) else crash
        self._failure = error
        self._abort(error)

    async def _guard(self, task: Callable[[], Awaitable[None]]) -> None:
        try:
            await task()
        except Exception as crash:
            self._crashed(crash)

    async def _own_port(self) -> None:
        """The owner task."""
        try:
            await self._guard(self._open_and_reopen)
        finally:
            # If this task alone was cancelled, no caller may be left waiting for it.
            self._abort(_cancelled())
            self._served.set()

    async def _open_and_reopen(self) -> None:
        delay = _FIRST_REOPEN
        while self._closed is None:
            began = self.now()
            try:
                await self._serve_port()
            except PortError as error:
                error.port = self.link.port.name
                if not self._opened.is_set():
                    self._failure = error
                    return
                self.link.failure = error
            else:
                if self.now() - began > _SLOWEST_REOPEN:
                    delay = _FIRST_REOPEN
            with anyio.move_on_after(delay):
                await self._closing.wait()
            delay = min(2 * delay, _SLOWEST_REOPEN)

    async def _serve_port(self) -> None:
        channel = await self.link.open()
        try:
            if self._opened.is_set():
                self.reports.emit(EventKind.PORT_RESTORED, "the port is open again")
                for station in self._stations.values():
                    station.outages += 1
                    self.suspect(station)
            self._opened.set()
            async with anyio.create_task_group() as group:
                group.start_soon(self._persist, channel.listen, name="ex9000 listener")
                await self._persist(self._owner.serve)
                if (failure := self.link.failure) is not None:
                    self.reports.counts["port_losses"] += 1
                    self.reports.emit(EventKind.PORT_LOST, failure.reason)
                    self.backlog.fail_all(failure)
                group.cancel_scope.cancel()
                return
            self._abort(_cancelled())  # Only a cancelled listener gets here.
        finally:
            with anyio.CancelScope(shield=True):
                await channel.aclose()
