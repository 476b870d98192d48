"""From an input's edge to a relay, whatever the neighbours do. The times are virtual."""

import asyncio
import contextlib
import random

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import (
    Script,
    collecting,
    dcon,
    eventually,
    now,
    poll,
    rig,
    running,
    virtual_time,
)

pytestmark = virtual_time


class Scene:
    """An EX9060's input is watched every 50 ms, and copied to an EX9065 with an urgent write."""

    def __init__(self, protocol):
        self.line = sim.Line(baudrate=9600)
        models = ("EX9060", "EX9065", "EX9051", "EX9041")
        self.button, self.relay, _, self.mortal = (
            self.line.add(address, model, protocol=protocol)
            for address, model in enumerate(models, 1)
        )
        self.protocol, self.rng = protocol, random.Random(1)

    @contextlib.asynccontextmanager
    async def playing(self):
        async def copy():
            urgent = bus.device(2, "EX9065").with_options(priority=ex.Priority.URGENT)
            async for change in bus.device(1, "EX9060").watch_inputs(0.05):
                await urgent.set_output(0, change.inputs[0])

        async with ex.open_bus(self.line, protocol=self.protocol) as bus, running(copy()):
            await asyncio.sleep(2)
            yield bus
        assert (self.line.stats.collisions, self.line.stats.early_frames) == (0, 0)

    async def worst(self, edges):
        """Each edge follows soon after the last has reached the relay."""
        times = []
        for _ in range(edges):
            await asyncio.sleep(self.rng.uniform(0, 0.11))
            began, level = now(), not self.button.inputs[0]
            self.button.set_input(0, level)
            await eventually(lambda level=level: self.relay.outputs[0] == level)
            times.append(self.relay.history[-1].time - began)
        return max(times)


async def test_alone(protocol):
    scene = Scene(protocol)
    async with scene.playing():
        assert await scene.worst(150) < {"modbus": 0.073, "dcon": 0.069}[protocol]


async def test_beside_sixteen_watched_counters(protocol):
    scene = Scene(protocol)
    async with scene.playing() as bus, collecting(bus.device(3, "EX9051").watch_pulses(1)) as items:
        began = now()
        assert await scene.worst(250) < 0.14
        assert len(items) >= int(now() - began)


@pytest.mark.parametrize("load", ["watch", "write", "armed"])
async def test_beside_a_module_as_it_dies(protocol, load):
    scene = Scene(protocol)
    async with scene.playing() as bus:
        mortal = bus.device(4, "EX9041")
        if load == "armed":
            await mortal.arm_watchdog(25)
        for _ in range(12):
            async with collecting(mortal.watch_inputs(0.25)):
                await asyncio.sleep(scene.rng.random())
                scene.mortal.disconnect()
                async with running(*[poll(mortal.clear_latches)] if load == "write" else []):
                    assert await scene.worst(8) < 0.5
                scene.mortal.reconnect()
                await eventually(lambda: mortal.online)


async def test_beside_a_dead_module(protocol):
    scene = Scene(protocol)
    async with scene.playing() as bus, collecting(bus.device(4, "EX9041").watch_inputs(0.25)):
        scene.mortal.disconnect()
        await asyncio.sleep(20)
        assert await scene.worst(500) < 0.14


@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize(("timeout", "delay"), [(0.2, 0.06), (0.2, 0.195), (0.8, 0.78), (1, 0.98)])
@pytest.mark.parametrize("phase", [0, 0.1, 2.5])
async def test_a_slow_module_comes_back_within_six_seconds(protocol, busy, timeout, delay, phase):
    async with rig(protocol, 2, timeout=timeout) as r:
        r.modules[1].set_input(2, True)
        answers = []

        async def neighbour():
            while True:
                answers.append(await r.devices[1].read_inputs())
                await asyncio.sleep(0 if busy else 1)

        r.module.disconnect()
        with pytest.raises(ex.NoReplyError):
            await r.device.read_inputs()
        async with running(neighbour()):
            await asyncio.sleep(9)
            probes = r.bus.stats.timeouts
            await eventually(lambda: r.bus.stats.timeouts > probes)
            await asyncio.sleep(phase)
            r.line.inject("late", times=None, delay=delay, address=1)
            r.module.reconnect()
            await eventually(lambda: r.device.online, 6)
        assert set(answers) == {0b100}


@pytest.mark.parametrize("call", ["raw", "address 0"])
async def test_a_probes_late_reply_answers_no_call_that_takes_any_sender(call):
    port = Script({})
    async with ex.open_bus(port.open, protocol="dcon", retries=0) as bus:
        for _ in range(3):
            with pytest.raises(ex.NoReplyError):
                await bus.device(3, "EX9060").read_inputs()
        await eventually(lambda: dcon("$032") in port.sent)
        asyncio.get_running_loop().call_later(0.15, port.incoming.put_nowait, dcon("!03400600"))
        with pytest.raises(ex.NoReplyError):
            await (bus.send_dcon("$05M") if call == "raw" else bus.device(0, "EX9060").read_name())


async def test_a_check_up_holds_up_a_high_read_by_one_frame_at_most(protocol):
    async with rig(protocol, 2) as r:
        for device in r.devices:
            await device.arm_watchdog(25)
            await device.set_outputs(1)
        rng, passed = random.Random(1), []
        high = r.device.with_options(priority=ex.Priority.HIGH)
        for _ in range(600):
            await asyncio.sleep(rng.uniform(0, 0.1))
            before = r.bus.stats.transactions
            await high.read_inputs()
            passed.append(r.bus.stats.transactions - before - 1)
        assert max(passed) <= 1
        assert r.bus.stats.transactions > 650
