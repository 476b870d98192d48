"""B1, B2, B6, the limit on the queue, and shared reads."""

import asyncio
import itertools

import pytest

import ex9000_async as ex
from ex9000_async import Priority, sim
from tests.helpers import now, poll, rig, running, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize("baudrate", [1200, 9600, 115200])
async def test_both_protocols_share_a_line_and_keep_the_gap(baudrate):
    line = sim.Line(baudrate=baudrate)
    forms = [("modbus", False), ("dcon", False), ("dcon", True)]
    async with ex.open_bus(line, baudrate=baudrate) as bus:
        devices = []
        for address, (protocol, checksum) in enumerate(forms, 1):
            line.add(address, "EX9060", protocol=protocol, checksum=checksum).set_counter(
                0, address
            )
            devices.append(bus.device(address, "EX9060", protocol=protocol, checksum=checksum))
            await devices[-1].arm_watchdog(2)
        for _ in range(100):
            assert await asyncio.gather(*(d.read_counter(0) for d in devices)) == [1, 2, 3]
        assert bus.stats.retries == 0
    assert (line.stats.early_frames, line.stats.collisions) == (0, 0)


async def test_a_longer_gap_is_kept(protocol):
    async with rig(protocol, gap=0.05) as r:
        for _ in range(3):
            await r.device.read_inputs()
        for reply, request in itertools.pairwise(r.line.frames):
            if request.sender == "host":
                assert request.time - reply.time - len(reply.data) / 960 >= 0.04999


async def test_highest_priority_first_and_in_order_within_one(protocol):
    levels = [Priority.LOW, Priority.NORMAL, Priority.HIGH, Priority.URGENT] * 2
    async with rig(protocol, 8) as r:
        pairs = zip(r.devices, levels, strict=True)
        await asyncio.gather(*(d.with_options(priority=p).read_inputs() for d, p in pairs))
        assert r.sent_to() == [4, 8, 3, 7, 2, 6, 1, 5]


async def test_writes_go_before_reads_by_default(protocol):
    async with rig(protocol, 2) as r:
        await asyncio.gather(r.devices[0].read_inputs(), r.devices[1].set_outputs(1))
        assert r.sent_to()[0] == 2


async def test_an_urgent_request_does_not_wait_for_retries(protocol):
    async with rig(protocol, 2) as r:
        r.module.disconnect()
        async with running(poll(r.device.read_inputs)):
            await asyncio.sleep(0.05)
            await r.devices[1].with_options(priority=Priority.URGENT).read_inputs()
            assert r.sent_to()[:2] == [1, 2]


@pytest.mark.parametrize("flood", [Priority.NORMAL, Priority.URGENT])
async def test_a_low_request_is_not_starved(protocol, flood):
    async with (
        rig(protocol, 5) as r,
        running(*(poll(d.with_options(priority=flood).read_inputs) for d in r.devices[1:])),
    ):
        await asyncio.sleep(0.1)
        async with asyncio.timeout(1.5):
            assert await r.device.with_options(priority=Priority.LOW).read_inputs() == 0


async def test_an_aged_backlog_does_not_hold_up_newer_and_higher_requests(protocol):
    async with rig(protocol, 2) as r:
        slow = r.device.with_options(priority=Priority.LOW)
        async with running(*(slow.clear_latches() for _ in range(500))):
            await asyncio.sleep(2)
            for priority, turns in ((Priority.URGENT, 1), (Priority.HIGH, 2)):
                await asyncio.sleep(0.001)
                asked = now()
                await r.devices[1].with_options(priority=priority).read_inputs()
                assert 2 in r.sent_to(asked)[:turns]


async def test_time_in_the_queue_does_not_count_toward_the_timeout(protocol):
    async with rig(protocol, timeout=0.02, retries=0) as r:
        await asyncio.gather(*(r.device.clear_latches() for _ in range(100)))
        assert r.bus.stats.queue_wait_max > 0.5


