"""The offs that the bus itself had to send, and could not.

Invariants:
- Only "off" is ever owed. Nothing is switched on late.
- While an off is owed, a write that could switch anything on is pending only behind a job that
  sends that off. If the job fails, so does the write, unsent.
"""

import logging
import math
from typing import TYPE_CHECKING, Any

import attrs

from ..errors import Ex9000Error, WatchdogTrippedError
from ..protocol.dialect import Dialect, channels
from ..protocol.exchange import Plan
from ..scheduler.job import Job, Kind
from ..scheduler.pending import own_copy
from ..values import EventKind, Priority

if TYPE_CHECKING:
    from .module import Module

_FIRST_RETRY, _SLOWEST_RETRY = 0.1, 1.0
# A module may hear although its replies are lost, so even an offline one is sent its off.
_RETRY_WHILE_OFFLINE = 5.0


def _named(mask: int) -> str:
    numbers = channels(mask)
    return f"output{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _must_wait(job: Job[Any]) -> bool:
    return job.kind.writes and not (job.only_switches_off or job.must_finish)


class OwedOffs:
    """Remembers one module's failed offs until it confirms them. It is true while any is owed."""

    def __init__(self, module: "Module") -> None:
        self._module, self._scheduler = module, module.scheduler
        self._channels = 0
        # That of the proxy which switched them on, and so has these outputs.
        self._dialect = module.dialect
        self._job: Job[None] | None = None
        self._delay = _FIRST_RETRY
        #: When to `send` again, if neither a write nor the return of contact does so sooner.
        self.due = math.inf

    def __bool__(self) -> bool:
        return bool(self._channels)

    def add(self, dialect: Dialect, mask: int, operation: str, error: Ex9000Error) -> None:
        """Report that `operation` could not undo its change, and owe an off to `mask`."""
        message = f"{operation} may have left outputs changed: {error.reason}"
        self._module.emit(EventKind.OUTPUT_STUCK, message)
        if mask > self._channels:
            self._dialect = dialect
        self._channels |= mask
        self._delay = _FIRST_RETRY
        self.send()

    def note_off(self, mask: int, outcome: str = "switched off") -> None:
        """These channels are owed nothing any more."""
        if settled := self._channels & mask:
            self._channels &= ~mask
            self._module.emit(EventKind.OUTPUT_SETTLED, f"{_named(settled)}: {outcome} at last")
            if not self._channels:
                self.due = math.inf

    def send(self) -> None:
        """Put what is owed at the head of the module's writes, unless it is there already."""
        if self._channels and self._job is None:
            options = attrs.evolve(self._scheduler.options, priority=Priority.URGENT)
            destination, self.due = self._module.destination, math.inf
            self._job = Job(
                Kind.OWED_OFF, destination, "owed off", self._plan(), options, on_end=self._ended
            )
            self._scheduler.submit(self._job)

    def _plan(self) -> Plan[None]:
        dialect = self._dialect.at(self._module.dialect.address)
        try:
            while self._channels:
                yield from self._module.outputs.write(dialect, self._channels, 0)
        except WatchdogTrippedError:
            self.note_off(self._channels, "put to the safe value by a trip")

    def _ended(self, job: Job[None]) -> None:
        self._job = None
        if not isinstance(job.error, Ex9000Error):
            return
        destination = job.destination
        delay = _RETRY_WHILE_OFFLINE if destination.offline else self._delay
        self.due, self._delay = self._scheduler.now() + delay, min(2 * self._delay, _SLOWEST_RETRY)
        self._scheduler.attention.ring()
        error = own_copy(job.error)
        error.reason = f"{_named(self._channels)} must go off first, but {error.reason}"
        self._scheduler.fail_waiting(destination, _must_wait, error)

    def log(self) -> None:
        """Say what is still owed, as the bus has closed."""
        if self._channels:
            message = f"the bus has closed, and {_named(self._channels)} may still be on"
            self._scheduler.log(logging.ERROR, message, self._module.destination)
