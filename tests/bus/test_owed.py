"""An off that the bus itself must send is owed until the module confirms it."""

import asyncio

import pytest

import ex9000_async as ex
from tests.helpers import collecting, eventually, kinds, now, rig, running, virtual_time

pytestmark = virtual_time


def cut(r, what):
    """Break the contact, and give the function that mends it."""
    r.module.disconnect() if what == "module" else r.line.unplug()
    return r.module.reconnect if what == "module" else r.line.plug_in


def states(module):
    return [int(change.outputs) for change in module.history]


async def stick(r, what="module", **options):
    """Leave output 0 on, by a pulse whose off fails."""
    pulse = asyncio.create_task(r.device.with_options(**options).pulse(0, 1))
    await eventually(lambda: r.module.outputs[0])
    await asyncio.sleep(0.5)
    mend = cut(r, what)
    with pytest.raises(ex.Ex9000Error, match="It may have been applied") as caught:
        await pulse
    assert caught.value.may_have_applied
    return mend


@pytest.mark.parametrize("what", ["module", "port"])
@pytest.mark.parametrize("outage", [0, 0.3, 600])
@pytest.mark.parametrize("retries", [0, 2])
async def test_the_off_goes_out_when_contact_returns(protocol, what, outage, retries):
    async with rig(protocol, retries=retries) as r, collecting(r.bus.events()) as events:
        mend = await stick(r, what)
        await asyncio.sleep(outage)
        mend()
        await asyncio.sleep(1.3)
        assert states(r.module) == [1, 0]
        await asyncio.sleep(10)
        assert [k for k in kinds(events) if "output" in k] == ["output_stuck", "output_settled"]
        assert "power_cycled" not in kinds(events)


@pytest.mark.parametrize("priority", ex.Priority)
@pytest.mark.parametrize(("channel", "expected"), [(0, [1, 0, 1]), (1, [1, 0, 2])])
async def test_it_goes_before_a_newer_write_and_never_undoes_it(
    protocol, priority, channel, expected
):
    async with rig(protocol) as r:
        mend = await stick(r)
        await asyncio.sleep(3)
        mend()
        await r.device.with_options(priority=priority).set_output(channel, True)
        await asyncio.sleep(10)
        assert states(r.module) == expected


async def test_it_goes_before_a_write_that_was_already_waiting(protocol):
    async with rig(protocol, echo=False) as r:
        pulse = asyncio.create_task(r.device.with_options(retries=0).pulse(0, 3))
        await asyncio.sleep(2.5)
        r.line.inject("lost_request")
        await eventually(lambda: r.bus.stats.waiting)
        await r.device.set_output(1, True)
        with pytest.raises(ex.NoReplyError):
            await pulse
        assert states(r.module) == [1, 0, 2]


async def test_a_watchdog_is_not_disarmed_while_an_off_is_owed(protocol):
    async with rig(protocol) as r:
        await r.device.arm_watchdog(25)
        await stick(r)
        for call in (r.device.disarm_watchdog(), r.device.set_output(1, True)):
            with pytest.raises(ex.NoReplyError, match="It was not applied"):
                await call
        assert r.module.watchdog.enabled


async def test_an_urgent_stop_is_tried_although_the_owed_off_fails(protocol):
    async with rig(protocol, echo=False) as r, collecting(r.bus.events()) as events:
        await r.device.set_output(3, True)
        mend = await stick(r)
        await asyncio.sleep(1.5)
        before = r.bus.stats.timeouts
        stop = asyncio.create_task(
            r.device.with_options(priority=ex.Priority.URGENT).set_outputs(0)
        )
        await eventually(lambda: b"#011000\r" in r.sent(now() - 0.1) or r.sent()[-1][1] == 5)
        await eventually(lambda: r.bus.stats.timeouts > before)
        await asyncio.sleep(0.1)
        mend()
        await stop
        assert states(r.module) == [8, 9, 0]
        await asyncio.sleep(0)
        assert "output_settled" in kinds(events)


async def test_a_module_whose_replies_are_all_lost_still_gets_it(protocol):
    async with rig(protocol) as r:
        mend = await stick(r)
        await asyncio.sleep(2)
        r.line.inject("lost_reply", times=None)
        mend()
        await asyncio.sleep(7)
        assert r.module.outputs == 0


