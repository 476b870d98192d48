"""A watchdog stays as it was asked for: beside lost feeds, spares, restarts and new addresses."""

import asyncio

import pytest

import ex9000_async as ex
from tests.bus.test_restarts import arm_all, left_armed
from tests.helpers import (
    address_of,
    collecting,
    eventually,
    is_feed,
    kinds,
    now,
    poll,
    rig,
    running,
    virtual_time,
)

pytestmark = virtual_time


def armed(seconds):
    return ex.WatchdogStatus(enabled=True, timeout=seconds, tripped=False)


@pytest.mark.parametrize(("count", "seconds"), [(1, 0.4), (1, 1), (8, 0.7), (8, 2)])
@pytest.mark.parametrize("load", ["reads", "writes", "probes"])
async def test_the_loss_of_any_one_feed_would_do_no_harm(protocol, count, seconds, load):
    async with rig(protocol, count) as r:
        await asyncio.gather(*(device.arm_watchdog(seconds) for device in r.devices))
        dead = r.bus.device(99, "EX9060")

        async def disturb():
            for turn in range(40):
                if load == "probes" and turn:
                    await asyncio.sleep(0.5)
                    continue
                await asyncio.sleep(0.037 * turn % 0.5)
                absent = dead if load == "writes" else r.bus.device(100 + turn, "EX9060")
                with pytest.raises(ex.NoReplyError):
                    await (absent.set_outputs(0) if load == "writes" else absent.read_inputs())

        began = now()
        await disturb()
        feeds = [f for f in r.line.frames if is_feed(f.data) and f.time > began]
        for frame in {feed.data for feed in feeds}:
            times = [feed.time for feed in feeds if feed.data == frame]
            assert max(b - a for a, b in zip(times, times[2:], strict=False)) < 0.92 * seconds


@pytest.mark.parametrize("away", [0, 0.5, 20])
@pytest.mark.parametrize("spare_time", [None, 20])
async def test_a_spare_is_armed_as_was_asked(protocol, away, spare_time):
    async with rig(protocol, 2) as r:
        if spare_time:
            await r.devices[1].arm_watchdog(spare_time)
    spare = r.modules[1]
    spare._state.store(address=1)
    spare.disconnect()
    async with ex.open_bus(r.line, protocol=protocol) as bus, collecting(bus.events()) as events:
        await bus.device(1, "EX9060").arm_watchdog(2)
        r.module.disconnect()
        spare.power_cycle()
        await asyncio.sleep(away / 2)
        spare.power_cycle()
        await asyncio.sleep(away / 2)
        spare.reconnect()
        await asyncio.sleep(6)
        assert spare.watchdog == armed(2)
        writes = spare.eeprom_writes
        await asyncio.sleep(30)
        assert (kinds(events).count("watchdog_rearmed"), spare.eeprom_writes) == (1, writes)


async def test_a_tripped_module_is_not_armed_again_but_its_spare_is(protocol):
    async with rig(protocol) as r, collecting(r.bus.events()) as events:
        await r.device.arm_watchdog(1)
        r.module.disconnect()
        await asyncio.sleep(3)
        r.module.reconnect()
        await asyncio.sleep(20)
        assert (r.module.watchdog.tripped, r.module.watchdog.enabled) == (True, False)
        assert "watchdog_rearmed" not in kinds(events)
        r.module.disconnect()
        spare = r.line.add(1, "EX9060", protocol=protocol)
        await asyncio.sleep(6)
        assert spare.watchdog == armed(1)


@pytest.mark.parametrize("offset", [n / 50 for n in range(10)])
async def test_a_check_up_never_undoes_a_call(protocol, offset):
    async with rig(protocol) as r, collecting(r.bus.events()) as events:
        for seconds in (2, 3, None, 2, None):
            await (r.device.arm_watchdog(seconds) if seconds else r.device.disarm_watchdog())
            await asyncio.sleep(2.9 + offset)
            assert r.module.watchdog.enabled == bool(seconds)
            assert not seconds or r.module.watchdog == armed(seconds)
        assert events == []


async def test_a_raw_change_of_the_setting_is_not_undone(protocol):
    async with rig(protocol) as r:
        await r.device.arm_watchdog(2)
        if protocol == "dcon":
            await r.bus.send_dcon("~013014")
        else:
            await r.bus.send_modbus(1, bytes.fromhex("05 0104 0000"))
        await asyncio.sleep(20)
        assert not r.module.watchdog.enabled


