"""The offs that the bus itself had to send, and could not.

Invariants:
- Only "off" is ever owed. Nothing is switched on late.
- While an off is owed, a write that could switch anything on is pending only behind a job that
  sends that off. If the job fails, so does the write, unsent, unless the module keeps refusing.
"""

import logging
import math
from typing import TYPE_CHECKING, Any

from ..errors import Ex9000Error, RejectedError, WatchdogTrippedError
from ..models import Model
from ..protocol.dialect import channels
from ..protocol.exchange import Plan
from ..scheduler.job import Job, Kind
from ..scheduler.pending import own_copy
from ..values import EventKind, Priority

if TYPE_CHECKING:
    from .module import Module

_FIRST_RETRY, _SLOWEST_RETRY = 0.1, 1.0
# A module may hear although its replies are lost, so even an offline one is sent its off.
_RETRY_WHILE_OFFLINE = 5.0
# A module that keeps refusing the off lacks that output, as when the wrong model was named.
_REFUSALS_BELIEVED = 3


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
        # Those of the proxy which switched them on, and so suit these outputs and this module.
        self._model, self._timeout = module.dialect.model, self._scheduler.options.timeout
        self._job: Job[None] | None = None
        self._once_more = False
        self._delay, self._refusals = _FIRST_RETRY, 0
        #: When to `send` again, if neither a write nor the return of contact does so sooner.
        self.due = math.inf

    def __bool__(self) -> bool:
        return bool(self._channels)

    def add(self, model: Model, mask: int, timeout: float) -> None:
        """Owe an off to the channels in `mask`."""
        if mask > self._channels:
            self._model = model
        self._channels |= mask
        self._timeout = max(self._timeout, timeout)
        self._delay, self._refusals = _FIRST_RETRY, 0
        self.send()

    def take_over(self, other: "OwedOffs") -> None:
        """Owe what `other` does, which turns out to be of the same module."""
        mask, other._channels = other._channels, 0
        self.add(other._model, mask, other._timeout)

    def settle(self, mask: int, outcome: str) -> None:
        """These channels are owed nothing any more."""
        if settled := self._channels & mask:
            self._channels &= ~mask
            self._module.emit(EventKind.OUTPUT_SETTLED, f"{_named(settled)}: {outcome}")

    def send(self) -> None:
        """Put what is owed at the head of the module's writes, unless it is there already."""
        self.due = math.inf
        if self._channels and self._job is None:
            options = self._scheduler.options.updated(
                priority=Priority.URGENT, timeout=self._timeout
            )
            destination = self._module.destination
            self._job = Job(
                Kind.OWED_OFF, destination, "owed off", self._plan(), options, on_end=self._ended
            )
            self._scheduler.submit(self._job)

    def send_last(self) -> None:
        """The bus is closing. A try that is under way may have begun before contact returned."""
        self._once_more = self._job is not None
        self.send()

    def _plan(self) -> Plan[None]:
        module = self._module
        try:
            while self._channels:
                # One at a time, so that a channel which the module refuses holds up no lower one.
                lowest = self._channels & -self._channels
                yield from module.outputs.write(module.dialect_for(self._model), lowest, 0)
        except WatchdogTrippedError:
            self.settle(self._channels, "a trip has put it to its safe value")

    def _ended(self, job: Job[None]) -> None:
        self._job = None
        if not (self._channels and isinstance(job.error, Ex9000Error)):
            return
        destination = job.destination
        delay = _RETRY_WHILE_OFFLINE if destination.offline else self._delay
        self.due, self._delay = self._scheduler.now() + delay, min(2 * self._delay, _SLOWEST_RETRY)
        self._scheduler.attention.ring()
        refused = isinstance(job.error, RejectedError) and not job.error.temporary
        self._refusals = self._refusals + 1 if refused else 0
        if self._refusals < _REFUSALS_BELIEVED:
            error = own_copy(job.error)
            error.reason = f"{_named(self._channels)} must go off first, but {error.reason}"
            self._scheduler.fail_waiting(destination, _must_wait, error)
        if self._once_more:
            self._once_more = False
            self.send()

    def log(self) -> None:
        """Say what is still owed, as the bus has closed."""
        if self._channels:
            message = f"the bus has closed, and {_named(self._channels)} may still be on"
            self._scheduler.log(logging.ERROR, message, self._module.destination)
