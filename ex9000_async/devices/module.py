"""One physical module: what is known of it, and what was asked of it.

The plans here and in its parts run inside the owner task, so each note is taken at the moment of
the reply that it rests on.
"""

from collections.abc import Awaitable
from typing import TypeVar

from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan
from ..scheduler.destination import Destination
from ..scheduler.job import Job
from ..scheduler.scheduler import Scheduler
from ..values import EventKind
from .outputs import Outputs
from .restarts import Restarts
from .watchdog import Watchdog

T = TypeVar("T")


class Module:
    """A module's address and dialect, its outputs, its watchdog and its restarts."""

    def __init__(self, scheduler: Scheduler, dialect: Dialect) -> None:
        self.scheduler = scheduler
        #: That of the newest proxy, for the bus's own requests.
        self.dialect = dialect
        self.outputs = Outputs(self)
        self.watchdog = Watchdog(self)
        self.restarts = Restarts(self)
        self.destination = self._bind()
        #: When the supervisor last looked at it, and how long it waits between probes.
        self.checked_at, self.probe_delay = scheduler.now(), 0.0

    def _bind(self) -> Destination:
        destination = self.scheduler.destination(*self.dialect.place)
        destination.on_return = self.outputs.owed.send
        return destination

    def emit(self, kind: EventKind, message: str) -> None:
        """Report an event about it."""
        self.scheduler.emit(kind, message, self.destination)

    def run(self, job: Job[T]) -> Awaitable[T]:
        """Run a user's job. A write goes after the offs that the module is owed."""
        if job.kind.writes:
            self.outputs.owed.send()
        return self.scheduler.run(job)

    def rebind(self, dialect: Dialect) -> None:
        """It now answers at another address."""
        with self.watchdog.moving():
            self.destination.on_return, self.dialect = None, dialect
            self.destination = self._bind()
        self.destination.answered()
        self.forget()

    def forget(self) -> None:
        """Something has happened that may have changed anything."""
        self.watchdog.forget()
        self.outputs.forget()
        self.restarts.counters.unknown_changes += 1
        self.scheduler.attention.ring()

    @property
    def has_state_to_lose(self) -> bool:
        """Whether a check-up could find something that concerns this program."""
        return self.watchdog.may_trip or self.outputs.any_confirmed or self.restarts.watching_flag

    @property
    def check_up_frames(self) -> int:
        """How many frames a check-up takes."""
        return 1 + self.outputs.any_confirmed + self.restarts.watching_flag

    def check_up(self) -> Plan[None]:
        """Look for a trip and a restart. The first frame is always safe to lose."""
        dialect, outputs = self.dialect, self.outputs
        if outputs.any_confirmed:
            outputs.compare((yield from dialect.read_outputs()))
        drifted = outputs.drifted
        yield from self.watchdog.check(dialect)
        if self.restarts.watching_flag or self.watchdog.fed:
            yield from self.restarts.look_at_flag(dialect)
        # A trip or a reset status would have explained the drift, and cleared it.
        if drifted and outputs.drifted:
            self.restarts.counters.restarts_by_outputs += 1
            self.restarts.report("its outputs are not as they were set")
        elif outputs.drifted:
            self.scheduler.ask_for_check(self.destination)