@pytest.mark.parametrize("fault", ["lost_request", "lost_reply"])
@pytest.mark.parametrize("new", [None, 1, 9])
async def test_after_a_failed_change_the_module_is_fed_for_whichever_setting_holds(
    protocol, fault, new
):
    async with rig(protocol, echo=False) as r:
        await r.device.arm_watchdog(3)
        device = r.device.with_options(retries=0)
        call = asyncio.create_task(device.arm_watchdog(new) if new else device.disarm_watchdog())
        began, reads = now(), 2 if protocol == "dcon" else 3
        while sum(f.sender == "module" and f.time > began for f in r.line.frames) < reads:  # noqa: ASYNC110
            await asyncio.sleep(0.0002)
        if new == 1:  # Two feeds go before a shorter time.
            await asyncio.sleep(0.012 if protocol == "dcon" else 0.028)
        r.line.inject(fault)
        with pytest.raises(ex.NoReplyError, match="may have been applied"):
            await call
        held = r.module.watchdog
        await asyncio.sleep(30)
        assert r.module.watchdog == held
        assert any(map(is_feed, r.sent(now() - 10))) == held.enabled


@pytest.mark.parametrize(("count", "old"), [(1, 0.4), (8, 0.7), (24, 2), (32, 1.7)])
async def test_arming_over_a_shorter_time_trips_nothing(protocol, count, old):
    line = await left_armed(protocol, count, old)
    async with ex.open_bus(line, protocol=protocol) as bus:
        await arm_all(bus, line, 25)
        await asyncio.sleep(30)
        assert {module.watchdog for module in line.modules} == {armed(25)}


async def test_arming_breaks_no_proxy_that_was_made_before(protocol):
    async with rig(protocol, 2) as r:
        slow = r.devices[1].with_options(timeout=1, priority=ex.Priority.URGENT)
        await slow.set_outputs(1)
        await r.device.arm_watchdog(1)
        await slow.arm_watchdog(10)
        await slow.with_options(retries=0).set_outputs(0)
        assert r.modules[1].outputs == 0
        r.modules[1].disconnect()
        with pytest.raises(ex.NoReplyError, match="longest wait that the armed watchdogs allow"):
            await slow.set_outputs(0)
        assert (r.module.trips, r.bus.stats.late_feeds) == (0, 0)


async def test_an_address_change_onto_a_fed_module_is_refused(protocol):
    async with rig(protocol, 2) as r:
        await r.device.arm_watchdog(1)
        with pytest.raises(ValueError, match="this bus feeds"):
            await r.devices[1].configure(address=1)
        await asyncio.sleep(5)
        assert (r.modules[1].eeprom_writes, r.module.trips) == (0, 0)


@pytest.mark.parametrize("other_proxy", [False, True])
@pytest.mark.parametrize("arm", [False, True])
async def test_the_old_address_is_left_alone_after_a_change(protocol, other_proxy, arm):
    async with rig(protocol) as r:
        if arm:
            await r.device.arm_watchdog(1)
        watched = r.bus.device(1, "EX9060") if other_proxy else r.device
        async with running(poll(watched.read_inputs)):
            await asyncio.sleep(0.5)
            if (await r.device.configure(address=7)).needs_power_cycle:
                r.module.power_cycle()
            await asyncio.sleep(5)
        await asyncio.sleep(10)
        began = now()
        await asyncio.sleep(60)
        assert 1 not in map(address_of, r.sent(began))
        assert (r.module.trips, r.module.watchdog.enabled) == (0, arm)


async def test_a_module_that_left_for_another_baud_rate_is_not_fed_for_ever():
    async with rig("modbus") as r:
        await r.device.arm_watchdog(1)
        await r.device.configure(baudrate=19200)
        await asyncio.sleep(100)
        assert r.module.trips == 0
        r.module.power_cycle()
        await asyncio.sleep(45)
        began = now()
        await asyncio.sleep(60)
        assert r.sent(began) == []


async def test_the_next_new_module_is_reached_at_the_old_address(protocol):
    async with rig(protocol) as r:
        kept = r.bus.device(1, "EX9060")
        await r.device.configure(address=7)
        r.module.power_cycle()
        with pytest.raises(ex.NoReplyError):
            await kept.read_inputs()
        await asyncio.sleep(60)
        r.line.add(1, "EX9060", protocol=protocol).set_input(0, True)
        answers = []
        async with running(poll(kept.read_inputs, answers)):
            await asyncio.sleep(1)
        assert answers[-1] == 1


