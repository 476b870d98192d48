"""`watch_inputs` and `watch_pulses`.

Both poll only while their consumer awaits the next item. With no task of their own, a loop that is
left by `break` leaves nothing running.
"""

import math
import time
from collections import Counter
from collections.abc import AsyncGenerator
from typing import NamedTuple

from ..errors import BadReplyError, NoReplyError, PortError, QueueFullError
from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan
from ..scheduler.job import Options
from ..values import Bits, InputChange, PulseTotals
from .target import Target

_OUTAGES = (NoReplyError, BadReplyError, PortError, QueueFullError)
_COUNTER_RANGE, _DECIMAL_COUNTER_RANGE = 65_536, 100_000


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


class _Reading(NamedTuple):
    counts: tuple[int, ...]
    began: float
    resets: int
    clears: Counter[int]


async def watch_pulses(
    target: Target, options: Options, interval: float, max_rate: float
) -> AsyncGenerator[PulseTotals, None]:
    scheduler = target.scheduler
    ticker = _Ticker(target, interval, "watch_pulses")
    totals = (0,) * target.dialect.model.inputs
    wrap = _COUNTER_RANGE
    last: _Reading | None = None

    def read(dialect: Dialect) -> Plan[_Reading]:
        state, began = target.state, scheduler.now()
        clears, resets = state.counter_clears.copy(), state.resets
        counts = yield from dialect.read_counters()
        yield from state.look_for_reset(dialect)
        if state.resets != resets:
            # Some of those counts may be from before the restart.
            resets = state.resets
            counts = yield from dialect.read_counters()
        return _Reading(counts, began, resets, clears)

    while True:
        try:
            reading = await scheduler.run(target.job("watch_pulses", options, read))
        except _OUTAGES:
            yield PulseTotals(time=time.time(), totals=totals, reachable=False, reset=False)
        else:
            if max(reading.counts) >= _COUNTER_RANGE:
                wrap = _DECIMAL_COUNTER_RANGE
            reset = False
            if last is not None:
                # The extra second allows for bursts.
                most = min(max_rate * (scheduler.now() - last.began + 1), wrap / 2)
                added, reset = _pulses_between(target, last, reading, wrap, most)
                totals = tuple(map(sum, zip(totals, added, strict=True)))
            last = reading
            yield PulseTotals(time=time.time(), totals=totals, reachable=True, reset=reset)
        await ticker.wait()


def _pulses_between(
    target: Target, old: _Reading, new: _Reading, wrap: int, most: float
) -> tuple[tuple[int, ...], bool]:
    """The pulses on each channel, and whether any counter restarted from 0."""
    if new.resets != old.resets:
        return new.counts, True
    added, reset = [], False
    for channel, (before, after) in enumerate(zip(old.counts, new.counts, strict=True)):
        pulses = (after - before) % wrap
        if after < before:
            if target.state.counter_clears[channel] != old.clears[channel]:
                pulses, reset = after, True
            elif pulses > most:
                target.state.note_power_cycle(f"counter {channel} fell from {before} to {after}")
                return new.counts, True
        added.append(pulses)
    return tuple(added), reset
