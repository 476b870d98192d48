"""A shutdown that cancels every task, and buses that nobody closes."""

import asyncio
import gc

import looptime
import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import now, poll, rig, virtual_time


def run(coroutine):
    """As `asyncio.run`, on virtual time. Gives the time at which the loop ended."""
    loop = looptime.new_event_loop(noop_cycles=0)
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(coroutine)
    return loop.time()


async def heat(device, cooling=0):
    try:
        await device.set_output(0, True)
        await poll(device.read_inputs)
    finally:
        await asyncio.sleep(cooling)
        await device.set_outputs(0)


async def cancel_all():
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.wait(others)


@pytest.mark.parametrize("cooling", [0, 20])
@pytest.mark.parametrize("after", [1, 1.004, 1.008, 1.016])
def test_a_finally_switches_off_at_the_end_of_asyncio_run(protocol, cooling, after):
    lines = [sim.Line(baudrate=9600) for _ in range(2)]

    async def application(line):
        line.add(1, "EX9060", protocol=protocol)
        async with ex.open_bus(line, protocol=protocol) as bus:
            await bus.device(1, "EX9060").arm_watchdog(2)
            await heat(bus.device(1, "EX9060"), cooling)

    async def main():
        tasks.extend(asyncio.create_task(application(line)) for line in lines)
        await asyncio.sleep(after)

    tasks = []
    assert run(main()) < after + cooling + 1
    assert all(task.cancelled() for task in tasks)
    for line in lines:
        on, off = line[1].history[:2]
        assert (on.outputs, off.outputs) == (1, 0)
        assert off.time > after + cooling


@virtual_time
async def test_workers_switch_off_when_the_task_that_holds_the_bus_cancels_all_others(protocol):
    async with rig(protocol) as r:
        worker = asyncio.create_task(heat(r.device))
        await asyncio.sleep(1)
        await cancel_all()
        assert (worker.cancelled(), r.module.outputs) == (True, 0)
        assert now() < 2


@virtual_time
async def test_a_frame_that_is_unsafe_to_repeat_is_not_sent_again_after_the_cancellation():
    async def clear():
        call = asyncio.ensure_future(r.device.clear_counter(0))
        await asyncio.sleep(0.003)
        for task in asyncio.all_tasks() - {call, test}:
            task.cancel()
        try:
            await asyncio.sleep(1)
        finally:
            [errors[:]] = [await asyncio.gather(call, return_exceptions=True)]

    errors, test = [], asyncio.current_task()
    async with rig("dcon") as r:
        await asyncio.wait([asyncio.create_task(clear())])
        assert (errors[0].may_have_applied, len(r.sent())) == (True, 1)


@virtual_time
async def test_a_task_that_ignores_its_cancellation_keeps_the_bus_for_a_minute_at_most():
    async def stubborn():
        try:
            await asyncio.sleep(10)
        except asyncio.CancelledError:
            with pytest.raises(ex.BusClosedError):
                async for _ in r.device.watch_inputs(1):
                    pass

    async with rig("dcon") as r:
        task = asyncio.create_task(stubborn())
        await asyncio.sleep(1)
        await cancel_all()
        await task
        assert now() < 62


def test_a_bus_that_nobody_holds_stays_open_and_does_not_hang_the_exit():
    line = sim.Line(baudrate=9600)
    line.add(1, "EX9060")

    async def main():
        devices.append((await ex.open_bus(line).__aenter__()).device(1, "EX9060"))
        gc.collect()
        await asyncio.sleep(1)
        await devices[0].arm_watchdog(2)

    devices = []
    assert run(main()) < 2
    with pytest.raises(RuntimeError, match=r"has ended, as at the end of asyncio\.run") as caught:
        run(devices[0].read_inputs())
    assert "pytest" not in str(caught.value)


@virtual_time
@pytest.mark.parametrize("rounds", [1, 2])
async def test_the_task_that_cancels_all_others_can_still_switch_off_but_cannot_loop_for_ever(
    protocol, rounds
):
    async with rig(protocol) as r:
        await r.device.set_outputs(1)
        for _ in range(rounds):
            await cancel_all()
            await asyncio.sleep(0.01)
        if rounds == 1:
            await r.device.set_outputs(0)
            assert r.module.outputs == 0
        else:
            assert asyncio.all_tasks() == {asyncio.current_task()}
    assert asyncio.all_tasks() == {asyncio.current_task()}


# A task that is cancelled before its first step never starts its coroutine.
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@virtual_time
@pytest.mark.parametrize("after", [0, 0.05])
async def test_a_pulse_ends_if_the_shutdown_meets_a_reopening_of_the_port(protocol, after):
    async def application():
        async with ex.open_bus(line, protocol=protocol) as bus:
            await bus.device(1, "EX9060").pulse(0, 100)

    for turns in range(10):
        line = sim.Line(baudrate=9600)
        module = line.add(1, "EX9060", protocol=protocol)
        task = asyncio.create_task(application())
        await asyncio.sleep(1)
        line.unplug()
        line.plug_in()
        await asyncio.sleep(after)
        for _ in range(turns):
            await asyncio.sleep(0)
        await cancel_all()
        assert task.cancelled() or isinstance(task.exception(), ex.PortError)
        assert [change.outputs for change in module.history] == [1, 0]
    gc.collect()