@pytest.mark.parametrize("lost", range(7))
async def test_shortening_the_time_survives_any_one_lost_frame(protocol, lost):
    async with rig(protocol) as r:
        await r.device.arm_watchdog(20)
        await asyncio.sleep(6.5)
        before, arming = r.line.stats.frames, asyncio.create_task(r.device.arm_watchdog(2))
        while r.line.stats.frames < before + lost and not arming.done():  # noqa: ASYNC110
            await asyncio.sleep(0.0005)
        r.line.inject("lost_request")
        await arming
        assert r.module.watchdog == armed(2)


@pytest.mark.parametrize("use", ["pulse", "disarm", "count"])
async def test_a_program_may_use_the_new_address_before_the_bus_has_found_the_move(use):
    async with rig("modbus") as r:
        await r.device.arm_watchdog(2)
        await r.device.configure(address=5)
        r.module.power_cycle()
        moved = r.bus.device(5, "EX9060")
        async with collecting(moved.watch_pulses()) as items:
            await asyncio.sleep(0.2)
            r.module.pulse_input(0, 30)
            if use != "count":
                await (moved.pulse(0, 8) if use == "pulse" else moved.disarm_watchdog())
            await asyncio.sleep(20)
        assert (r.module.trips, r.module.outputs, items[-1].totals[0]) == (0, 0, 30)
        assert r.module.watchdog.enabled == (use != "disarm")


async def test_feeding_follows_an_address_change_whose_reply_was_lost(protocol):
    async with rig(protocol) as r:
        await r.device.arm_watchdog(2)
        change = asyncio.create_task(r.device.configure(address=5))
        while not (r.sent()[-1][:1] == b"%" or r.sent()[-1][1:4] == b"\x06\x01\xe4"):  # noqa: ASYNC110
            await asyncio.sleep(0.0005)
        r.line.inject("lost_reply")
        with pytest.raises(ex.NoReplyError, match="may have been applied"):
            await change
        r.module.power_cycle()
        await asyncio.sleep(60)
        assert (r.module.address, r.module.trips) == (5, 0)
        assert 1 not in r.sent_to(now() - 30)


async def test_a_trip_after_a_clearing_whose_reply_was_lost_is_reported(protocol):
    async with rig(protocol, model="EX9055", retries=0) as r, collecting(r.bus.events()) as events:
        await r.device.arm_watchdog(1)
        r.module.disconnect()
        await asyncio.sleep(2)
        r.module.reconnect()
        await eventually(lambda: "tripped" in kinds(events))
        await asyncio.sleep(2)
        clearing = asyncio.create_task(r.device.clear_watchdog())
        while r.module.watchdog.tripped:  # noqa: ASYNC110
            await asyncio.sleep(0.0005)
        r.line.unplug()
        with pytest.raises(ex.PortError):
            await clearing
        await asyncio.sleep(2)
        r.line.plug_in()
        await asyncio.sleep(6)
        assert (r.module.trips, kinds(events).count("tripped")) == (2, 2)


async def test_a_spare_that_missed_one_frame_is_armed_soon_on_a_full_line(protocol):
    async with rig(protocol, 16) as r:
        for device in r.devices:
            await device.arm_watchdog(25)
        await asyncio.sleep(3)
        r.line.inject("lost_request", address=16)
        r.modules[-1].disconnect()
        spare = r.line.add(16, "EX9060", protocol=protocol)
        await r.devices[-1].read_inputs()
        await eventually(lambda: spare.watchdog.enabled, 3)


@pytest.mark.parametrize("away", [13, 17, 19])
async def test_a_watchdog_that_outlasts_an_outage_is_fed_on_its_return(protocol, away):
    async with rig(protocol) as r:
        await r.device.arm_watchdog(25)
        await asyncio.sleep(5)
        r.module.disconnect()
        await asyncio.sleep(away)
        r.module.reconnect()
        await r.device.set_outputs(1)
        back = now()
        await asyncio.sleep(0.1)
        assert any(map(is_feed, r.sent(since=back - 0.1)))
        await asyncio.sleep(30)
        assert r.module.trips == 0
