"""A module's host watchdog: what was asked for, and what was last seen."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs

from ..errors import Ex9000Error, RejectedError, UnsupportedError, WatchdogTrippedError
from ..protocol.dialect import Dialect, tripped_error
from ..protocol.exchange import Plan
from ..values import EventKind, WatchdogStatus

if TYPE_CHECKING:
    from .module import Module


@attrs.frozen
class _Sighting:
    """Whether the watchdog was enabled, and the count of interruptions when that was seen."""

    enabled: bool
    interruptions: int


class Watchdog:
    """Arms one module's watchdog, has it fed, and finds its trips."""

    def __init__(self, module: "Module") -> None:
        self._module, self._scheduler = module, module.scheduler
        # The time that it is fed for, and those of calls to arm it that have not ended.
        self._fed_for: float | None = None
        self._arming: list[float] = []
        self._seen: _Sighting | None = None
        self._tripped = False
        # Whether a trip would concern this program, so that it must find out if one can happen.
        self._matters = False

    @property
    def fed(self) -> bool:
        """Whether this bus has armed it, and feeds it."""
        return self._fed_for is not None

    @property
    def may_trip(self) -> bool:
        """Whether it needs regular check-ups."""
        enabled = self._matters if self._seen is None else self._seen.enabled
        return self.fed or (enabled and not self._tripped)

    def forget(self) -> None:
        """Its setting may have changed."""
        self._seen = None

    def note_write(self) -> None:
        """This program has set outputs, which a trip would undo."""
        if not self._matters:
            self._matters = True
            self._scheduler.attention.ring()

    def note_tripped(self, tripped: bool) -> None:
        """Take in what a reply showed, and report a new trip."""
        if tripped:
            self._module.outputs.forget()
            if not self._tripped:
                message = "its host watchdog has tripped, so its outputs hold their safe values"
                self._module.emit(EventKind.TRIPPED, message)
        self._tripped = tripped

    def _note_enabled(self, enabled: bool) -> None:
        self._seen = _Sighting(enabled, self._module.destination.interruptions)
        self._matters |= enabled
        self._scheduler.attention.ring()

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
        seen = self._seen
        if seen is not None and seen.interruptions != self._module.destination.interruptions:
            seen = None
        if seen is not None and not (seen.enabled or self._tripped or self.fed):
            return
        enabled = None
        if seen is None and not self.fed:
            # This goes first: a trip between the two reads may also disable the watchdog.
            enabled = yield from dialect.read_enabled(guess=True)
        tripped = yield from self.read_tripped(dialect)
        if enabled is not None:
            self._note_enabled(enabled)
        if tripped:
            raise tripped_error()

    def read_tripped(self, dialect: Dialect) -> Plan[bool]:
        """Read whether it has tripped."""
        with contextlib.suppress(UnsupportedError):
            self.note_tripped((yield from dialect.read_tripped()))
        return self._tripped

    def read(self, dialect: Dialect, guess: bool | None = None) -> Plan[WatchdogStatus]:
        """Read its whole status. `guess` stands in if the module does not tell `enabled`."""
        status = yield from dialect.read_watchdog(guess)
        self.note_tripped(status.tripped)
        # A write of the setting may have come between the reads.
        if status.enabled or not self._module.destination.order.busy:
            self._note_enabled(status.enabled)
        return status

    def check(self, dialect: Dialect) -> Plan[None]:
        """Its part of a check-up: look for a trip, and find out whether one can happen."""
        log = self._module.restarts.counters
        enabled, changes = None, log.unknown_changes
        if self._seen is None and self._matters and not self.fed:
            enabled = yield from dialect.read_enabled(guess=True)
        yield from self.read_tripped(dialect)
        # A raw command or a call to arm it may have come between the reads.
        if enabled is not None and self._seen is None and changes == log.unknown_changes:
            self._note_enabled(enabled)

    def _feed_for(self, seconds: float | None) -> None:
        self._fed_for = seconds
        times = self._arming if seconds is None else [seconds, *self._arming]
        module = self._module
        self._scheduler.feed(module.destination, module.dialect.feed(), min(times, default=None))

    @contextlib.contextmanager
    def moving(self) -> Iterator[None]:
        """Have the feeds follow a change of the module's address."""
        self._scheduler.feed(self._module.destination, self._module.dialect.feed(), None)
        yield
        self._feed_for(self._fed_for)

    @contextlib.contextmanager
    def arming(self, seconds: float, timeout: float) -> Iterator[None]:
        """Feed while `arm` waits its turn: the last run may have left the watchdog running."""
        module = self._module
        self._scheduler.check_watchdog(module.destination, module.dialect.feed(), seconds, timeout)
        self._scheduler.heartbeat()
        self._arming.append(seconds)
        self._feed_for(self._fed_for)
        try:
            yield
        finally:
            self._arming.remove(seconds)
            self._feed_for(self._fed_for)

    def arm(self, dialect: Dialect, seconds: float) -> Plan[None]:
        """Enable it for `seconds`, and have it fed from now on."""
        old = yield from self.read(dialect, guess=False)
        if old.tripped:
            raise tripped_error()
        new = attrs.evolve(old, enabled=True, timeout=seconds)
        # If the write's reply is lost, either time may hold.
        self._feed_for(min(seconds, self._fed_for or seconds))
        self._note_enabled(True)
        yield from dialect.write_watchdog(old, new)
        self._feed_for(seconds)
        # Until the write it ran on its old time, which may be shorter than we feed for.
        if old.enabled and old.timeout < seconds and (yield from self.read_tripped(dialect)):
            raise tripped_error()
        with contextlib.suppress(Ex9000Error):
            yield from self._module.restarts.look_at_flag(dialect)

    def disarm(self, dialect: Dialect) -> Plan[None]:
        """Disable it, and stop feeding it."""
        old = yield from self.read(dialect, guess=True)
        yield from dialect.write_watchdog(old, attrs.evolve(old, enabled=False))
        self._feed_for(None)
        # The next write checks, in case the watchdog tripped at the last moment.
        self._seen, self._matters = None, False

    def clear_trip(self, dialect: Dialect) -> Plan[None]:
        """Clear a trip, and stop feeding if the trip has disabled the watchdog."""
        if (yield from self.read_tripped(dialect)):
            self._seen = None
            yield from dialect.clear_watchdog()
            self.note_tripped(False)
            if not (yield from self.read(dialect, guess=True)).enabled:
                self._feed_for(None)
