"""The owner's turn-by-turn loop: what goes on the line next, and what its outcome means.

Invariants:
- The next frame is chosen only when the line is free, and is sent with no await in between. So
  whatever was queued or cancelled during the gap counts.
- A frame that was sent is always waited out, whether or not anyone still wants its reply.
- A retry is a new turn, which anything more urgent precedes.
"""

import asyncio
import math
from collections.abc import Callable
from typing import Any

from ..errors import BadReplyError, Ex9000Error, NoReplyError
from ..link.clock import Alarm, clock_of, let_input_in
from ..link.link import Link, Outcome
from ..protocol.exchange import Exchange
from ..values import EventKind, Priority
from .backlog import Backlog, own_copy
from .job import Job
from .keepalive import Keepalive
from .quiet import QuietWindows
from .reports import Reports
from .station import Station

# After a retry has helped, the line is known to lose frames, and might lose feeds too.
_LOSSY_FOR = 30.0


class Owner:
    def __init__(
        self,
        link: Link,
        backlog: Backlog,
        keepalive: Keepalive,
        reports: Reports,
        *,
        timeout: float,
        alarm: Alarm,
        suspect: Callable[[Station], None],
    ) -> None:
        self._link, self._backlog, self._keepalive = link, backlog, keepalive
        self._reports, self._alarm, self._suspect = reports, alarm, suspect
        self._timeout = timeout
        self._now = clock_of(asyncio.get_running_loop())
        self._windows = QuietWindows()
        self._feeds_in_a_row = 0
        self._lossy_until = -math.inf
        self._idle = False
        #: Set to end `serve` once nothing is left to do or to wait out.
        self.closing = False

    def wake(self) -> None:
        if self._idle:
            self._alarm.ring()

    async def serve(self) -> None:
        """Run the line until the port is lost or the bus closes."""
        link, windows, keepalive = self._link, self._windows, self._keepalive
        while link.failure is None:
            now = self._now()
            if now >= windows.next_expiry:
                windows.expire(now)
                await let_input_in()
                self._backlog.unpark_all()
                continue
            limit = keepalive.latest_start(now)
            if now < (free := link.free_at(None, limit)):
                await self._alarm.wait(free, precise=True)
                continue
            if self.closing and not self._backlog.jobs:
                if not windows:
                    return
                await self._rest()
                continue
            head, job = self._choose(now)
            held_until = windows.holds_line_until(job) if windows else None
            exchange = None if job is None or held_until else self._next_exchange(job)
            feed = None
            # On a machine too slow for the plan, feeding could otherwise take every turn.
            if keepalive and (exchange is None or self._feeds_in_a_row <= 2 * len(keepalive)):
                busy_until = held_until or now
                if job and exchange:
                    busy_until = now + link.gap_for(exchange) + self._wait_for(job, exchange)
                feed = keepalive.next_feed(now, busy_until, only_if_forced=bool(held_until))
            if feed is not None:
                exchange = feed.exchange
            if exchange is None:
                await self._rest()
            elif now < (free := link.free_at(exchange, limit)):
                await self._alarm.wait(free, precise=True)
            elif feed is not None:
                self._feeds_in_a_row += 1
                address = feed.address
                doubtful = bool(windows) or link.is_noisy(now) or now < self._lossy_until
                keepalive.fed(feed, now, doubtful=doubtful)
                await link.broadcast(exchange, address)
            elif head and job:
                self._feeds_in_a_row = 0
                self._backlog.queue.turn_taken(head)
                await self._try(job, exchange, now, limit)

    async def _rest(self) -> None:
        self._feeds_in_a_row, self._idle = 0, True
        await self._alarm.wait(self._windows.next_expiry)
        self._idle = False

    def _choose(self, now: float) -> tuple[Job[Any] | None, Job[Any] | None]:
        """The job whose turn it is, and the job that takes that turn, with a step to send."""
        backlog = self._backlog
        while (head := backlog.queue.head(now)) is not None:
            job = head.station.order.first_of(head)
            if not job.wanted and not (job.may_have_applied and job.tries == 0):
                backlog.drop(job)
            elif job.outputs and (overtakers := job.station.order.overtakers(job)):
                self._give_way(job, overtakers)
            elif self._windows.holds_module(job):
                backlog.park(head)
            elif job.step is None:
                backlog.advance(job)
                if not job.done:
                    return head, job
            else:
                return head, job
        return None, None

    def _give_way(self, job: Job[Any], overtakers: dict[int, Job[Any]]) -> None:
        for channel, newer in overtakers.items():
            if not newer.succeeded:
                cause = newer.error
                error = own_copy(cause) if isinstance(cause, Ex9000Error) else None
                error = error or NoReplyError("it was cancelled before it was confirmed")
                error.reason = f"a newer write overtook this one, and then {error.reason}"
                self._backlog.fail(job, error)
                return
            job.outputs &= ~(1 << channel)
        if job.outputs and job.replan:
            job.plan.close()
            job.plan, job.step, job.tries = job.replan(job.outputs), None, 0
        else:
            self._backlog.succeed(job, None)

    def _next_exchange(self, job: Job[Any]) -> Exchange[Any] | None:
        step = job.step
        if step and step.echo_probe and self._link.echo.echoes is None and not job.echo_probed:
            return step.echo_probe
        return step

    def _wait_for(self, job: Job[Any], exchange: Exchange[Any]) -> float:
        # A job queued before a watchdog was armed may have a timeout that is now too long.
        room = self._keepalive.room - self._link.gap_for(exchange)
        return min(self._link.time_for(exchange, job.options.timeout), room)

    async def _try(self, job: Job[Any], exchange: Exchange[Any], now: float, limit: float) -> None:
        link, station, timeout = self._link, job.station, job.options.timeout
        probing = exchange is not job.step
        if not job.sent:
            self._backlog.started(job, now)
        if job.tries == 0:
            hopeless = station.offline and not (job.must_finish or job.searching)
            job.retries = 0 if hopeless else job.options.retries
        elif job.sent == exchange.request:
            self._reports.counts["retries"] += 1
        self._reports.counts["transactions"] += 1
        applied_before = job.may_have_applied
        job.sent, job.heard = exchange.request, b""
        if exchange.changes:
            job.may_have_applied = True
            station.order.claim(job)
        if not exchange.reply_size:
            await link.broadcast(exchange, station.address)
            if not job.done and link.failure is None:
                self._backlog.advance(job)
            return

        full_wait = link.time_for(exchange, timeout)
        limit = min(limit, now + full_wait + timeout)
        # A scan's short timeout is no promise that the line's modules are as quick.
        lateness = max(timeout, self._timeout - timeout) if job.scanning else timeout
        try:
            outcome = await link.transact(
                exchange, station.address, self._wait_for(job, exchange), limit
            )
        except asyncio.CancelledError:
            self._windows.open(job, now + full_wait + lateness, whole_line=True)
            raise
        job.heard = outcome.reply or outcome.heard
        if outcome.reply is not None:
            self._answered(job, exchange, outcome, outcome.reply, applied_before)
        else:
            # The module may answer even though the port has gone, and the port may come back.
            late_until = outcome.started + full_wait + lateness
            self._windows.open(job, late_until, whole_line=exchange.anonymous)
            if link.failure is None:
                self._unanswered(job, exchange, outcome)
        if probing:
            job.echo_probed = True

    def _answered(
        self, job: Job[Any], exchange: Exchange[Any], outcome: Outcome, reply: bytes, applied: bool
    ) -> None:
        station, value, refusal = job.station, None, None
        self._reports.reply_times.add(outcome.duration)
        if station.offline:
            self._reports.emit(EventKind.ONLINE, "it answers again", station)
            self._suspect(station)
        elif job.tries and not job.scanning:
            self._lossy_until = outcome.started + _LOSSY_FOR
        station.answered()
        try:
            value = exchange.decode(reply)
        except Ex9000Error as error:
            refusal, job.may_have_applied = error, applied
        self._link.trace.add(
            "<", outcome.heard, station.address, refusal.reason if refusal else value
        )
        if exchange is job.step and not job.done:
            self._backlog.advance(job, value, refusal)
            # A change that is half made must not wait behind reads.
            if job.writes and job.may_have_applied and not job.done:
                self._backlog.raise_priority(job, Priority.HIGH)

    def _unanswered(self, job: Job[Any], exchange: Exchange[Any], outcome: Outcome) -> None:
        station, garbled = job.station, outcome.garbled
        self._reports.counts["bad_replies" if garbled else "timeouts"] += 1
        self._link.trace.add(
            "<", outcome.heard, station.address, "garbled" if garbled else "no reply"
        )
        if not (job.searching or exchange.optional):
            was_offline = station.offline
            station.missed(garbled=garbled)
            if station.offline and not was_offline:
                self._reports.emit(EventKind.OFFLINE, "it has stopped answering", station)
                self._backlog.fail_reads(station)
                self._suspect(station)
        job.tries += 1
        if job.done or exchange is not job.step:
            return  # Even after a failed echo probe, the step itself is tried once.
        if outcome.heard:
            job.echo_probed = False
        if not (exchange.repeatable and job.tries <= job.retries and job.wanted):
            self._backlog.advance(job, error=_no_answer(job, garbled))


def _no_answer(job: Job[Any], garbled: bool) -> Ex9000Error:
    tries = "1 try" if job.tries == 1 else f"{job.tries} tries"
    if garbled:
        error = BadReplyError(
            f"the reply was garbled ({tries})",
            advice="Look for noise, missing termination, a wrong checksum setting, "
            "or two modules on one address",
        )
        error.reply = job.heard
        return error
    return NoReplyError(
        f"no reply within {job.options.timeout:g} s ({tries})",
        advice="Check the power, wiring, address, baud rate, protocol and checksum",
    )
