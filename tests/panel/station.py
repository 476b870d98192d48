"""A panel on simulated lines, and what its relays truly did."""

import asyncio
import contextlib
import itertools

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import is_feed, now

#: The longest transaction of these tests at 9600 baud, with its gap.
TRANSACTION = 0.025


def at(module, channel, **keys):
    return {"module": module, "channel": channel, **keys}


def interlock(*outputs, dead_time=0.2):
    return {"outputs": list(outputs), "dead_time": dead_time}


class Station:
    """Each module is an EX9060 on the line "main" unless it says otherwise. Addresses count up."""

    def __init__(self, protocol, modules=None, line=None, **sections):
        modules = {
            name: {"line": "main", "model": "EX9060", "address": address, **keys}
            for address, (name, keys) in enumerate((modules or {"a": {}}).items(), start=1)
        }
        options = {"port": "unused", "protocol": protocol, **(line or {})}
        lines = {each["line"]: options | {"port": each["line"]} for each in modules.values()}
        self.settings = {"lines": lines, "modules": modules, **sections}
        self.protocol = protocol
        self.lines = {name: sim.Line(baudrate=options.get("baudrate", 9600)) for name in lines}
        self.line = self.lines["main"]
        self.modules = {
            name: self.lines[each["line"]].add(each["address"], each["model"], protocol=protocol)
            for name, each in modules.items()
        }
        self.a = next(iter(self.modules.values()))

    def opening(self, **options):
        return ex.open_panel(self.settings, ports=self.lines, **options)

    @contextlib.asynccontextmanager
    async def ready(self, **options):
        async with self.opening(**options) as panel:
            async with asyncio.timeout(60):
                await panel.ready()
            yield panel

    @contextlib.asynccontextmanager
    async def earlier_program(self, name="a"):
        module = self.settings["modules"][name]
        async with ex.open_bus(self.lines[module["line"]], protocol=self.protocol) as bus:
            yield bus.device(module["address"], module["model"])

    async def leave_on(self, *outputs):
        for name in outputs:
            point = self.settings["outputs"][name]
            async with self.earlier_program(point["module"]) as device:
                await device.set_output(point["channel"], True)

    def _wiring(self, section, name):
        point = self.settings[section][name]
        return self.modules[point["module"]], point["channel"]

    def set_input(self, name, level):
        module, channel = self._wiring("inputs", name)
        module.set_input(channel, level)

    def is_on(self, name):
        module, channel = self._wiring("outputs", name)
        return module.outputs[channel]

    def spans(self, name):
        """When the relay went on and off. One that is still on goes off at infinity."""
        module, channel = self._wiring("outputs", name)
        edges, level = [], False
        for change in module.history:
            if change.outputs[channel] != level:
                edges.append(change.time)
                level = not level
        return list(itertools.zip_longest(edges[::2], edges[1::2], fillvalue=float("inf")))

    def least_gap(self, one, other):
        """The shortest time between one's being on and the other's; negative for an overlap."""
        pairs = itertools.product(self.spans(one), self.spans(other))
        return min((max(b[0] - a[1], a[0] - b[1]) for a, b in pairs), default=float("inf"))

    def sent(self, since=0.0):
        """The host's frames on the main line, without feeds."""
        frames = [f for f in self.line.frames if f.sender == "host" and f.time >= since]
        return [frame.data for frame in frames if not is_feed(frame.data)]

    def writes(self, since=0.0):
        """Those that set outputs."""
        if self.protocol == "modbus":
            return [f for f in self.sent(since) if f[1] in (5, 15) and f[2:4] < b"\x00\x10"]
        return [f for f in self.sent(since) if f[:1] in b"#@" and len(f) > 5 - (f[:1] == b"@")]

    async def outage(self, seconds, name="a"):
        self.modules[name].disconnect()
        await asyncio.sleep(seconds)
        self.modules[name].reconnect()
        return now()


async def outcome(call):
    """The error that a call raises, or None."""
    try:
        await call
    except ex.Ex9000Error as error:
        return error
    return None


def start(call):
    return asyncio.ensure_future(outcome(call))
