"""The task that looks after modules when no call does."""

import math

import attrs

from ..errors import Ex9000Error
from ..protocol.dialect import Dialect
from ..protocol.exchange import Plan
from ..scheduler.job import Job, Kind
from ..values import Priority
from .module import Module, PendingMove
from .modules import Modules

_FIRST_PROBE, _SLOWEST_PROBE = 0.25, 5.0
# Between failed probes while others want the line, so that many dead modules cannot fill it.
_PROBE_SPACING = 1.0
# A relay may be on that should be off, so the module's return must be found soon.
_SLOWEST_PROBE_IF_OWED = 0.5
# How long a module with new settings is still looked for and fed, once it has fallen silent.
_LONGEST_MOVE = 30.0
# How long the whole line may be silent before the port is reopened, at first and at most.
_FIRST_RENEWAL, _SLOWEST_RENEWAL = 8.0, 64.0
_SHORTEST_PERIOD = 1.0
_SHARE_OF_LINE = 0.05
# A short request, its reply and their gaps.
_BYTES_PER_FRAME = 22


class Supervisor:
    """Probes offline modules, and looks for trips and restarts, one module at a time."""

    def __init__(self, modules: Modules) -> None:
        self._modules, self._scheduler = modules, modules.scheduler
        self._next_probe = self._next_routine = self._renewed_at = -math.inf
        self._renewal_delay = _FIRST_RENEWAL

    def _due(self, module: Module, now: float) -> float:
        destination = module.destination
        if destination.offline:
            return self._probe_due(module, now)
        module.probe_delay = 0.0
        if destination.needs_check and module.has_state_to_lose:
            return module.checked_at + _FIRST_PROBE
        destination.needs_check = False
        if module.watchdog.may_trip:
            return max(module.checked_at + _SHORTEST_PERIOD, self._next_routine)
        return math.inf

    def _probe_due(self, module: Module, now: float) -> float:
        destination = module.destination
        if not module.probe_delay:
            module.checked_at, module.probe_delay, module.offline_since = now, _FIRST_PROBE, now
        if module.outputs.owed:
            return module.checked_at + min(module.probe_delay, _SLOWEST_PROBE_IF_OWED)
        if destination.vacated and destination.asked_at < module.checked_at:
            return math.inf  # Nothing is expected there, so only a caller's interest counts.
        return max(module.checked_at + module.probe_delay, self._next_probe)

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
            elif now >= (renewal_due := self._renewal_due()):
                await self._renew_if_deaf()
            elif chosen is None or now < due:
                await scheduler.attention.wait(min(due, owed_due, renewal_due))
            else:
                await self._check_up(chosen)

    async def _run(self, kind: Kind, dialect: Dialect, plan: Plan[None]) -> bool:
        """Run a plan of the bus's own, and say whether it succeeded."""
        scheduler = self._scheduler
        options = attrs.evolve(scheduler.options, priority=Priority.HIGH)
        job = Job(kind, scheduler.destination(*dialect.place), "check-up", plan, options)
        try:
            await scheduler.run(job)
        except Ex9000Error:
            return False
        return True

    def _renewal_due(self) -> float:
        silent_since = self._scheduler.silent_since
        if silent_since > self._renewed_at:
            self._renewal_delay = _FIRST_RENEWAL
        return max(silent_since, self._renewed_at) + self._renewal_delay

    async def _renew_if_deaf(self) -> None:
        """An adapter can stop hearing while it stays open, and opening it again cures that."""
        scheduler = self._scheduler
        # A module that nobody has asked lately may show that the port is well.
        if others := [
            module
            for module in self._modules
            if module.destination.has_answered and not module.destination.offline
        ]:
            witness = max(
                others, key=lambda m: (not m.destination.missing, m.destination.answered_at)
            )
            await self._run(Kind.SEARCH, witness.dialect, witness.dialect.ping())
        if scheduler.now() >= self._renewal_due():
            scheduler.renew_port()
            self._renewed_at = scheduler.now()
            self._renewal_delay = min(2 * self._renewal_delay, _SLOWEST_RENEWAL)

    async def _check_up(self, module: Module) -> None:
        scheduler, destination = self._scheduler, module.destination
        began, probing, frames = scheduler.now(), destination.offline, module.check_up_frames
        destination.needs_check = False
        await self._run(Kind.CHECK_UP, module.dialect, module.check_up())
        if module.watchdog.needs_arming and not destination.offline:
            await self._run(Kind.SETTING, module.dialect, module.watchdog.rearm(module.dialect))
        if destination.offline and module.pending_move:
            await self._look_for_moved(module, module.pending_move)
        module.checked_at = now = scheduler.now()
        if not destination.offline:
            cost = scheduler.wire_time(_BYTES_PER_FRAME * frames)
            self._next_routine = began + cost / _SHARE_OF_LINE
        elif probing:
            module.probe_delay = min(2 * module.probe_delay, _SLOWEST_PROBE)
            if scheduler.is_busy:
                self._next_probe = now + _PROBE_SPACING

    async def _look_for_moved(self, module: Module, move: PendingMove) -> None:
        """A module that awaited a power cycle has fallen silent, so it may have had one."""
        dialect = move.dialect
        if dialect is not None and await self._run(Kind.SEARCH, dialect, dialect.ping()):
            if module.pending_move is move:
                self._modules.move(module, dialect)
                self._scheduler.ask_for_check(module.destination)
        elif module.probe_delay and self._scheduler.now() - module.offline_since > _LONGEST_MOVE:
            module.destination.vacated = True
            module.watchdog.update_feeds()
