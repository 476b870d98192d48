"""Works out a panel's load and reaction times from its poll plan, with no port.

The figures hold while every module answers at once. Reaction times are bounds: each takes the
change to come just after a poll, and all else on the line to be in the way.
"""

import math
from collections import defaultdict
from typing import Any

import attrs

import ex9000_async as ex

# The bus feeds a watchdog at this share of its time. It checks on each armed module once a second,
# but with no more than a twentieth of the line.
_FEED_PERIOD, _CHECK_UP_PERIOD, _CHECK_UP_SHARE = 0.45, 1.0, 0.05
# However much else the line carries, ordinary polls get one turn in five.
_LEAST_SHARE = 0.2


@attrs.frozen
class Reaction:
    """The most seconds from a change of the input `cause` until the relays have followed."""

    seconds: float
    cause: str


@attrs.frozen(kw_only=True)
class LineFigures:
    """What a panel asks of one line.

    Attributes:
        load: The share of the line's time that it needs. Above 1, polls come late.
        reaction: For the slowest input, if the program sets one output as soon as it changes.
        stop: For the slowest input that is required, until all that requires it is off.
    """

    modules: int
    load: float
    reaction: Reaction | None
    stop: Reaction | None


class _Module:
    """The seconds of line time that one module's traffic takes."""

    def __init__(self, panel: ex.PanelSettings, name: str, guarding: bool) -> None:
        self.settings = module = panel.modules[name]
        self.guarding = guarding
        line = panel.lines[module.line]
        timing = ex.LineTiming(baudrate=line.baudrate, timeout=line.timeout, gap=line.gap)

        def cost(call: Any, channels: tuple[int, ...] | None = None) -> float:
            form: dict[str, Any] = {"protocol": module.protocol, "checksum": module.checksum}
            return timing.seconds_for(call, module.model, channels=channels, **form)

        polls, is_dcon, status = panel.polls(name), module.protocol == "dcon", cost("read_tripped")
        channels = polls.pop("read_counters", ())
        #: Each of these reads waits for a turn of its own.
        self.reads = [cost(call) for call in polls]
        # In DCON, the reset status is read after the counters. It is as long as the trip's.
        self.counters = cost("read_counters", channels) + is_dcon * status if channels else 0.0
        self.feed = cost("feed")
        outputs = cost("read_outputs") if module.model.outputs else 0.0
        self.check_up = outputs + status + is_dcon * status if module.watchdog else 0.0
        #: Now and then, a check-up reads the watchdog's time and its enabling too.
        self.longest_check_up = self.check_up and self.check_up + 2 * status
        #: No more than two of its frames go ahead of a write or a preferred poll.
        self.check_up_ahead = self.check_up and 2 * max(outputs, status)
        self.write = cost("set_output") if module.model.outputs else 0.0
        self.confirmation = 0.0 if is_dcon else status
        counter = cost("read_counters", channels[:1] if is_dcon else channels) if channels else 0.0
        #: Nothing can pass a transaction that has begun.
        self.longest_transaction = max(counter, self.write, status, *self.reads)


