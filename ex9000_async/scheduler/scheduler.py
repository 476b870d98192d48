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
from typing import Any, TypeVar

import anyio

from ..errors import BusClosedError, Ex9000Error, PortError
from ..link.channel import Port, describe
from ..link.clock import Alarm, clock_of
from ..link.link import Link
from ..link.wire_time import WireTime
from ..values import EventKind, ProtocolName
from .destination import Destination
from .events import Events, logger
from .job import Job, Options
from .keepalive import Keepalive
from .owner import Owner
from .pending import PendingJobs, own_copy
from .stats import Tally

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
    """Runs jobs and feeds on one line. Its public members are all that the layers above use."""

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
        #: The defaults of jobs.
        self.options = options
        self.port_name, self.baudrate = port.name, baudrate
        self._loop = asyncio.get_running_loop()
        self.now = clock_of(self._loop)
        #: What the supervisor sleeps on. It rings when a module may need a check-up.
        self.attention = Alarm()
        #: Called as the bus begins to close, while offs are still accepted.
        self.on_close: dict[Callable[[], object], None] = {}
        #: Called once the last frame has been sent.
        self.after_close: list[Callable[[], None]] = []
        self._alarm = Alarm()
        self._events, self._tally = Events(port.name), Tally()
        self._link = Link(port, baudrate=baudrate, gap=gap, echo=echo, alarm=self._alarm)
        self._pending = PendingJobs(port.name, self._tally)
        self._keepalive = Keepalive(
            WireTime(baudrate, gap, instant=not port.wire_time),
            self._events,
            self._tally,
            timeout=options.timeout,
            heartbeat=heartbeat,
            wake_owner=lambda: self._owner.wake(),
            ask_for_check=self.ask_for_check,
        )
        self._owner: Owner = Owner(
            self._link,
            self._pending,
            self._keepalive,
            self._events,
            self._tally,
            timeout=options.timeout,
            alarm=self._alarm,
            attention=self.attention,
            contact_returned=self._contact_returned,
        )
        self._destinations: dict[tuple[ProtocolName, int | None, bool], Destination] = {}
        self._opened, self._closing, self._served = (asyncio.Event() for _ in range(3))
        # Why calls are refused, and why even the bus's own offs are.
        self._closed: BusClosedError | None = None
        self._aborted: BusClosedError | None = None
        self._failure: Ex9000Error | None = None
        self._host: asyncio.Task[None]

        # What the parts offer to the layers above, as it is.
        self.wait, self.locate = self._pending.wait, self._pending.locate
        self.emit, self.log, self.events = self._events.emit, self._events.log, self._events.reader
        self.stats, self.recent_frames = self._tally.snapshot, self._link.trace.lines
        self.wire_time = self._link.wire_time
        self.feed, self.heartbeat = self._keepalive.set, self._keepalive.beat
        self.check_watchdog = self._keepalive.check_watchdog
        self.check_timeout = self._keepalive.check_timeout

    @property
    def is_up(self) -> bool:
        """Whether the bus and its port are open."""
        return self._closed is None and self._link.failure is None

    @property
    def is_busy(self) -> bool:
        """Whether jobs are pending for modules that are not offline."""
        return any(not job.destination.offline for job in self._pending.jobs)

    def destination(
        self, protocol: ProtocolName, address: int | None, checksum: bool
    ) -> Destination:
        """The one object that stands for this address."""
        key = (protocol, address, checksum)
        if key not in self._destinations:
            self._destinations[key] = Destination(*key)
        return self._destinations[key]

    def ask_for_check(self, destination: Destination) -> None:
        """Have the supervisor look at a module soon."""
        destination.needs_check = True
        self.attention.ring()

    def _contact_returned(self, destination: Destination) -> None:
        if destination.on_return is not None:
            destination.on_return()
        self.ask_for_check(destination)

    def submit(self, job: Job[T]) -> Job[T]:
        """Queue a job and return the one to wait for. That has ended already if it was refused."""
        if asyncio.get_running_loop() is not self._loop:
            raise RuntimeError(
                "this bus belongs to another event loop; under pytest-asyncio, "
                "give the fixture and the test the same loop_scope"
            )
        closed = self._aborted if job.kind.is_own_off else self._closed
        refusal: Ex9000Error | None = closed or self._link.failure
        if refusal is None:
            try:
                job = self._pending.add(job)
            except Ex9000Error as error:
                refusal = error
        if refusal is None:
            self._owner.wake()
        else:
            if job.destination.vacated:
                self.attention.ring()
            job.share = None
            self._pending.fail(job, refusal)
        return job

    async def run(self, job: Job[T]) -> T:
        """Queue a job, and give its result or raise its error."""
        job = self.submit(job)
        if job.ending is not None:
            await asyncio.sleep(_REFUSAL_DELAY)
        return await self.wait(job)

    def fail_waiting(
        self, destination: Destination, chosen: Callable[[Job[Any]], bool], error: Ex9000Error
    ) -> None:
        """End some of the jobs for one destination."""
        self._pending.fail_where(destination.jobs, chosen, error)

    async def sleep(self, seconds: float, destination: Destination, operation: str) -> None:
        """Sleep, unless the bus closes first."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._closing.wait()
        if self._closed is not None:
            error = own_copy(self._closed)
            self.locate(error, destination, operation)
            raise error

    async def start(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        """Open the port, and run `tasks` beside the owner and the keepalive."""
        name = f"ex9000 bus on {self.port_name}"
        self._host = self._loop.create_task(self._run(self._keepalive.run, *tasks), name=name)
        await self._opened.wait()
        if self._failure is not None:
            raise self._failure

    async def aclose(self) -> None:
        """Finish what must finish, close the port, and end every task."""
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
        self._pending.fail_where(self._pending.jobs, lambda job: not job.must_finish, error)
        self._owner.closing = True
        self._closing.set()
        self._alarm.ring()

    async def _run(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        try:
            async with contextlib.AsyncExitStack() as stack, anyio.create_task_group() as group:
                if self._link.port.wire_time:
                    self._alarm.sharpen(stack)
                group.start_soon(self._own_port, name="ex9000 owner")
                for task in tasks:
                    guarded = functools.partial(self._guard, task)
                    group.start_soon(self._persist, guarded, name=f"ex9000 {task.__qualname__}")
                await self._persist(self._wait_until_closed)
                group.cancel_scope.cancel()
        finally:
            self._abort(_cancelled())
            for callback in self.after_close:
                callback()
            self._events.end()

    async def _wait_until_closed(self) -> None:
        await self._closing.wait()
        while self._pending.jobs:
            with contextlib.suppress(Exception):
                await self._pending.wait(next(iter(self._pending.jobs)))
        with anyio.move_on_after(_CLOSING_GRACE + self._link.wire_time(_CLOSING_GRACE_BYTES)):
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
        self._aborted = self._aborted or error
        self._pending.fail_all(error)
        self._opened.set()

    def _crashed(self, crash: Exception) -> None:
        logger.error("%s: a task of the bus crashed", self.port_name, exc_info=crash)
        error = BusClosedError(
            f"a task of the bus crashed: {describe(crash)}",
            advice="Open a new bus, and report this with the traceback",
            port=self.port_name,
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
                error.port = self.port_name
                if not self._opened.is_set():
                    self._failure = error
                    return
                self._link.failure = error
            else:
                if self.now() - began > _SLOWEST_REOPEN:
                    delay = _FIRST_REOPEN
            with anyio.move_on_after(delay):
                await self._closing.wait()
            delay = min(2 * delay, _SLOWEST_REOPEN)

    async def _serve_port(self) -> None:
        channel = await self._link.open()
        try:
            if self._opened.is_set():
                self._events.emit(EventKind.PORT_RESTORED, "the port is open again")
                for destination in list(self._destinations.values()):
                    destination.interruptions += 1
                    self._contact_returned(destination)
            self._opened.set()
            async with anyio.create_task_group() as group:
                group.start_soon(self._persist, channel.listen, name="ex9000 listener")
                await self._persist(self._owner.serve)
                if (failure := self._link.failure) is not None:
                    self._tally.port_losses += 1
                    self._events.emit(EventKind.PORT_LOST, failure.reason)
                    self._pending.fail_all(failure)
                group.cancel_scope.cancel()
                return
            self._abort(_cancelled())  # Only a cancelled listener gets here.
        finally:
            with anyio.CancelScope(shield=True):
                await channel.aclose()
