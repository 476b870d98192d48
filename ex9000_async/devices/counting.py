"""Turns readings of hardware counters, which wrap, restart and get cleared, into totals."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..protocol.exchange import Plan

_COUNTER_RANGE, _DECIMAL_COUNTER_RANGE = 65_536, 100_000


class History(NamedTuple):
    """How often each of these has happened to a module's counters."""

    #: Restarts that the reset status has shown. It is read straight after the counters.
    restarts_by_flag: int
    #: Restarts that the outputs have shown, which may have been some time before.
    restarts_by_outputs: int
    #: Raw commands and failed clears.
    unknown_changes: int
    #: Confirmed clears of this channel.
    clears: int


class CounterLog:
    """What the bus knows to have happened to one module's counters."""

    def __init__(self) -> None:
        self.restarts_by_flag = self.restarts_by_outputs = self.unknown_changes = 0
        self.clears_begun: Counter[int] = Counter()
        self.clears_ended: Counter[int] = Counter()
        self._clears: Counter[int] = Counter()

    def clearing(self, clear: Plan[None], channels: list[int]) -> Plan[None]:
        self.clears_begun.update(channels)
        try:
            yield from clear
        except BaseException:
            self.unknown_changes += 1
            raise
        else:
            self._clears.update(channels)
        finally:
            self.clears_ended.update(channels)

    def history(self, channel: int) -> History:
        return History(
            self.restarts_by_flag,
            self.restarts_by_outputs,
            self.unknown_changes,
            self._clears[channel],
        )


class Reading(NamedTuple):
    value: int
    began: float
    history: History


class Totals:
    """`on_restart` is told of a fall that only a restart can explain."""

    def __init__(self, channels: int, max_rate: float, on_restart: Callable[[str], None]) -> None:
        self.totals = [0] * channels
        self._last: dict[int, Reading] = {}
        self._wrap = _COUNTER_RANGE
        self._max_rate, self._on_restart = max_rate, on_restart

    def _most_in(self, seconds: float) -> float:
        # The extra second allows for bursts.
        return min(self._max_rate * (seconds + 1), self._wrap / 2)

    def add(self, readings: dict[int, Reading], now: float, trusted_time: float) -> bool:
        """Count the pulses up to `readings`, and return whether a counter restarted from 0.

        A wrap that would have taken longer than `trusted_time` is taken for a restart.
        """
        if any(reading.value >= _COUNTER_RANGE for reading in readings.values()):
            self._wrap = _DECIMAL_COUNTER_RANGE
        pairs = [(n, self._last[n], new) for n, new in readings.items() if n in self._last]
        self._last |= readings
        restarted, reset = self._restarted(pairs, now), False
        for channel, old, new in pairs:
            pulses = (new.value - old.value) % self._wrap
            most = self._most_in(min(now - old.began, trusted_time))
            cleared = new.history.clears != old.history.clears
            if restarted or cleared or (new.value < old.value and pulses > most):
                pulses, reset = new.value, True
            self.totals[channel] += pulses
        return reset

    def _restarted(self, pairs: Sequence[tuple[int, Reading, Reading]], now: float) -> bool:
        for channel, old, new in pairs:
            if new.history.restarts_by_flag != old.history.restarts_by_flag:
                return True
            if new.value >= old.value or new.history.clears != old.history.clears:
                continue
            if new.history.restarts_by_outputs != old.history.restarts_by_outputs:
                return True
            too_far = (new.value - old.value) % self._wrap > self._most_in(now - old.began)
            if too_far and new.history.unknown_changes == old.history.unknown_changes:
                self._on_restart(f"counter {channel} fell from {old.value} to {new.value}")
                return True
        return False
