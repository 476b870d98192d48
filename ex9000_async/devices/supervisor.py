"""The task that looks after modules when no call does."""

import contextlib
import math

import attrs

from ..errors import Ex9000Error
from ..scheduler.job import Job, Kind
from ..values import Priority
from .module import Module
from .modules import Modules

_FIRST_PROBE, _SLOWEST_PROBE = 0.25, 5.0
# Between failed probes while others want the line, so that many dead modules cannot fill it.
_PROBE_SPACING = 1.0
# A relay may be on that should be off, so the module's return must be found soon.
_SLOWEST_PROBE_IF_OWED = 0.5
_SHORTEST_PERIOD = 1.0
_SHARE_OF_LINE = 0.05
# A short request, its reply and their gaps.
_BYTES_PER_FRAME = 22


class Supervisor:
    """Probes offline modules, and looks for trips and restarts, one module at a time."""

    def __init__(self, modules: Modules) -> None:
        self._modules, self._scheduler = modules, modules.scheduler
        self._next_probe = self._next_routine = -math.inf

    def _due(self, module: Module, now: float) -> float:
        destination = module.destination
        if destination.offline:
            if not module.probe_delay:
                module.checked_at, module.probe_delay = now, _FIRST_PROBE
            if module.outputs.owed:
                return module.checked_at + min(module.probe_delay, _SLOWEST_PROBE_IF_OWED)
            return max(module.checked_at + module.probe_delay, self._next_probe)
        module.probe_delay = 0.0
        if destination.needs_check and module.has_state_to_lose:
            return module.checked_at + _FIRST_PROBE
        destination.needs_check = False
        if module.watchdog.may_trip:
            return max(module.checked_at + _SHORTEST_PERIOD, self._next_routine)
        return math.inf

    def _send_owed(self, module: Module, now: float) -> float:
        """Send a module's owed offs if that is due, and say when it is due next."""
        if self._scheduler.is_up and now >= module.outputs.owed.due:
            module.outputs.owed.send()
        return module.outputs.owed.due

    async def run(self) -> None:
        """The supervisor task."""
        scheduler = self._scheduler
        while True:
            now, due, chosen = scheduler.now(), math.inf, None
            owed_due = min((self._send_owed(module, now) for module in self._modules), default=due)
            for module in sorted(self._modules, key=lambda module: module.checked_at):
                if (when := self._due(module, now)) < due:
                    due, chosen = when, module
            if not scheduler.is_up:
                await scheduler.attention.wait()
            elif chosen is None or now < due:
                await scheduler.attention.wait(min(due, owed_due))
            else:
                await self._check_up(chosen)

    async def _check_up(self, module: Module) -> None:
        scheduler, destination = self._scheduler, module.destination
        began, probing = scheduler.now(), destination.offline
        destination.needs_check = False
        options = attrs.evolve(scheduler.options, priority=Priority.HIGH)
        with contextlib.suppress(Ex9000Error):
            await scheduler.run(
                Job(Kind.CHECK_UP, destination, "check-up", module.check_up(), options)
            )
        module.checked_at = now = scheduler.now()
        if not destination.offline:
            cost = scheduler.wire_time(_BYTES_PER_FRAME * module.check_up_frames)
            self._next_routine = began + cost / _SHARE_OF_LINE
        elif probing:
            module.probe_delay = min(2 * module.probe_delay, _SLOWEST_PROBE)
            if scheduler.is_busy:
                self._next_probe = now + _PROBE_SPACING