@pytest.mark.parametrize("what", ["module", "port"])
async def test_after_a_store_only_the_offs_are_owed(protocol, what):
    async with rig(protocol) as r, collecting(r.bus.events()) as events:
        await r.device.set_outputs(0b0011)
        store = asyncio.create_task(r.device.set_safe_outputs(0b0110, move_outputs=True))
        while r.module.outputs != 0b0110:  # noqa: ASYNC110
            await asyncio.sleep(0.0005)
        mend = cut(r, what)
        with pytest.raises(ex.Ex9000Error, match="may have been left on"):
            await store
        await asyncio.sleep(30)
        mend()
        await asyncio.sleep(2)
        assert states(r.module) == [0b0011, 0b0110, 0b0010]
        assert "output_settled" in kinds(events)


async def test_a_trip_settles_it_and_is_not_cleared(protocol):
    async with rig(protocol) as r, collecting(r.bus.events()) as events:
        await r.device.arm_watchdog(2)
        mend = await stick(r)
        await asyncio.sleep(5)
        mend()
        await asyncio.sleep(5)
        assert {"tripped", "output_settled"} <= set(kinds(events))
        assert (r.module.watchdog.tripped, r.module.outputs) == (True, 0)


async def test_closing_makes_a_last_try(protocol, caplog):
    async with rig(protocol) as r:
        mend = await stick(r)
        await asyncio.sleep(2)
        mend()
    assert r.module.outputs == 0
    assert "may still be on" not in caplog.text


@pytest.mark.parametrize("what", ["module", "port"])
async def test_closing_logs_what_is_still_owed(protocol, what, caplog):
    async with rig(protocol) as r:
        await stick(r, what)
        began = now()
    assert now() - began < 2
    assert caplog.records[-1].levelname == "ERROR"
    assert "module 1 (0x01): the bus has closed, and output 0 may still be on" in caplog.text


async def test_a_pulse_that_closing_cuts_short_says_that_it_was_applied(protocol):
    async with rig(protocol) as r:
        pulse = asyncio.create_task(r.device.pulse(0, 5))
        await asyncio.sleep(1)
    with pytest.raises(ex.BusClosedError, match="may have been applied"):
        await pulse


async def test_a_pulse_ends_with_off_even_after_a_newer_on(protocol):
    async with rig(protocol) as r:
        pulse = asyncio.create_task(r.device.pulse(0, 1))
        await asyncio.sleep(0.5)
        await r.device.set_outputs(await r.device.read_outputs())
        await pulse
        assert r.module.outputs == 0


@pytest.mark.parametrize("pause", [n / 20 for n in range(8)])
async def test_closing_makes_its_last_try_although_an_earlier_one_is_under_way(protocol, pause):
    async with rig(protocol) as r:
        mend = await stick(r)
        await asyncio.sleep(pause)
        mend()
    assert r.module.outputs == 0


async def test_a_slow_module_gets_the_timeout_of_its_proxy(protocol):
    async with rig(protocol) as r:
        r.line.inject("late", times=None, delay=0.3)
        (await stick(r, "port", timeout=1))()
        await asyncio.sleep(10)
        await r.device.with_options(timeout=1, priority=ex.Priority.URGENT).set_output(1, True)
        assert states(r.module) == [1, 0, 2]


async def test_it_does_not_wait_for_a_neighbours_queue(protocol):
    async with rig(protocol, 2) as r:
        mend = await stick(r)
        writes = (r.devices[1].set_outputs(n % 16) for n in range(1000))
        async with running(asyncio.gather(*writes, return_exceptions=True)):
            await asyncio.sleep(1.5)
            mend()
            await eventually(lambda: r.module.outputs == 0, 1.5)


async def test_an_off_that_the_module_always_refuses_blocks_no_write_for_ever(protocol):
    async with rig(protocol, echo=False) as r:
        r.line.inject("lost_reply")
        with pytest.raises(ex.RejectedError):
            await r.bus.device(1, "EX9068").with_options(retries=0).pulse(7, 1)
        await asyncio.sleep(2)
        await r.device.set_output(0, True)
        await asyncio.sleep(5)
        assert states(r.module) == [1]


async def test_it_follows_its_module_into_another_protocol():
    async with rig("modbus") as r, collecting(r.bus.events()) as events:
        await r.device.configure(protocol="dcon")
        pulse = asyncio.create_task(r.device.pulse(0, 1))
        await asyncio.sleep(0.5)
        r.module.power_cycle()
        with pytest.raises(ex.NoReplyError):
            await pulse
        await asyncio.sleep(30)
        assert kinds(events).count("offline") == kinds(events).count("output_settled") == 1
