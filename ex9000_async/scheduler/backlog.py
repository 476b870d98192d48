"""The jobs that have been accepted and are not done: admission, waiting, and their ends."""

import asyncio
import copy
import itertools
from collections.abc import Hashable
from typing import Any, TypeVar

from ..errors import DeviceOfflineError, Ex9000Error, QueueFullError, WatchdogTrippedError
from ..link.clock import clock_of
from ..values import EventKind, Priority
from .job import Job
from .queue import JobQueue
from .reports import Reports
from .station import Station

T = TypeVar("T")
E = TypeVar("E", bound=Exception)

QUEUE_LIMIT = 10_000


def own_copy(error: E) -> E:
    """One exception raised in several tasks would gather all of their tracebacks."""
    twin = copy.copy(error)
    twin.__cause__ = error.__cause__
    return twin


def _offline_error() -> DeviceOfflineError:
    return DeviceOfflineError(
        "the module has stopped answering, so this was not sent",
        advice="Check its power and wiring; reads work again as soon as it answers a probe",
    )


def _fails_offline(job: Job[Any]) -> bool:
    return not (job.writes or job.background or job.searching or job.sent)


class Backlog:
    def __init__(self, port: str, reports: Reports) -> None:
        self._port, self._reports = port, reports
        self._loop = asyncio.get_running_loop()
        self._now = clock_of(self._loop)
        self._numbers = itertools.count()
        self._shareable: dict[Hashable, Job[Any]] = {}
        self._parked: dict[Job[Any], None] = {}
        self.queue = JobQueue()
        self.jobs: dict[Job[Any], None] = {}

    def add(self, job: Job[T]) -> Job[T]:
        """Accept a job, and return it or the waiting read that will answer for it."""
        counts = self._reports.counts
        if job.station.offline and _fails_offline(job):
            raise _offline_error()
        if counts["waiting"] >= QUEUE_LIMIT and not (job.background or job.cleanup):
            raise QueueFullError(
                f"{QUEUE_LIMIT:,} requests are already waiting",
                advice="Make requests no faster than the line can carry them",
            )
        counts["requests"] += 1
        default = Priority.HIGH if job.writes else Priority.NORMAL
        job.priority = default if job.options.priority is None else job.options.priority
        if (
            job.share is not None
            and (twin := self._shareable.setdefault(job.share, job)) is not job
        ):
            counts["shared"] += 1
            self.raise_priority(twin, job.priority)
            return twin
        job.number, job.queued_at = next(self._numbers), self._now()
        self.jobs[job] = job.station.jobs[job] = None
        job.station.order.add(job)
        self.queue.add(job)
        return job

    def raise_priority(self, job: Job[Any], priority: Priority) -> None:
        if priority > job.priority:
            self._parked.pop(job, None)
            self.queue.remove(job)
            job.priority = priority
            self.queue.add(job)

    async def wait(self, job: Job[T]) -> T:
        if not job.done:
            waiter = self._loop.create_future()
            job.waiters[waiter] = None
            self._reports.counts["waiting"] += not job.background
            try:
                await waiter
            finally:
                self._reports.counts["waiting"] -= not job.background
                del job.waiters[waiter]
                if not (job.done or job.sent or job.waiters or job.must_finish):
                    self.drop(job)
        if job.error is not None:
            raise own_copy(job.error).with_traceback(job.error.__traceback__)
        return job.result

    def started(self, job: Job[Any], now: float) -> None:
        """Its first frame is going out, so a read made from now on could be newer than it."""
        self._unshare(job)
        self._reports.queue_waits.add(now - job.queued_at)

    def _unshare(self, job: Job[Any]) -> None:
        if job.share is not None:
            del self._shareable[job.share]
            job.share = None

    def park(self, job: Job[Any]) -> None:
        self.queue.remove(job)
        self._parked[job] = None

    def unpark_all(self) -> None:
        for job in self._parked:
            self.queue.add(job)
        self._parked.clear()

    def advance(
        self, job: Job[Any], reply: object = None, error: Ex9000Error | None = None
    ) -> None:
        """Run the job's plan up to its next exchange, or to its end."""
        job.tries, job.echo_probed = 0, False
        try:
            job.step = job.plan.send(reply) if error is None else job.plan.throw(error)
        except StopIteration as stop:
            self.succeed(job, stop.value)
        except Exception as failure:
            self.fail(job, failure)

    def succeed(self, job: Job[T], result: T) -> None:
        job.result, job.succeeded = result, True
        self.drop(job)

    def fail(self, job: Job[Any], error: Exception) -> None:
        job.error = error = own_copy(error).with_traceback(error.__traceback__)
        if isinstance(error, Ex9000Error):
            self.stamp(error, job.station, job.operation)
            error.request, error.reply = job.sent, job.heard
            # After a trip the outputs are safe, whatever became of a write to them.
            safe = isinstance(error, WatchdogTrippedError)
            job.may_have_applied &= not (safe and job.outputs)
            error.may_have_applied, error._wanted_change = job.may_have_applied, job.writes
            if job.must_finish and not safe:
                message = f"{job.operation} may have left outputs changed: {error.reason}"
                self._reports.emit(EventKind.OUTPUT_STUCK, message, job.station)
                error.advice = f"Outputs may have been left on or changed. {error.advice}".strip(
                    ". "
                )
        self.drop(job)

    def fail_all(self, error: Ex9000Error) -> None:
        for job in list(self.jobs):
            self.fail(job, error)

    def fail_reads(self, station: Station) -> None:
        for job in list(filter(_fails_offline, station.jobs)):
            self.fail(job, _offline_error())

    def stamp(self, error: Ex9000Error, station: Station, operation: str) -> None:
        error.port, error.address, error.operation = self._port, station.address, operation

    def drop(self, job: Job[Any]) -> None:
        job.done = True
        job.plan.close()
        self.jobs.pop(job, None)
        self._parked.pop(job, None)
        self.queue.remove(job)
        job.station.jobs.pop(job, None)
        job.station.order.remove(job)
        self._unshare(job)
        for waiter in job.waiters:
            if not waiter.done():
                waiter.set_result(None)
