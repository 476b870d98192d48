"""B10: opening, closing and crashing."""

import asyncio
import gc
import logging
import pickle

import anyio
import pytest

import ex9000_async as ex
from ex9000_async import sim
from ex9000_async.scheduler.keepalive import Keepalive
from ex9000_async.scheduler.queue import JobQueue
from tests.helpers import Script, now, rig, virtual_time

pytestmark = virtual_time


@pytest.fixture(autouse=True)
async def no_task_is_left():
    yield
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_a_bus_opened_in_one_task_closes_in_another():
    line = sim.Line()
    line.add(1, "EX9060")
    manager = ex.open_bus(line)
    bus = await asyncio.create_task(manager.__aenter__())
    assert await bus.device(1, "EX9060").read_inputs() == 0
    await asyncio.create_task(manager.__aexit__(None, None, None))
    with pytest.raises(ex.BusClosedError):
        await bus.device(1, "EX9060").read_inputs()


async def test_closing_promptly_ends_every_waiting_call(protocol):
    async with rig(protocol, 2, timeout=30) as r:
        r.module.disconnect()
        watch = r.devices[1].watch_pulses(3600)
        await anext(watch)
        calls = [r.device.set_outputs(1), r.devices[1].set_outputs(1), anext(watch)]
        waiting = asyncio.gather(*calls, return_exceptions=True)
        await asyncio.sleep(0.1)
        began = now()
    errors = await waiting
    assert now() - began < 0.5
    assert [type(error) for error in errors] == [ex.BusClosedError] * 3
    assert [error.may_have_applied for error in errors] == [True, False, False]


async def test_a_reply_in_flight_at_closing_does_not_reach_the_next_bus(protocol):
    async with rig(protocol) as r:
        r.module.set_counter(0, 111)
        r.line.inject("late", delay=0.1)
        abandoned = asyncio.gather(r.device.read_counter(0), return_exceptions=True)
        await asyncio.sleep(0.02)
    await abandoned
    r.line.inject("late", delay=0.15)
    async with ex.open_bus(r.line, protocol=protocol) as bus:
        assert await bus.device(1, "EX9060").read_counter(1) == 0


async def test_an_exception_from_the_body_comes_out_as_itself():
    with pytest.raises(KeyError):
        async with ex.open_bus(sim.Line()):
            raise KeyError


@pytest.mark.parametrize("limit", [asyncio.timeout, anyio.fail_after])
async def test_a_cancelled_body_still_closes_the_port(limit):
    line = sim.Line()

    async def body():
        async with ex.open_bus(line):
            await asyncio.sleep(10)

    async def limited():
        if limit is anyio.fail_after:
            with limit(1):
                await body()
        else:
            async with limit(1):
                await body()

    with pytest.raises(TimeoutError):
        await limited()
    await (await line.connect(9600)).aclose()


async def test_an_opening_that_hangs_is_bounded_and_can_be_cancelled():
    with pytest.raises(ex.PortError, match="no answer in 5 s"):
        await ex.open_bus(asyncio.Event().wait).__aenter__()
    began = now()
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(ex.open_bus(asyncio.Event().wait).__aenter__(), 0.1)
    assert now() - began < 0.5


async def test_a_stream_that_stops_taking_bytes_is_a_lost_port():
    port = Script({})
    port.send = lambda data: asyncio.Event().wait()
    async with ex.open_bus(port.open) as bus:
        with pytest.raises(ex.PortError):
            await bus.device(1, "EX9060").read_inputs()


@pytest.mark.parametrize(("part", "method"), [(JobQueue, "turn_taken"), (Keepalive, "fed")])
async def test_callers_get_a_crash_at_once(monkeypatch, part, method):
    async with rig("dcon") as r:
        monkeypatch.setattr(part, method, lambda *args, **kwargs: 1 / 0)
        for call in (r.device.arm_watchdog(2), r.device.read_inputs()):
            async with asyncio.timeout(0.1):
                with pytest.raises(ex.BusClosedError, match="crashed") as caught:
                    await call
            assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    "name", ["ex9000 owner", "ex9000 bus", "ex9000 Keepalive", "ex9000 listener"]
)
async def test_callers_do_not_hang_when_a_task_of_the_bus_is_cancelled(name):
    async with rig("dcon") as r:
        r.module.disconnect()
        call = asyncio.create_task(r.device.read_inputs())
        await asyncio.sleep(0.01)
        next(task for task in asyncio.all_tasks() if task.get_name().startswith(name)).cancel()
        async with asyncio.timeout(0.1):
            with pytest.raises((ex.BusClosedError, ex.PortError)):
                await call


async def test_an_idle_bus_sends_nothing_and_sets_no_timer(protocol):
    async with rig(protocol) as r:
        await r.device.set_outputs(1)
        await asyncio.sleep(2)  # It looks once whether the watchdog is on.
        began = now()
        assert all(timer.cancelled() for timer in asyncio.get_running_loop()._scheduled)
        await asyncio.sleep(60)
        assert r.sent(began) == []


async def test_frames_are_logged_kept_and_counted(caplog):
    caplog.set_level(logging.DEBUG, "ex9000_async.frames")
    async with rig("dcon") as r:
        await r.device.read_counter(1)
        r.line.send_noise(b"\x1b[2J\r")
        await asyncio.sleep(0.1)
        stats, frames = r.bus.stats, r.bus.recent_frames()
    assert [" ".join(message.split()) for message in caplog.messages] == [
        r"simulator > #011\r module 1: read counter 1",
        r"simulator < !0100000\r module 1: 0",
        "simulator < 1B 5B 32 4A 0D stray bytes, dropped",
    ]
    assert [frame.split(" ", 1)[1] for frame in frames] == [m[10:] for m in caplog.messages]
    assert (stats.requests, stats.transactions, stats.waiting) == (1, 1, 0)
    assert stats.reply_time_max == pytest.approx(14 / 960 + 0.002, abs=1e-4)


async def test_errors_survive_pickling():
    async with rig("dcon") as r:
        r.module.disconnect()
        with pytest.raises(TimeoutError) as caught:
            await r.device.set_outputs(1)
    twin = pickle.loads(pickle.dumps(caught.value))
    assert (type(twin), str(twin)) == (ex.NoReplyError, str(caught.value))


async def test_a_listener_that_nobody_refers_to_is_not_collected():
    seen = []

    async def listen():
        async for event in r.bus.events():
            seen.append(event.kind)

    async with rig("modbus") as r:
        asyncio.create_task(listen())  # noqa: RUF006
        await asyncio.sleep(1)
        gc.collect()
        r.line.unplug()
        await asyncio.sleep(1)
    await asyncio.sleep(0.1)
    assert seen == ["port_lost"]
