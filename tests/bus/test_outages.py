"""B8 and B9: dead modules and lost ports."""

import asyncio
import itertools

import pytest

import ex9000_async as ex
from tests.helpers import collecting, kinds, now, poll, rig, running, virtual_time

pytestmark = virtual_time


async def take_offline(r):
    r.module.disconnect()
    with pytest.raises(ex.NoReplyError):
        await r.device.read_inputs()


async def test_a_dead_modules_reads_fail_at_once_after_three_tries(protocol):
    async with rig(protocol) as r:
        r.module.disconnect()
        tried, queued = await asyncio.gather(
            r.device.read_inputs(), r.device.read_counters(), return_exceptions=True
        )
        assert (type(tried), type(queued)) == (ex.NoReplyError, ex.DeviceOfflineError)
        async with asyncio.timeout(0.002):
            with pytest.raises(ex.DeviceOfflineError):
                await r.device.read_inputs()
        assert len(r.sent()) == 3


async def test_the_others_keep_their_rate(protocol):
    async with rig(protocol, 8, timeout=0.1) as r:
        answers = []
        async with running(*(poll(device.read_inputs, answers) for device in r.devices)):
            await asyncio.sleep(10)
            healthy = len(answers)
            r.module.disconnect()
            await asyncio.sleep(10)
            answers.clear()
            await asyncio.sleep(10)
        assert len(answers) > 0.93 * healthy


async def test_many_dead_modules_cannot_fill_the_line_with_probes(protocol):
    async with rig(protocol, 30, timeout=0.1) as r:
        for module in r.modules[1:]:
            module.disconnect()
        answers = []
        async with running(poll(r.device.read_inputs, answers)):
            await asyncio.sleep(10)
            alone = len(answers)
            await asyncio.gather(*(d.read_inputs() for d in r.devices[1:]), return_exceptions=True)
            answers.clear()
            await asyncio.sleep(10)
        assert len(answers) > 0.7 * alone


async def test_probes_back_off_and_the_module_returns_by_itself(protocol):
    async with rig(protocol) as r, collecting(r.bus.events()) as events:
        await take_offline(r)
        await asyncio.sleep(60)
        times = [frame.time for frame in r.line.frames]
        pauses = [later - earlier for earlier, later in itertools.pairwise(times)]
        assert pauses[2] < 1
        assert 5 <= pauses[-1] == pytest.approx(max(pauses), abs=0.01)
        assert pauses[-1] < 5.3
        r.module.reconnect()
        await asyncio.sleep(5.3)
        assert kinds(events) == ["offline", "online"]
        assert await r.device.read_inputs() == 0


async def test_a_write_to_an_offline_module_is_tried_once(protocol):
    async with rig(protocol) as r:
        await take_offline(r)
        await asyncio.sleep(20)
        began = now()
        with pytest.raises(ex.NoReplyError, match="may have been applied"):
            await r.device.set_outputs(3)
        assert len([f for f in r.sent(began) if f[1] == 15 or f == b"@013\r"]) == 1
        r.module.reconnect()
        await r.device.set_outputs(3)
        assert await r.device.read_outputs() == 3


@pytest.mark.parametrize("after", [None, 0.005, 0.1], ids=["idle", "sending", "waiting"])
async def test_a_lost_port_fails_at_once_and_returns_with_no_old_write(protocol, after):
    async with rig(protocol, 2) as r, collecting(r.bus.events()) as events:
        calls = []
        if after:
            r.line.inject("lost_request")
            calls = [asyncio.create_task(device.set_outputs(0xF)) for device in r.devices]
            await asyncio.sleep(after)
        r.line.unplug()
        await asyncio.sleep(0.001)
        calls.append(asyncio.create_task(r.device.set_outputs(0xF)))
        async with asyncio.timeout(0.002):
            errors = await asyncio.gather(*calls, return_exceptions=True)
        assert all(isinstance(error, ex.PortError) for error in errors)
        assert [e.may_have_applied for e in errors] == ([True, False, False] if after else [False])
        await asyncio.sleep(30)
        r.line.clear_faults()
        r.line.plug_in()
        await asyncio.sleep(1.1)
        assert [await device.read_outputs() for device in r.devices] == [0, 0]
        assert kinds(events) == ["port_lost", "port_restored"]
        assert r.bus.stats.port_losses == 1


async def test_a_slow_event_reader_is_told_what_it_missed(caplog):
    async with rig("modbus") as r:
        events = r.bus.events()
        for _ in range(510):
            r.line.unplug()
            r.line.plug_in()
            await asyncio.sleep(1.1)
    seen = [event async for event in events]
    assert (seen[0].kind, seen[0].missed) == ("missed", 20)
    assert kinds(seen[1:]) == ["port_lost", "port_restored"] * 500
