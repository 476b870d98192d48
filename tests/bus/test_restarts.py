"""A new run of the program meets the watchdogs that the last one left."""

import asyncio

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import collecting, eventually, kinds, virtual_time

pytestmark = virtual_time


async def left_armed(protocol, count, seconds):
    line = sim.Line(baudrate=9600)
    for address in range(1, count + 1):
        line.add(address, "EX9060", protocol=protocol)
    async with ex.open_bus(line, protocol=protocol) as bus:
        await arm_all(bus, line, seconds)
    return line


async def arm_all(bus, line, seconds):
    await asyncio.gather(
        *(bus.device(module.address, "EX9060").arm_watchdog(seconds) for module in line.modules)
    )


@pytest.mark.parametrize(("count", "seconds"), [(8, 1), (32, 2)])
async def test_modules_are_fed_while_their_arming_waits_in_the_queue(protocol, count, seconds):
    line = await left_armed(protocol, count, seconds)
    async with ex.open_bus(line, protocol=protocol) as bus:
        await arm_all(bus, line, seconds)
        await asyncio.sleep(5)
        assert not any(module.trips for module in line.modules)


async def test_an_arming_that_is_cancelled_in_the_queue_stops_feeding(protocol):
    line = await left_armed(protocol, 1, 1)
    async with ex.open_bus(line, protocol=protocol) as bus:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(arm_all(bus, line, 1), 0.001)
        await asyncio.sleep(2)
        assert line[1].watchdog.tripped


@pytest.mark.parametrize("frames", range(1, 6))
async def test_arming_never_returns_on_a_module_that_tripped_meanwhile(protocol, frames):
    line = await left_armed(protocol, 1, 0.4)
    async with ex.open_bus(line, protocol=protocol) as bus:
        before = line.stats.frames
        arming = asyncio.create_task(arm_all(bus, line, 5))
        await eventually(lambda: line.stats.frames >= before + frames or arming.done())
        line.inject("lost_request")
        [error] = await asyncio.gather(arming, return_exceptions=True)
        assert isinstance(error, ex.WatchdogTrippedError) == line[1].watchdog.tripped


@pytest.mark.parametrize("first", ["set_outputs", "read_watchdog"])
@pytest.mark.parametrize("raw", [False, True])
async def test_the_trip_of_a_module_that_this_run_does_not_feed_is_an_event(protocol, first, raw):
    line = await left_armed(protocol, 1, 2)
    async with ex.open_bus(line, protocol=protocol) as bus, collecting(bus.events()) as events:
        device = bus.device(1, "EX9060")
        await (device.set_outputs(1) if first == "set_outputs" else device.read_watchdog())
        if raw:
            await (bus.send_dcon("$01M") if protocol == "dcon" else bus.send_modbus(1, b"\x46\0"))
        await asyncio.sleep(5)
        assert kinds(events) == ["tripped"]
