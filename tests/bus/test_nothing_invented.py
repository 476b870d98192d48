"""The watchers lose no press and invent no pulse, wherever a fault falls."""

import asyncio
import contextlib

import pytest

import ex9000_async as ex
from ex9000_async.sim._state import State
from tests.helpers import collecting, eventually, rig, virtual_time

pytestmark = virtual_time


@pytest.fixture(params=["edges", "levels"])
def latching(request, monkeypatch):
    """No manual says whether a latch is set by an edge, or for as long as its level lasts."""
    clear = State.clear_latches

    def clear_to_levels(state):
        clear(state)
        inputs = getattr(state, "inputs", 0)
        state.inputs_high, state.inputs_low = inputs, ~inputs & (1 << state.model.inputs) - 1

    if request.param == "levels":
        monkeypatch.setattr(State, "clear_latches", clear_to_levels)


@pytest.mark.parametrize("other_change_at", [0.5, 1.04])
async def test_a_long_press_is_reported_once_wherever_it_begins(
    protocol, latching, other_change_at
):
    async with rig(protocol) as r, collecting(r.device.watch_inputs(1, latches=True)) as changes:
        for turn in range(50):
            begins = 1 + turn * 0.004
            loop = asyncio.get_running_loop()
            loop.call_later(other_change_at, r.module.set_input, 0, not r.module.inputs[0])
            loop.call_later(begins, r.module.set_input, 3, True)
            loop.call_later(begins + 0.5, r.module.set_input, 3, False)
            await asyncio.sleep(4)
        assert sum(c.rose[3] for c in changes) == sum(c.fell[3] for c in changes) == 50
        assert sum(c.rose[0] + c.fell[0] for c in changes) == 50


@pytest.mark.parametrize("patience", [0.13, 0.27])
async def test_a_timeout_around_one_step_neither_ends_a_watcher_nor_loses_a_pulse(
    protocol, patience
):
    async with rig(protocol) as r:
        watch, seen = r.device.watch_inputs(0.2, latches=True), []
        await anext(watch)
        for turn in range(30):
            asyncio.get_running_loop().call_later(1.5 * turn + 0.1, r.module.pulse_input, 1)
        for _ in range(400):
            with contextlib.suppress(TimeoutError):
                seen.append(await asyncio.wait_for(anext(watch), patience))
        assert [(c.rose, c.fell) for c in seen] == [(2, 2)] * 30
        await watch.aclose()
        assert await anext(watch, "ended") == "ended"


@pytest.mark.parametrize("count", [40_000, 65_000, 65_530])
@pytest.mark.parametrize("away", [1.5, 300])
@pytest.mark.parametrize("lost", range(8))
async def test_a_power_cut_and_a_lost_reply_add_no_pulses(protocol, count, away, lost):
    async with rig(protocol) as r:
        r.module.set_counter(0, count)
        r.module.set_counter(1, 5)
        async with collecting(r.device.watch_pulses()) as items:
            await asyncio.sleep(1.5)
            r.module.disconnect()
            await asyncio.sleep(away)
            r.module.power_cycle()
            r.module.pulse_input(0, 3)
            r.module.reconnect()
            replies = r.bus.stats.transactions - r.bus.stats.timeouts
            while r.bus.stats.transactions - r.bus.stats.timeouts <= replies + lost:  # noqa: ASYNC110
                await asyncio.sleep(0.004)
            r.line.inject("lost_reply")
            await asyncio.sleep(12)
        assert items[-1].totals == (3, 0, 0, 0)
        assert any(item.reset for item in items)


async def test_a_power_cut_between_slow_polls_adds_no_pulses_but_a_busy_meter_wraps(protocol):
    async with rig(protocol) as r:
        r.module.set_counter(0, 30_000)
        r.module.set_counter(1, 40_000)
        watch = r.device.watch_pulses(600)
        await anext(watch)
        for _ in range(3):
            r.module.pulse_input(0, 20_000)
            item = await anext(watch)
        assert (item.totals[0], item.reset) == (60_000, False)
        r.module.power_cycle()
        assert (await anext(watch)).totals == (60_000, 0, 0, 0)


async def test_a_wrap_during_an_outage_is_exact_if_the_module_cannot_have_restarted(protocol):
    async with rig(protocol) as r, collecting(r.device.watch_pulses()) as items:
        r.module.set_counter(0, 65_530)
        r.module.set_counter(1, 9_000)
        await asyncio.sleep(1.5)
        r.module.disconnect()
        r.module.pulse_input(0, 20)
        await asyncio.sleep(5)
        r.module.reconnect()
        await asyncio.sleep(7)
        assert items[-1].totals == (20, 0, 0, 0)


async def test_a_clear_that_may_have_been_applied_is_not_taken_for_a_wrap(protocol):
    async with rig(protocol, echo=False) as r:
        r.module.set_counter(0, 65_530)
        r.module.set_counter(1, 9_000)
        watch = r.device.watch_pulses()
        await anext(watch)
        r.line.inject("lost_reply")
        with pytest.raises(ex.NoReplyError):
            await r.device.clear_counter(0)
        assert (await anext(watch)).totals == (0, 0, 0, 0)


@pytest.mark.parametrize("code", [4, 5, 6, 0x0A, 0x0B])
async def test_a_modbus_exception_is_an_outage_and_ends_no_watcher(code):
    async with (
        rig("modbus") as r,
        collecting(r.device.watch_inputs()) as changes,
        collecting(r.device.watch_pulses()) as items,
    ):
        await asyncio.sleep(1)
        r.line.inject_exception(code, times=None)
        await asyncio.sleep(3)
        r.line.clear_faults()
        r.module.set_input(0, True)
        await eventually(lambda: items[-1].reachable and changes[-1].inputs is not None)
        assert [change.inputs for change in changes] == [0, None, 1]


async def test_a_watcher_follows_an_address_change_with_no_outage():
    async with rig("dcon") as r, collecting(r.device.watch_inputs(0.02)) as changes:
        await asyncio.sleep(0.5)
        await r.device.configure(address=7)
        r.module.set_input(0, True)
        await asyncio.sleep(1)
        assert [change.inputs for change in changes] == [0, 1]


async def test_a_restart_between_two_frames_of_a_poll_adds_no_pulses():
    async with rig("modbus") as r:
        r.module.set_counter(0, 150)
        r.module.set_counter(2, 9_000)
        async with collecting(r.device.watch_pulses(channels=[0, 2])) as items:
            await asyncio.sleep(1.015)
            r.module.power_cycle()
            await asyncio.sleep(3)
        assert (items[-1].totals, items[1].reset) == ((0, 0), True)


async def test_a_raw_clear_near_the_wrap_adds_no_pulses(protocol):
    async with rig(protocol) as r:
        r.module.set_counter(1, 65_500)
        watch = r.device.watch_pulses()
        await anext(watch)
        if protocol == "dcon":
            await r.bus.send_dcon("$01C1")
        else:
            await r.bus.send_modbus(1, bytes.fromhex("05 0201 FF00"))
        assert (await anext(watch)).totals == (0, 0, 0, 0)
