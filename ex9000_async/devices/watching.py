"""`watch_inputs` and `watch_pulses`.

Both poll only while their consumer awaits the next item. With no task of their own, a loop that is
left by `break` leaves nothing running.
"""

import math
import time
from collections.abc import AsyncGenerator

from ..errors import BadReplyError, NoReplyError, PortError, QueueFullError
from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan
from ..scheduler.job import Options
from ..values import Bits, InputChange, PulseTotals
from .counting import Reading, Totals
from .target import Target

_OUTAGES = (NoReplyError, BadReplyError, PortError, QueueFullError)
# A longer outage is more likely a power cut than a break in the line with a wrap in it.
_TRUSTED_OUTAGE = 10.0


class _Ticker:
    """Ticks at multiples of the interval from its start. Ticks that are missed are skipped."""

    def __init__(self, target: Target, interval: float, operation: str) -> None:
        self._target, self._interval, self._operation = target, interval, operation
        self._start = target.scheduler.now()
        self._tick = 0

    async def wait(self) -> None:
        scheduler = self._target.scheduler
        elapsed = scheduler.now() - self._start
        self._tick = max(self._tick + 1, math.floor(elapsed / self._interval))
        delay = max(0.0, self._tick * self._interval - elapsed)
        await scheduler.sleep(delay, self._target.state.station, self._operation)


async def watch_inputs(
    target: Target, options: Options, interval: float, latches: bool
) -> AsyncGenerator[InputChange, None]:
    run, width = target.scheduler.run, target.dialect.model.inputs
    ticker = _Ticker(target, interval, "watch_inputs")
    none = Bits(0, width)
    last: int | None = None
    reachable: bool | None = None
    # Whether the latches hold nothing that has been reported already.
    fresh = False

    while True:
        opposite = 0
        try:
            if fresh and last is not None:
                read = target.read_job(
                    "read input latches", options, lambda d: d.read_latches(outputs=False)
                )
                latched = await run(read)
                # Only the latch of the other level counts, so it does not matter whether the
                # module latches edges or levels.
                opposite = latched.high.mask & ~last | latched.low.mask & last
            inputs = await run(target.read_job("read_inputs", options, lambda d: d.read_inputs()))
        except _OUTAGES:
            if reachable is not False:
                reachable = False
                yield InputChange(time=time.time(), inputs=None, rose=none, fell=none)
        else:
            read_at = time.time()
            changed = 0 if last is None else inputs.mask ^ last
            if latches and (opposite or changed or not fresh):
                fresh = await _clear_latches(target, options)
            pulsed, last = opposite & ~changed, inputs.mask
            if changed or pulsed or not reachable:
                reachable = True
                rose, fell = changed & last | pulsed, changed & ~last | pulsed
                yield InputChange(
                    time=read_at, inputs=inputs, rose=Bits(rose, width), fell=Bits(fell, width)
                )
        await ticker.wait()


async def _clear_latches(target: Target, options: Options) -> bool:
    try:
        await target.scheduler.run(target.job("watch_inputs", options, lambda d: d.clear_latches()))
    except _OUTAGES:
        return False
    return True


async def watch_pulses(
    target: Target, options: Options, interval: float, max_rate: float
) -> AsyncGenerator[PulseTotals, None]:
    scheduler = target.scheduler
    ticker = _Ticker(target, interval, "watch_pulses")
    tally = Totals(
        target.dialect.model.inputs, max_rate, lambda why: target.state.note_power_cycle(why)
    )
    trusted_time = math.inf

    def read(dialect: Dialect) -> Plan[dict[int, Reading]]:
        log, began = target.state.counters, scheduler.now()
        resets, ended = log.resets, log.clears_ended.copy()
        before = [log.history(channel) for channel in range(dialect.model.inputs)]
        counts = yield from dialect.read_counters()
        yield from target.state.look_for_reset(dialect)
        if log.resets != resets:
            # Some of those counts may be from before the restart.
            resets = log.resets
            counts = yield from dialect.read_counters()
        # A counter that was being cleared meanwhile is left for the next poll.
        return {
            channel: Reading(count, began, history._replace(resets=resets))
            for channel, (count, history) in enumerate(zip(counts, before, strict=True))
            if log.clears_begun[channel] == ended[channel]
        }

    while True:
        reachable = reset = False
        try:
            readings = await scheduler.run(target.job("watch_pulses", options, read))
        except _OUTAGES:
            if not target.dialect.tells_resets:
                trusted_time = interval + _TRUSTED_OUTAGE
        else:
            reachable, reset = True, tally.add(readings, scheduler.now(), trusted_time)
            trusted_time = math.inf
        totals = tuple(tally.totals)
        yield PulseTotals(time=time.time(), totals=totals, reachable=reachable, reset=reset)
        await ticker.wait()
