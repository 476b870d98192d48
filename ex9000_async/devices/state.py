"""What the bus has learnt of one module, and the plans that keep that true.

Every proxy of a module shares one `ModuleState`. Its plans run inside the owner task, so each note
is taken at the moment of the reply that it rests on.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import attrs

from ..errors import (
    BadReplyError,
    Ex9000Error,
    NoReplyError,
    RejectedError,
    UnsupportedError,
    WatchdogTrippedError,
)
from ..protocol.dialect import Dialect, tripped_error
from ..protocol.exchange import Plan
from ..scheduler.scheduler import Scheduler
from ..values import Bits, EventKind, WatchdogStatus
from .counting import CounterLog

T = TypeVar("T")


class ModuleState:
    def __init__(self, scheduler: Scheduler, dialect: Dialect) -> None:
        self._scheduler = scheduler
        #: That of the newest proxy, for the bus's own requests.
        self.dialect = dialect
        self.station = scheduler.station(dialect.protocol, dialect.address, dialect.checksum)
        self.counters = CounterLog()
        #: How many calls of `pulse` are under way.
        self.pulses = 0
        # The watchdog time that it is fed for, and those of calls to arm it that have not ended.
        self._armed_for: float | None = None
        self._arming: list[float] = []
        self._enabled: bool | None = None
        # Whether a trip would concern this program, so that it must find out if one can happen.
        self._concerned = False
        self._tripped = False
        self._enabled_as_of = -1
        # The outputs as last confirmed. Only a trip or a restart can change them behind our back.
        self._expected_mask = self._expected = 0
        self._drifted = False
        self._reset_flag_cleared = self._unreported_reset = False

    @property
    def fed(self) -> bool:
        return self._armed_for is not None

    @property
    def may_trip(self) -> bool:
        enabled = self._concerned if self._enabled is None else self._enabled
        return self.fed or (enabled and not self._tripped)

    @property
    def has_state_to_lose(self) -> bool:
        return self.may_trip or bool(self._expected_mask) or self._reset_flag_cleared

    def forget(self) -> None:
        """Something has happened that may have changed anything."""
        self._enabled = None
        self.forget_outputs()
        self.counters.doubts += 1
        self._scheduler.attention.ring()

    def forget_outputs(self) -> None:
        self._expected_mask, self._drifted = 0, False

    def note_power_cycle(self, evidence: str) -> None:
        self.forget_outputs()
        message = f"it was power-cycled or reset: {evidence}"
        self._scheduler.reports.emit(EventKind.POWER_CYCLED, message, self.station)

    def note_outputs(self, outputs: Bits) -> None:
        if (outputs.mask ^ self._expected) & self._expected_mask and not self.station.order.busy:
            self._drifted = True
            self._scheduler.suspect(self.station)

    def noting(self, read: Plan[T], outputs: Callable[[T], Bits]) -> Plan[T]:
        value = yield from read
        self.note_outputs(outputs(value))
        return value

    def note_tripped(self, tripped: bool) -> None:
        if tripped:
            self.forget_outputs()
            if not self._tripped:
                message = "its host watchdog has tripped, so its outputs hold their safe values"
                self._scheduler.reports.emit(EventKind.TRIPPED, message, self.station)
        self._tripped = tripped

    def _note_enabled(self, enabled: bool) -> None:
        self._enabled, self._enabled_as_of = enabled, self.station.outages
        self._concerned |= enabled
        self._scheduler.attention.ring()

    def write_outputs(self, dialect: Dialect, mask: int, value: int) -> Plan[None]:
        try:
            yield from self.unless_tripped(dialect, dialect.write_outputs(mask, value))
        finally:
            self._expected_mask &= ~mask
        if not self._concerned:
            self._concerned = True
            self._scheduler.attention.ring()
        self._expected_mask |= mask
        self._expected = self._expected & ~mask | value & mask

    def unless_tripped(self, dialect: Dialect, write: Plan[None]) -> Plan[None]:
        """Run a write that a tripped module ignores, and make sure that it was not ignored."""
        try:
            yield from write
        except WatchdogTrippedError:
            self.note_tripped(True)
            raise
        except RejectedError:
            if dialect.acks_ignored_writes and (yield from self.read_tripped(dialect)):
                raise tripped_error() from None
            raise
        if not dialect.acks_ignored_writes:
            return
        # Feeds are not acknowledged, so even a watchdog that we feed may have tripped.
        current = self._enabled is not None and self._enabled_as_of == self.station.outages
        if current and not (self._enabled or self._tripped or self.fed):
            return
        enabled = None
        if not (current or self.fed):
            # This goes first: a trip between the two reads may also disable the watchdog.
            enabled = yield from dialect.read_enabled(guess=True)
        tripped = yield from self.read_tripped(dialect)
        if enabled is not None:
            self._note_enabled(enabled)
        if tripped:
            raise tripped_error()

    def read_tripped(self, dialect: Dialect) -> Plan[bool]:
        with contextlib.suppress(UnsupportedError):
            self.note_tripped((yield from dialect.read_tripped()))
        return self._tripped

    def read_watchdog(self, dialect: Dialect, guess: bool | None = None) -> Plan[WatchdogStatus]:
        status = yield from dialect.read_watchdog(guess)
        self.note_tripped(status.tripped)
        # A write of the setting may have come between the reads.
        if status.enabled or not self.station.order.busy:
            self._note_enabled(status.enabled)
        return status

    def _feed_for(self, seconds: float | None) -> None:
        self._armed_for = seconds
        times = self._arming if seconds is None else [seconds, *self._arming]
        self._scheduler.keepalive.set(self.station, self.dialect.feed(), min(times, default=None))

    @contextlib.contextmanager
    def arming(self, seconds: float, timeout: float) -> Iterator[None]:
        """Feed while `arm` waits its turn: the last run may have left the watchdog running."""
        keepalive = self._scheduler.keepalive
        keepalive.check_watchdog(self.station, self.dialect.feed(), seconds, timeout)
        keepalive.beat()
        self._arming.append(seconds)
        self._feed_for(self._armed_for)
        try:
            yield
        finally:
            self._arming.remove(seconds)
            self._feed_for(self._armed_for)

    def arm(self, dialect: Dialect, seconds: float) -> Plan[None]:
        old = yield from self.read_watchdog(dialect, guess=False)
        if old.tripped:
            raise tripped_error()
        new = attrs.evolve(old, enabled=True, timeout=seconds)
        # If the write's reply is lost, either time may hold.
        self._feed_for(min(seconds, self._armed_for or seconds))
        self._note_enabled(True)
        yield from dialect.write_watchdog(old, new)
        self._feed_for(seconds)
        # Until the write it ran on its old time, which may be shorter than we feed for.
        if old.enabled and old.timeout < seconds and (yield from self.read_tripped(dialect)):
            raise tripped_error()
        with contextlib.suppress(Ex9000Error):
            yield from self.look_for_reset(dialect)

    def disarm(self, dialect: Dialect) -> Plan[None]:
        old = yield from self.read_watchdog(dialect, guess=True)
        yield from dialect.write_watchdog(old, attrs.evolve(old, enabled=False))
        self._feed_for(None)
        # The next write checks, in case the watchdog tripped at the last moment.
        self._enabled, self._concerned = None, False

    def clear_trip(self, dialect: Dialect) -> Plan[None]:
        if (yield from self.read_tripped(dialect)):
            self._enabled = None
            yield from dialect.clear_watchdog()
            self.note_tripped(False)
            if not (yield from self.read_watchdog(dialect, guess=True)).enabled:
                self._feed_for(None)

    def hand_over(self, successor: "ModuleState") -> None:
        """The module now answers at another address."""
        successor._feed_for(self._armed_for)
        self._feed_for(None)
        successor.counters, self.counters = self.counters, CounterLog()
        successor._concerned, self._concerned = self._concerned, False
        successor.forget()
        successor.station.answered()
        successor._unreported_reset = self._unreported_reset
        successor._reset_flag_cleared = self._reset_flag_cleared
        self._reset_flag_cleared = self._unreported_reset = False
        self.forget()

    def _take_reset_flag(self, read: Plan[bool]) -> Plan[None]:
        if (yield from read):
            self._unreported_reset = True
            if self._reset_flag_cleared:
                self.counters.resets += 1
                self.note_power_cycle("its reset status is set")
        self._reset_flag_cleared = True

    def look_for_reset(self, dialect: Dialect) -> Plan[None]:
        """Reading the reset status clears it, so it is kept for `read_reset_status`."""
        if dialect.tells_resets:
            try:
                yield from self._take_reset_flag(dialect.read_reset_status())
            except RejectedError:
                pass
            except (NoReplyError, BadReplyError):
                self._unreported_reset = True  # It may have been set, and is gone now.
                raise

    def read_reset_status(self, read: Plan[bool]) -> Plan[bool]:
        yield from self._take_reset_flag(read)
        was_reset, self._unreported_reset = self._unreported_reset, False
        return was_reset

    @property
    def check_up_frames(self) -> int:
        return 1 + bool(self._expected_mask) + self._reset_flag_cleared

    def check_up(self) -> Plan[None]:
        """Look for a trip and a restart. The first frame is always safe to lose."""
        dialect = self.dialect
        if self._expected_mask:
            self.note_outputs((yield from dialect.read_outputs()))
        drifted, enabled, doubts = self._drifted, None, self.counters.doubts
        if self._enabled is None and self._concerned and not self.fed:
            enabled = yield from dialect.read_enabled(guess=True)
        yield from self.read_tripped(dialect)
        # A raw command or a call to arm it may have come between the reads.
        if enabled is not None and self._enabled is None and doubts == self.counters.doubts:
            self._note_enabled(enabled)
        if self._reset_flag_cleared or self.fed:
            yield from self.look_for_reset(dialect)
        # A trip or a reset status would have explained the drift, and cleared it.
        if drifted and self._drifted:
            self.counters.hints += 1
            self.note_power_cycle("its outputs are not as they were set")
        elif self._drifted:
            self._scheduler.suspect(self.station)
