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
from ..scheduler.job import Kind, Options
from ..values import Bits, InputChange, PulseTotals
from .counting import Reading, Totals
from .reference import ModuleReference

_OUTAGES = (NoReplyError, BadReplyError, PortError, QueueFullError)
# A longer outage is more likely a power cut than a break in the line with a wrap in it.
_TRUSTED_OUTAGE = 10.0


class _Ticker:
    """Ticks at multiples of the interval from its start. Ticks that are missed are skipped."""

    def __init__(self, reference: ModuleReference, interval: float, operation: str) -> None:
        self._reference, self._interval, self._operation = reference, interval, operation
        self._start = reference.scheduler.now()
        self._tick = 0

    async def wait(self) -> None:
        scheduler = self._reference.scheduler
        elapsed = scheduler.now() - self._start
        self._tick = max(self._tick + 1, math.floor(elapsed / self._interval))
        delay = max(0.0, self._tick * self._interval - elapsed)
        await scheduler.sleep(delay, self._reference.module.destination, self._operation)


async def watch_inputs(
    reference: ModuleReference, options: Options, interval: float, latches: bool
) -> AsyncGenerator[InputChange, None]:
    run, width = reference.scheduler.run, reference.dialect.model.inputs
    ticker = _Ticker(reference, interval, "watch_inputs")
    none = Bits(0, width)
    last: int | None = None
    reachable: bool | None = None
    # Whether the latches hold nothing that has been reported already.
    fresh = False

    while True:
        opposite = 0
        try:
            if fresh and last is not None:
                read = reference.shared_read(
                    "read input latches", options, lambda d: d.read_latches(outputs=False)
                )
                latched = await run(read)
                # Only the latch of the other level counts, so it does not matter whether the
                # module latches edges or levels.
                opposite = latched.high.mask & ~last | latched.low.mask & last
            inputs = await run(
                reference.shared_read("read_inputs", options, lambda d: d.read_inputs())
            )
        except _OUTAGES:
            if reachable is not False:
                reachable = False
                yield InputChange(time=time.time(), inputs=None, rose=none, fell=none)
        else:
            read_at = time.time()
            changed = 0 if last is None else inputs.mask ^ last
            if latches and (opposite or changed or not fresh):
                fresh = await _clear_latches(reference, options)
            pulsed, last = opposite & ~changed, inputs.mask
            if changed or pulsed or not reachable:
                reachable = True
                rose, fell = changed & last | pulsed, changed & ~last | pulsed
                yield InputChange(
                    time=read_at, inputs=inputs, rose=Bits(rose, width), fell=Bits(fell, width)
                )
        await ticker.wait()


async def _clear_latches(reference: ModuleReference, options: Options) -> bool:
    try:
        await reference.scheduler.run(
            reference.job(Kind.READ, "watch_inputs", options, lambda d: d.clear_latches())
        )
    except _OUTAGES:
        return False
    return True


async def watch_pulses(
    reference: ModuleReference,
    options: Options,
    interval: float,
    max_rate: float,
    chosen: tuple[int, ...],
) -> AsyncGenerator[PulseTotals, None]:
    scheduler = reference.scheduler
    ticker = _Ticker(reference, interval, "watch_pulses")
    tally = Totals(
        reference.dialect.model.inputs, max_rate, lambda why: reference.module.restarts.report(why)
    )
    trusted_time = math.inf

    def read(dialect: Dialect) -> Plan[dict[int, Reading]]:
        log, began = reference.module.restarts.counters, scheduler.now()
        resets, ended = log.restarts_by_flag, log.clears_ended.copy()
        before = [log.history(channel) for channel in chosen]
        counts = yield from dialect.read_counters(chosen)
        yield from reference.module.restarts.look_at_flag(dialect)
        if log.restarts_by_flag != resets:
            # Some of those counts may be from before the restart.
            resets = log.restarts_by_flag
            counts = yield from dialect.read_counters(chosen)
        # A counter that was being cleared meanwhile is left for the next poll.
        return {
            channel: Reading(count, began, history._replace(restarts_by_flag=resets))
            for channel, count, history in zip(chosen, counts, before, strict=True)
            if log.clears_begun[channel] == ended[channel]
        }

    while True:
        reachable = reset = False
        try:
            readings = await scheduler.run(reference.job(Kind.READ, "watch_pulses", options, read))
        except _OUTAGES:
            if not reference.dialect.tells_resets:
                trusted_time = interval + _TRUSTED_OUTAGE
        else:
            reachable, reset = True, tally.add(readings, scheduler.now(), trusted_time)
            trusted_time = math.inf
        totals = tuple(tally.totals[channel] for channel in chosen)
        yield PulseTotals(time=time.time(), totals=totals, reachable=reachable, reset=reset)
        await ticker.wait()
