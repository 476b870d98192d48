"""Feeds host watchdogs by deadline.

Invariant: nothing starts on the line unless, after its worst case, there is still time to send
every feed twice before its deadline. Twice, because no feed is acknowledged, so one that may have
been lost is repeated. A set-up is admitted only if feeding leaves about half of the line free.
"""

import asyncio
import math
from collections.abc import Callable

import attrs

from ..link.clock import Alarm, clock_of
from ..link.wire_time import WireTime
from ..protocol.exchange import Exchange
from ..values import EventKind
from .destination import Destination
from .events import Events
from .feed_budget import FeedBudget, usable
from .stats import Tally

# Just under half of the watchdog time, so that one lost feed does no harm.
_PERIOD = 0.45


@attrs.define(eq=False)
class Feed:
    """One keepalive frame, and the watchdog time of each module that it feeds."""

    exchange: Exchange[None]
    cost: float
    modules: dict[Destination, float] = attrs.Factory(dict)
    due: float = -math.inf
    deadline: float = math.inf
    repeating: bool = False

    @property
    def address(self) -> int | None:
        """Its module's address, or None for a broadcast."""
        return None if self.exchange.anonymous else next(iter(self.modules)).address


class Keepalive:
    """Says when each watchdog must be fed, and whether the line has room for one more."""

    def __init__(
        self,
        wire: WireTime,
        events: Events,
        tally: Tally,
        *,
        heartbeat: float | None,
        wake_owner: Callable[[], None],
        ask_for_check: Callable[[Destination], None],
    ) -> None:
        self._wire, self._events, self._tally = wire, events, tally
        self._wake_owner, self._ask_for_check = wake_owner, ask_for_check
        self._now = clock_of(asyncio.get_running_loop())
        self._alarm = Alarm()
        self._heartbeat = heartbeat or math.inf
        self._alive_until = self._now() + self._heartbeat
        self._lapsed = False
        self._feeds: dict[bytes, Feed] = {}
        self._feed_of: dict[Destination, Feed] = {}
        self._latest_start = self._next_due = math.inf
        self.budget = FeedBudget(wire, (), math.inf)

    def __len__(self) -> int:
        return len(self._feeds)

    def beat(self) -> None:
        """Note that the application is alive."""
        now = self._now()
        if now >= self._alive_until:
            self._alarm.ring()
        self._alive_until, self._lapsed = now + self._heartbeat, False

    def check_watchdog(
        self, destination: Destination, exchange: Exchange[None], seconds: float, timeout: float
    ) -> None:
        """Refuse to arm one more module if the line could not feed them all."""
        feeds = {request: feed.exchange for request, feed in self._feeds.items()}
        feeds[exchange.request] = exchange
        others = [
            f.modules[other] for other, f in self._feed_of.items() if other is not destination
        ]
        FeedBudget(self._wire, feeds.values(), min([seconds, *others])).check_watchdogs(timeout)

    def check_timeout(self, timeout: float) -> None:
        """Refuse a timeout that would leave no time to feed."""
        self.budget.check_timeout(timeout)

    def set(
        self, destination: Destination, exchange: Exchange[None], seconds: float | None
    ) -> None:
        """Feed a module for a watchdog of `seconds` from now on, or stop if that is None."""
        feed = self._feeds.setdefault(
            exchange.request, Feed(exchange, self._wire.time_for(exchange, 0))
        )
        if seconds is None:
            feed.modules.pop(destination, None)
            self._feed_of.pop(destination, None)
            if not feed.modules:
                del self._feeds[exchange.request]
        else:
            if seconds < feed.modules.get(destination, math.inf):
                feed.due = -math.inf
                feed.deadline = min(feed.deadline, self._now() + usable(seconds))
            feed.modules[destination] = seconds
            self._feed_of[destination] = feed
        feeds = self._feeds.values()
        shortest = min((min(each.modules.values()) for each in feeds), default=math.inf)
        self.budget = FeedBudget(self._wire, [each.exchange for each in feeds], shortest)
        self._replan()

    def _replan(self) -> None:
        self._latest_start = self._next_due = math.inf
        work = 0.0
        for feed in sorted(self._feeds.values(), key=lambda feed: feed.deadline):
            work += 2 * feed.cost
            self._latest_start = min(self._latest_start, feed.deadline - work)
            self._next_due = min(self._next_due, feed.due)
        self._alarm.ring()

    def latest_start(self, now: float) -> float:
        """When feeding must begin at the latest."""
        return self._latest_start if now < self._alive_until else math.inf

    def next_feed(self, now: float, busy_until: float, *, only_if_forced: bool) -> Feed | None:
        """The feed to send before something that would hold the line until `busy_until`."""
        if busy_until >= self.latest_start(now):
            return min(self._feeds.values(), key=lambda feed: feed.deadline)
        if self._next_due <= now < self._alive_until and not only_if_forced:
            return min(self._feeds.values(), key=lambda feed: feed.due)
        return None

    def fed(self, feed: Feed, now: float, *, doubtful: bool) -> None:
        """Note that a feed is going out. One that is `doubtful` may be lost, and is repeated."""
        self._tally.feeds += 1
        if now > feed.deadline and not feed.repeating:
            self._tally.late_feeds += 1
            for destination in feed.modules:
                message = f"its watchdog was fed {now - feed.deadline:.3f} s past the deadline"
                self._events.emit(EventKind.FEED_LATE, message, destination)
                self._ask_for_check(destination)
        feed.repeating = doubtful and not feed.repeating
        if feed.repeating:
            feed.due = -math.inf
        else:
            seconds = min(feed.modules.values())
            feed.deadline = now + usable(seconds)
            feed.due = now + max(_PERIOD * seconds, 2 * self.budget.round)
        self._replan()

    async def run(self) -> None:
        """The keepalive task: wakes an idle owner for each feed, and watches the heartbeat."""
        while True:
            now, until = self._now(), math.inf
            if self._feeds and now >= self._alive_until:
                if not self._lapsed:
                    self._lapsed = True
                    message = f"no heartbeat for {self._heartbeat:g} s, so feeding has stopped"
                    self._events.emit(EventKind.HEARTBEAT_LOST, message)
            elif self._feeds:
                until = min(self._next_due, self._latest_start)
                if until <= now:
                    self._wake_owner()
                    until = math.inf
                until = min(until, self._alive_until)
            await self._alarm.wait(until)
