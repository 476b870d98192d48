"""Pulses, and safe and power-on values: what must be undone even if the caller leaves."""

import asyncio

import anyio
import pytest

import ex9000_async as ex
from tests.helpers import collecting, eventually, kinds, poll, rig, running, virtual_time

pytestmark = virtual_time


async def test_a_pulse_lasts_its_time_while_other_traffic_flows(protocol):
    async with rig(protocol, 2) as r:
        answers = []
        async with running(poll(r.devices[1].read_inputs, answers)):
            await r.device.pulse(1, 2)
        on, off = r.module.history[-2:]
        assert (on.outputs, off.outputs) == (2, 0)
        assert 2 <= off.time - on.time < 2.12
        assert len(answers) > 80


@pytest.mark.parametrize("after", [0, 0.005, 0.015, 0.03, 0.05, 0.08, 1, 2.08])
@pytest.mark.parametrize("ending", ["cancel", "cancel twice", "anyio", "close"])
async def test_the_relay_ends_off_however_and_whenever_a_pulse_is_cut_short(
    protocol, ending, after
):
    async with rig(protocol) as r:
        scope = anyio.CancelScope()

        async def pulse():
            with scope:
                await r.device.pulse(0, 2)

        task = asyncio.create_task(pulse())
        await asyncio.sleep(after)
        if ending != "close":
            scope.cancel() if ending == "anyio" else task.cancel()
            if ending == "cancel twice":
                await asyncio.sleep(0.001)
                task.cancel()
            await asyncio.wait([task])
            assert ending == "cancel twice" or r.module.outputs == 0
    [result] = await asyncio.gather(task, return_exceptions=True)
    assert isinstance(result, None | asyncio.CancelledError | ex.BusClosedError)
    await asyncio.sleep(1)
    assert r.module.outputs == 0


async def test_a_pulse_whose_start_was_not_confirmed_is_switched_off(protocol):
    async with rig(protocol, retries=0, echo=False) as r:
        r.line.inject("lost_reply")
        with pytest.raises(ex.NoReplyError):
            await r.device.pulse(0, 2)
        assert [int(change.outputs) for change in r.module.history][-2:] == [1, 0]


@pytest.mark.parametrize("ending", ["time", "cancel", "close"])
@pytest.mark.parametrize("cut", ["module", "port"])
async def test_a_pulse_that_cannot_end_is_loud(protocol, cut, ending, caplog):
    async with rig(protocol) as r:
        events = r.bus.events()
        task = asyncio.create_task(r.device.pulse(0, 2))
        await asyncio.sleep(1)
        r.module.disconnect() if cut == "module" else r.line.unplug()
        await asyncio.sleep(0.1)
        if ending == "cancel":
            task.cancel()
        if ending != "close":
            await asyncio.wait([task])
    with pytest.raises((ex.NoReplyError, ex.PortError), match="may have been left on"):
        await task
    assert "output_stuck" in kinds([event async for event in events])
    assert "ERROR" in [record.levelname for record in caplog.records]


async def test_channels_going_off_go_first(protocol):
    async with rig(protocol) as r:
        await r.device.set_outputs(0b1000)
        await r.device.set_outputs({0: True, 3: False})
        assert [int(change.outputs) for change in r.module.history][-3:] == [8, 0, 1]


@pytest.mark.parametrize("which", ["safe", "power_on"])
async def test_outputs_move_for_a_stored_value_only_with_leave(protocol, which):
    async with rig(protocol) as r, collecting(r.bus.events()) as events:
        store = getattr(r.device, f"set_{which}_outputs")
        await r.device.set_outputs(0b0011)
        moves = len(r.module.history)
        with pytest.raises(ValueError, match="move_outputs=True"):
            await store(0b0100)
        await store(0b0011)
        assert len(r.module.history) == moves
        await store({3: True}, move_outputs=True)
        assert getattr(r.module, f"{which}_outputs") == 0b1011
        assert await r.device.read_outputs() == 0b0011
        await asyncio.sleep(2)
        assert events == []


@pytest.mark.parametrize("ending", ["cancel", "close", "failure"])
async def test_outputs_that_moved_for_a_store_are_restored_whatever_happens(protocol, ending):
    async with rig(protocol) as r:
        await r.device.set_outputs(1)
        task = asyncio.create_task(r.device.set_safe_outputs(0b1110, move_outputs=True))
        await eventually(lambda: r.module.outputs == 0b1110)
        if ending == "cancel":
            task.cancel()
            await asyncio.sleep(1)
        elif ending == "failure":
            r.line.inject("lost_reply", times=3)
            with pytest.raises(ex.NoReplyError):
                await task
    await asyncio.wait([task])
    assert r.module.outputs == 1


@pytest.mark.parametrize("after", [0.005, 0.015, 0.03, 0.05, 1])
async def test_the_relay_ends_off_when_every_task_is_cancelled(protocol, after):
    async with rig(protocol, 2, echo=False) as r:
        pulse = asyncio.create_task(r.device.pulse(0, 5))
        reader = asyncio.create_task(poll(r.devices[1].read_inputs))
        await asyncio.sleep(after)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.wait(others)
        assert pulse.cancelled()
        assert reader.cancelled()
        assert [change.outputs for change in r.module.history[-2:]] == [1, 0]


async def test_a_low_pulse_is_not_stretched_by_polling(protocol):
    async with rig(protocol, 8) as r:
        await r.device.arm_watchdog(2)
        pulse = asyncio.create_task(r.device.with_options(priority=ex.Priority.LOW).pulse(0, 0.1))
        await eventually(lambda: r.module.outputs[0])
        async with running(*(poll(device.read_inputs) for device in r.devices)):
            await pulse
        on, off = r.module.history[-2:]
        assert off.time - on.time < 0.2


async def test_the_address_cannot_change_under_a_pulse():
    async with rig("dcon") as r:
        pulse = asyncio.create_task(r.device.pulse(0, 1))
        await asyncio.sleep(0.99)
        with pytest.raises(ValueError, match="while a pulse is on"):
            await r.bus.device(1, "EX9060").configure(address=7)
        await pulse
        await r.device.configure(address=7)
        assert (r.module.address, r.module.outputs) == (7, 0)
