"""The owner: it sends every frame, and works out what each outcome means for job and module.

Invariant: a frame that was sent is always waited out, whether or not anyone still wants its reply.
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
from .destination import Destination
from .events import Events
from .job import Job, Kind, Stage
from .keepalive import Feed, Keepalive
from .pending import PendingJobs
from .quiet import QuietWindows
from .stats import Tally
from .turns import KeepGap, Rest, SendFeed, SendStep, Turns

# After a retry has helped, the line is known to lose frames, and might lose feeds too.
_LOSSY_FOR = 30.0


class Owner:
    """Carries out what `Turns` decides, one frame at a time."""

    def __init__(
        self,
        link: Link,
        pending: PendingJobs,
        keepalive: Keepalive,
        events: Events,
        tally: Tally,
        *,
        timeout: float,
        alarm: Alarm,
        ask_for_check: Callable[[Destination], None],
    ) -> None:
        self._link, self._pending, self._keepalive = link, pending, keepalive
        self._events, self._tally = events, tally
        self._timeout, self._alarm, self._ask_for_check = timeout, alarm, ask_for_check
        self._now = clock_of(asyncio.get_running_loop())
        self._windows = QuietWindows()
        self._turns = Turns(link, pending, keepalive, self._windows)
        self._lossy_until = -math.inf
        self._resting = False
        #: Set to end `serve` once nothing is left to do or to wait out.
        self.closing = False

    def wake(self) -> None:
        """Say that there may be something new to send."""
        if self._resting:
            self._alarm.ring()

    async def serve(self) -> None:
        """Run the line until the port is lost or the bus closes."""
        while self._link.failure is None:
            now, finished = self._now(), self.closing and not self._pending.jobs
            action = self._turns.next_action(now, feeding=not finished)
            if isinstance(action, SendStep):
                await self._try(action, now)
            elif isinstance(action, KeepGap):
                await self._alarm.wait(action.until, precise=True)
            elif isinstance(action, SendFeed):
                await self._feed(action.feed, now)
            elif isinstance(action, Rest):
                if self.closing and not (self._pending.jobs or self._windows):
                    return
                self._resting = True
                await self._alarm.wait(action.until)
                self._resting = False
            else:
                self._windows.expire(now)
                await let_input_in()
                self._pending.unpark_all()

    async def _feed(self, feed: Feed, now: float) -> None:
        doubtful = bool(self._windows) or self._link.is_noisy(now) or now < self._lossy_until
        self._keepalive.fed(feed, now, doubtful=doubtful)
        await self._link.broadcast(feed.exchange, feed.address)

    async def _try(self, step: SendStep, now: float) -> None:
        link, job, exchange = self._link, step.job, step.exchange
        address, timeout = job.destination.address, job.options.timeout
        is_echo_probe = exchange is not job.step
        stage_before = self._begin_try(job, exchange, now)
        if not exchange.reply_size:
            await link.broadcast(exchange, address)
            if job.ending is None and link.failure is None:
                self._pending.advance(job)
            return

        full_wait = link.time_for(exchange, timeout)
        limit = min(step.limit, now + full_wait + timeout)
        # A scan's short timeout is no promise that the line's modules are as quick.
        lateness = max(timeout, self._timeout - timeout) if job.kind is Kind.SCAN else timeout
        try:
            outcome = await link.transact(exchange, address, step.patience, limit)
        except asyncio.CancelledError:
            self._windows.open(job, now + full_wait + lateness, whole_line=True)
            raise
        job.heard = outcome.reply or outcome.heard
        if outcome.reply is not None:
            self._answered(job, exchange, outcome, stage_before)
        else:
            # The module may answer even though the port has gone, and the port may come back.
            late_until = outcome.started + full_wait + lateness
            self._windows.open(job, late_until, whole_line=exchange.anonymous)
            if link.failure is None:
                self._unanswered(job, exchange, outcome)
        if is_echo_probe:
            job.echo_probed = True

    def _begin_try(self, job: Job[Any], exchange: Exchange[Any], now: float) -> Stage:
        """Note that a frame is going out, and give the stage to return to if it is refused."""
        if job.stage is Stage.QUEUED:
            self._pending.start(job, now)
        if job.tries == 0:
            once = job.destination.offline and not (job.must_finish or job.kind.expects_silence)
            job.retries = 0 if once else job.options.retries
        elif job.sent == exchange.request:
            self._tally.retries += 1
        self._tally.transactions += 1
        job.sent, job.heard, stage_before = exchange.request, b"", job.stage
        if exchange.changes:
            job.stage = Stage.CHANGING
            job.destination.order.claim(job)
        return stage_before

    def _answered(
        self, job: Job[Any], exchange: Exchange[Any], outcome: Outcome, stage_before: Stage
    ) -> None:
        destination, value, refusal = job.destination, None, None
        self._tally.reply_times.add(outcome.duration)
        if destination.offline:
            self._events.emit(EventKind.ONLINE, "it answers again", destination)
            self._ask_for_check(destination)
        elif job.tries and job.kind is not Kind.SCAN:
            self._lossy_until = outcome.started + _LOSSY_FOR
        destination.answered()
        try:
            value = exchange.decode(job.heard)
        except Ex9000Error as error:
            refusal, job.stage = error, stage_before
        self._link.trace.add(
            "<", outcome.heard, destination.address, refusal.reason if refusal else value
        )
        if exchange is job.step and job.ending is None:
            self._pending.advance(job, value, refusal)
            # A change that is half made must not wait behind reads.
            if job.ending is None and job.kind.writes and job.stage is Stage.CHANGING:
                self._pending.raise_priority(job, Priority.HIGH)

    def _unanswered(self, job: Job[Any], exchange: Exchange[Any], outcome: Outcome) -> None:
        destination, garbled = job.destination, outcome.garbled
        self._tally.bad_replies += garbled
        self._tally.timeouts += not garbled
        self._link.trace.add(
            "<", outcome.heard, destination.address, "garbled" if garbled else "no reply"
        )
        if not (job.kind.expects_silence or exchange.optional):
            was_offline = destination.offline
            destination.missed(garbled=garbled)
            if destination.offline and not was_offline:
                self._events.emit(EventKind.OFFLINE, "it has stopped answering", destination)
                self._pending.fail_reads(destination)
                self._ask_for_check(destination)
        job.tries += 1
        if job.ending is not None or exchange is not job.step:
            return  # Even after a failed echo probe, the step itself is tried once.
        if outcome.heard:
            job.echo_probed = False
        if not (exchange.repeatable and job.tries <= job.retries and job.wanted):
            self._pending.advance(job, error=_no_answer(job, garbled))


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
