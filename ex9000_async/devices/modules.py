"""The modules that a bus has proxies for, and the task that looks after them."""

import contextlib
import math

import attrs

from .. import _checks
from ..errors import Ex9000Error, UnsupportedError
from ..models import Model
from ..protocol.dcon import Dcon
from ..protocol.dialect import Dialect
from ..protocol.modbus import Modbus
from ..scheduler.job import Job
from ..scheduler.scheduler import Scheduler
from ..scheduler.station import Station
from ..values import Priority
from .state import ModuleState

_DIALECTS: dict[str, type[Dialect]] = {"modbus": Modbus, "dcon": Dcon}

_FIRST_PROBE, _SLOWEST_PROBE = 0.25, 5.0
# Between failed probes while others want the line, so that many dead modules cannot fill it.
_PROBE_SPACING = 1.0
_SHORTEST_PERIOD = 1.0
_SHARE_OF_LINE = 0.05
# A short request, its reply and their gaps.
_BYTES_PER_FRAME = 22


def make_dialect(address: int, model: Model, protocol: str, checksum: bool) -> Dialect:
    _checks.one_of("protocol", protocol, _checks.PROTOCOLS)
    address = _checks.address(address, protocol)
    if protocol == "modbus" and not model.modbus:
        raise UnsupportedError(
            f"the {model}'s Modbus map differs from the family's, "
            "so its inputs would be taken for outputs",
            advice="Switch the module to DCON",
            address=address,
        )
    return _DIALECTS[protocol](address, model, checksum)


@attrs.define
class _Schedule:
    checked_at: float
    probe_delay: float = 0.0


class Modules:
    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self._states: dict[Station, ModuleState] = {}
        self._schedules: dict[ModuleState, _Schedule] = {}
        self._next_probe = self._next_routine = -math.inf

    def state(self, dialect: Dialect) -> ModuleState:
        station = self.scheduler.station(dialect.protocol, dialect.address, dialect.checksum)
        if station not in self._states:
            self._states[station] = state = ModuleState(self.scheduler, dialect)
            self._schedules[state] = _Schedule(self.scheduler.now())
        self._states[station].dialect = dialect
        return self._states[station]

    def known(self, station: Station) -> ModuleState | None:
        return self._states.get(station)

    def _due(self, state: ModuleState, now: float) -> float:
        schedule, station = self._schedules[state], state.station
        if station.offline:
            if not schedule.probe_delay:
                schedule.checked_at, schedule.probe_delay = now, _FIRST_PROBE
            return max(schedule.checked_at + schedule.probe_delay, self._next_probe)
        schedule.probe_delay = 0.0
        if station.suspect and state.has_state_to_lose:
            return schedule.checked_at + _FIRST_PROBE
        station.suspect = False
        if state.may_trip:
            return max(schedule.checked_at + _SHORTEST_PERIOD, self._next_routine)
        return math.inf

    async def supervise(self) -> None:
        """Probe offline modules, and look for trips and restarts, one module at a time."""
        scheduler = self.scheduler
        while True:
            now, due, chosen = scheduler.now(), math.inf, None
            for state in sorted(self._schedules, key=lambda s: self._schedules[s].checked_at):
                if (when := self._due(state, now)) < due:
                    due, chosen = when, state
            if chosen is None or not scheduler.is_up:
                await scheduler.attention.wait()
            elif now < due:
                await scheduler.attention.wait(due)
            else:
                await self._check_up(chosen)

    async def _check_up(self, state: ModuleState) -> None:
        scheduler, schedule, station = self.scheduler, self._schedules[state], state.station
        began, probing = scheduler.now(), station.offline
        station.suspect = False
        options = attrs.evolve(scheduler.options, priority=Priority.HIGH)
        with contextlib.suppress(Ex9000Error):
            await scheduler.run(
                Job(station, "check-up", state.check_up(), options, background=True)
            )
        schedule.checked_at = now = scheduler.now()
        if not station.offline:
            cost = scheduler.link.wire_time(_BYTES_PER_FRAME * state.check_up_frames)
            self._next_routine = began + cost / _SHARE_OF_LINE
        elif probing:
            schedule.probe_delay = min(2 * schedule.probe_delay, _SLOWEST_PROBE)
            if any(not job.station.offline for job in scheduler.backlog.jobs):
                self._next_probe = now + _PROBE_SPACING
