"""Time for the bus's tasks: a clock, and an alarm that can be rung early.

asyncio rounds a sleep up to a millisecond, a fifth of a whole read at 115200 baud. On Linux a
timerfd wakes the loop on time. It is only ever a second way to wake beside the loop's own timer,
and counts only if the loop's clock agrees, so a virtual clock and other systems work unchanged.
Waking itself takes time, so the timerfd is set ahead by about the least that it has lately taken.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

from .timerfd import TimerFd

# A virtual clock may not move at all for less than this.
_SHORTEST_WAIT = 2e-6
_COARSEST_TICK = 1e-4
_TIMERFD_SLACK = 0.25
# The steps make about one wake in eight early, which costs a second, short wait.
_LEAD_UP, _LEAD_DOWN, _LONGEST_LEAD, _ON_TIME = 3e-6, 21e-6, 400e-6, 5e-6

#: Turns of the event loop in which bytes that the system holds reach the link.
TURNS_FOR_INPUT = 6


def clock_of(loop: asyncio.AbstractEventLoop) -> Callable[[], float]:
    """A clock in seconds that is fine enough to time the wire.

    It need not share its zero with `loop.time`, so give the loop only differences of its times.
    """
    # A loop that has replaced asyncio's clock runs on virtual time. uvloop is no such loop: its
    # clock counts whole milliseconds, and stands still between callbacks.
    has_own_clock = getattr(loop.time, "__func__", None) is not asyncio.BaseEventLoop.time
    if has_own_clock and isinstance(loop, asyncio.BaseEventLoop):
        return loop.time
    # On Windows before Python 3.13, the monotonic clock moves in steps of 15.6 ms.
    coarse = time.get_clock_info("monotonic").resolution > _COARSEST_TICK
    return time.perf_counter if coarse else time.monotonic


class Alarm:
    """What one task sleeps on. It may wake early, so the task rechecks what it waits for.

    Most waits end early, with a reply. So the loop's timer is left running after a wait, and is
    set again only when it would be too late for the next.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._now = clock_of(self._loop)
        self._sleeper: asyncio.Future[None] | None = None
        self._start_precise: Callable[[float], None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        # How much later than the timerfd the loop's timer may be. On virtual time only it counts.
        self._slack = 0.0 if self._now == self._loop.time else _TIMERFD_SLACK
        self._until = math.inf
        self._lead = 0.0

    def sharpen(self, stack: contextlib.AsyncExitStack) -> None:
        """Make `precise` waits precise where the system allows, until `stack` closes."""
        with contextlib.suppress(OSError):
            timer = TimerFd(self._loop, self._ring_if_due)
            stack.callback(timer.close)
            self._start_precise = timer.start

    def ring(self) -> None:
        """Wake the task, if it sleeps."""
        if self._sleeper is not None and not self._sleeper.done():
            self._sleeper.set_result(None)

    def _ring_if_due(self) -> None:
        if self._now() >= self._until:
            self.ring()

    def _set_timer(self, at: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer, self._timer_at = None, at
        if at != math.inf:
            delay = max(at - self._now(), _SHORTEST_WAIT)
            self._timer = self._loop.call_later(delay, self._timer_ended)

    def _timer_ended(self) -> None:
        self._timer, self._timer_at = None, math.inf
        if self._now() >= self._until:
            self.ring()
        elif self._sleeper is not None and not self._sleeper.done():
            # It was set for an earlier wait, or the loop's clock is coarse and ran it a tick early.
            self._set_timer(self._until)

    async def wait(self, until: float = math.inf, *, precise: bool = False) -> None:
        """Sleep until rung, or until a time of `clock_of`."""
        self._sleeper, self._until = self._loop.create_future(), until
        leading, latest = False, until
        if precise and self._start_precise is not None:
            delay = max(until - self._now(), _SHORTEST_WAIT)
            if leading := delay > _LONGEST_LEAD:
                self._until -= self._lead
            self._start_precise(delay - self._lead if leading else delay)
            latest += self._slack
        if latest < self._timer_at or until == math.inf:
            self._set_timer(latest)
        try:
            await self._sleeper
        except asyncio.CancelledError:
            self._set_timer(math.inf)
            raise
        if leading and (now := self._now()) >= self._until:
            step = _LEAD_UP if now > until + _ON_TIME else -_LEAD_DOWN
            self._lead = min(max(self._lead + step, 0.0), _LONGEST_LEAD)


async def let_input_in() -> None:
    """Let bytes that the system already holds reach the link.

    After a stall of the event loop, a time has passed without anyone having looked at the port.
    """
    for _ in range(TURNS_FOR_INPUT):
        await asyncio.sleep(0)