async def test_a_request_cancelled_in_the_queue_is_never_sent(protocol):
    async with rig(protocol, 2) as r:
        first = asyncio.create_task(r.device.read_inputs())
        await asyncio.sleep(0.006)
        async with running(r.devices[1].set_outputs(0xF)):
            await asyncio.sleep(0.001)
        await first
        await asyncio.sleep(1)
        assert r.sent_to() == [1]


async def test_a_cancelled_write_is_not_retried(protocol):
    async with rig(protocol) as r:
        r.line.inject("lost_request")
        async with running(r.device.set_outputs(0xF)):
            await asyncio.sleep(0.05)
        await asyncio.sleep(2)
        assert len(r.sent()) == 1
        assert r.module.outputs == 0


@pytest.mark.parametrize("target", [0, 1])
async def test_a_read_cancelled_in_flight_is_waited_out(protocol, target):
    async with rig(protocol, 2) as r:
        r.module.set_counter(0, 111)
        r.modules[target].set_counter(1, 222)
        async with running(r.device.read_counter(0)):
            await asyncio.sleep(0.008)
        assert await r.devices[target].read_counter(1) == 222
        assert [frame.sender for frame in r.line.frames] == ["host", "module"] * 2


async def test_the_queue_is_limited_but_feeding_goes_on_and_cancelling_frees_places(protocol):
    async with rig(protocol, baudrate=1200) as r:
        await r.device.arm_watchdog(1.5)
        async with running(*(r.device.clear_latches() for _ in range(10_000))):
            await asyncio.sleep(0)
            with pytest.raises(ex.QueueFullError, match="10,000"):
                await r.device.set_outputs(1)
            await asyncio.sleep(5)
        assert r.module.trips == 0
        assert r.module.outputs == 0
        assert r.bus.stats.waiting == 0
        await r.device.set_outputs(1)
        assert r.module.outputs == 1


async def test_identical_waiting_reads_share_one_transaction(protocol):
    async with rig(protocol) as r:
        r.module.set_input(2, True)
        reads = [r.bus.device(1, "EX9060").read_inputs() for _ in range(32)]
        assert await asyncio.gather(*reads) == [0b100] * 32
        assert (len(r.sent()), r.bus.stats.shared) == (1, 31)


async def test_different_reads_are_not_shared(protocol):
    async with rig(protocol) as r:
        r.module.set_counter(1, 7)
        assert await asyncio.gather(*map(r.device.read_counter, (0, 1))) == [0, 7]


async def test_reads_that_change_the_module_are_not_shared():
    async with rig("dcon") as r:
        reads = (r.device.read_reset_status() for _ in range(2))
        assert await asyncio.gather(*reads) == [True, False]


async def test_a_read_does_not_join_one_that_is_in_flight(protocol):
    async with rig(protocol) as r:
        older = asyncio.create_task(r.device.read_inputs())
        await asyncio.sleep(0.013 if protocol == "modbus" else 0.006)
        r.module.set_input(0, True)
        assert await r.device.read_inputs() == 1
        assert await older == 0


async def test_a_read_after_a_write_sees_it(protocol):
    async with rig(protocol) as r:
        slow = r.device.with_options(priority=Priority.LOW)
        async with running(*(poll(read) for read in (slow.read_io, r.device.read_io) * 4)):
            for value in range(16):
                await r.device.set_outputs(value)
                assert (await r.device.read_io()).outputs == value


async def test_cancelling_one_sharer_leaves_the_others(protocol):
    async with rig(protocol) as r:
        tasks = [asyncio.create_task(r.device.read_inputs()) for _ in range(3)]
        await asyncio.sleep(0)
        tasks[0].cancel()
        assert await asyncio.gather(*tasks[1:]) == [0, 0]


async def test_a_shared_read_takes_its_most_urgent_callers_priority(protocol):
    async with rig(protocol, 2) as r:
        at = r.device.with_options
        await asyncio.gather(
            r.devices[1].read_inputs(),
            at(priority=Priority.LOW).read_inputs(),
            at(priority=Priority.URGENT).read_inputs(),
        )
        assert r.sent_to() == [1, 2]