class _Line:
    """How long a request can wait on one line."""

    def __init__(self, modules: list[_Module]) -> None:
        self.modules = modules
        armed: defaultdict[object, list[_Module]] = defaultdict(list)
        for module in modules:
            if module.settings.watchdog:
                # In DCON, one broadcast feeds all.
                shared = module.settings.protocol == "dcon"
                armed[module.settings.checksum if shared else module].append(module)
        feeds = sum(fed[0].feed for fed in armed.values())
        upkeep = min(_CHECK_UP_SHARE, sum(m.check_up for m in modules) / _CHECK_UP_PERIOD)
        for fed in armed.values():
            shortest = min(module.settings.watchdog or math.inf for module in fed)
            upkeep += fed[0].feed / max(_FEED_PERIOD * shortest, 2 * feeds)
        self.load = upkeep + sum((sum(m.reads) + m.counters) / m.settings.interval for m in modules)

        #: The wait of an urgent write.
        self.blocking = feeds + max((m.longest_transaction for m in modules), default=0.0)
        check_up = max((module.longest_check_up for module in modules), default=0.0)
        guards = [module for module in modules if module.guarding]
        ahead = max((module.check_up_ahead for module in modules), default=0.0)
        #: The wait of an ordinary write, or the time for a preferred poll.
        self.preferred = self.blocking + ahead + sum(sum(guard.reads) for guard in guards)
        self._interruptions, self._free = feeds + check_up, 1 - upkeep
        self._turns = sum(max(module.reads, default=0.0) + module.counters for module in modules)
        # The panel prefers the polls of required inputs only while every poll keeps its interval.
        self._prefers = all(self._time_for(m, m.reads) <= m.settings.interval for m in modules)
        if self.load < 1 and any(guard.settings.interval < self._turns for guard in guards):
            # Preferred polls then come round more than once while another poll waits.
            self._free -= sum(sum(guard.reads) / guard.settings.interval for guard in guards)

    def _time_for(self, module: _Module, reads: list[float]) -> float:
        """Before each of these reads, every other poll on the line has a turn."""
        others = self._turns - max(module.reads, default=0.0)
        work = len(reads) * others + sum(reads)
        return self._interruptions + work / max(_LEAST_SHARE, self._free)

    def time_to_see(self, module: _Module, debounce: float) -> float:
        """From a change at a terminal until the panel shows it."""
        period, own = module.settings.interval, module.reads[0]
        read = self._time_for(module, [own])
        if module.guarding and self._prefers:
            read = min(read, self.preferred)
            first = period + read
        else:
            whole_poll = self._time_for(module, module.reads)
            first, period = max(period + read, whole_poll + own), max(period, whole_poll)
        return first + (math.ceil((debounce + read - own) / period) * period if debounce else 0.0)


def _dependants(name: str, requiring: dict[str, list[str]]) -> set[str]:
    """The outputs that go off when a point drops, directly or through other outputs."""
    found, unvisited = set[str](), [name]
    while unvisited:
        new = set(requiring.get(unvisited.pop(), ())) - found
        found |= new
        unvisited += new
    return found


def figures(panel: ex.PanelSettings) -> dict[str, LineFigures]:
    """The figures of each line, by its name."""
    requiring: dict[str, list[str]] = {}
    for name, output in panel.outputs.items():
        for required in output.requires:
            requiring.setdefault(required, []).append(name)
    guarding = {(panel.inputs.get(name) or panel.outputs[name]).module for name in requiring}
    modules = {name: _Module(panel, name, name in guarding) for name in panel.modules}
    lines = {
        name: _Line([module for module in modules.values() if module.settings.line == name])
        for name in panel.lines
    }
    targets = [modules[output.module] for output in panel.outputs.values()]
    write = max((lines[m.settings.line].preferred + m.write for m in targets), default=0.0)

    def time_to_stop(cause: str) -> float:
        busy: dict[str, float] = {}
        for output in _dependants(cause, requiring):
            module = modules[panel.outputs[output].module]
            line = module.settings.line
            busy[line] = busy.get(line, lines[line].blocking) + module.write + module.confirmation
        return max(busy.values())

    reactions, stops = defaultdict(list), defaultdict(list)
    for name, point in panel.inputs.items():
        module = modules[point.module]
        seen = lines[module.settings.line].time_to_see(module, point.debounce)
        reactions[module.settings.line].append(Reaction(seen + write, name))
        if name in requiring:
            stops[module.settings.line].append(Reaction(seen + time_to_stop(name), name))
    return {
        name: LineFigures(
            modules=len(line.modules),
            load=line.load,
            reaction=max(reactions[name], key=lambda each: each.seconds, default=None),
            stop=max(stops[name], key=lambda each: each.seconds, default=None),
        )
        for name, line in lines.items()
    }
