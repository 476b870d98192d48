"""P2: the outputs of an interlock are never on together."""

import asyncio
import random

import pytest

import ex9000_async as ex
from tests.helpers import now, virtual_time
from tests.panel.station import Station, at, interlock, outcome, start

pytestmark = virtual_time


def valve(protocol, where):
    return Station(
        protocol,
        {"a": {}, "b": {"line": "yard" if where == "lines" else "main"}},
        outputs={"up": at("a", 0), "down": at("a" if where == "module" else "b", 1)},
        interlocks=[interlock("up", "down")],
    )


@pytest.fixture(params=["module", "modules", "lines"])
def station(request, protocol):
    return valve(protocol, request.param)


async def test_switching_one_on_switches_the_other_off_and_waits(station):
    async with station.ready() as panel:
        await panel.outputs["up"].set(True)
        await panel.outputs["down"].set(True)
        assert (station.is_on("up"), station.is_on("down")) == (False, True)
    assert 0.2 <= station.least_gap("up", "down") < 0.3


async def test_the_dead_time_is_not_waited_twice(station):
    async with station.ready() as panel:
        await panel.outputs["up"].set(True)
        await panel.outputs["up"].set(False)
        await asyncio.sleep(0.2)
        await panel.outputs["up"].set(False)
        began = now()
        await panel.outputs["down"].set(True)
        assert now() - began < 0.1


async def test_the_dead_time_holds_across_a_restart_of_the_program(station):
    await station.leave_on("up")
    async with station.earlier_program() as device:
        await device.set_output(0, False)
    async with station.opening() as panel:
        await panel.outputs["down"].set(True)
    assert 0.2 <= station.least_gap("up", "down") < 1


async def test_the_latest_call_wins_and_the_displaced_one_raises(station):
    async with station.ready() as panel:
        await asyncio.sleep(0.5)
        for delay in range(0, 60, 4):
            first = start(panel.outputs["up"].set(True))
            await asyncio.sleep(delay / 1000)
            await panel.outputs["down"].set(True)
            assert (station.is_on("up"), station.is_on("down")) == (False, True)
            if error := await first:
                assert isinstance(error, ex.InterlockError)
                assert "down" in str(error)
            assert error or delay
            await panel.outputs["down"].set(False)
            await asyncio.sleep(0.3)
    assert station.least_gap("up", "down") >= 0.2


async def test_a_call_that_is_displaced_during_its_dead_time_never_goes_on(station):
    async with station.ready() as panel:
        await panel.outputs["down"].set(True)
        displaced = start(panel.outputs["up"].set(True))
        await asyncio.sleep(0.1)
        await panel.outputs["down"].set(True)
        assert "a later call switched on down" in str(await displaced)
        await asyncio.sleep(1)
        assert station.is_on("down")
    assert station.spans("up") == []


async def test_an_on_whose_reply_is_lost_counts_as_on(station):
    station.settings["lines"]["main"]["retries"] = 0
    async with station.ready() as panel:
        await asyncio.sleep(0.5)
        station.line.inject("lost_reply", address=1, times=2)
        assert (await outcome(panel.outputs["up"].set(True))).may_have_applied
        while await outcome(panel.outputs["down"].set(True)):
            pass
    assert station.spans("up")
    assert station.least_gap("up", "down") >= 0.2


@pytest.mark.parametrize("where", ["modules", "lines"])
@pytest.mark.parametrize("wait", [0, 3], ids=["dying", "offline"])
async def test_a_partner_that_cannot_be_reached_counts_as_on(protocol, where, wait):
    station = valve(protocol, where)
    async with station.ready() as panel:
        await panel.outputs["up"].set(True)
        station.a.disconnect()
        await asyncio.sleep(wait)
        with pytest.raises(ex.InterlockError, match="interlock with up"):
            await panel.outputs["down"].set(True)
        station.a.reconnect()
        await asyncio.sleep(10)
    assert station.spans("down") == []


async def test_an_output_goes_off_when_its_partner_is_lost_from_sight(protocol):
    station = valve(protocol, "lines")
    async with station.ready() as panel:
        await panel.outputs["up"].set(True)
        await station.outage(1.5, "b")
        assert not station.is_on("up")


async def test_an_outage_of_their_common_module_moves_neither(protocol):
    station = valve(protocol, "module")
    async with station.ready() as panel:
        await panel.outputs["up"].set(True)
        await station.outage(3)
        await asyncio.sleep(6)
        assert station.is_on("up")


async def test_partners_that_are_found_on_together_both_go_off(station):
    await station.leave_on("up", "down")
    async with station.ready():
        await asyncio.sleep(0.2)
        assert not station.is_on("up")
        assert not station.is_on("down")


async def test_the_dead_time_follows_a_partner_that_a_power_cycle_switched_off(station):
    async with station.ready() as panel:
        await panel.outputs["up"].set(True)
        await asyncio.sleep(1)
        station.a.power_cycle()
        await panel.outputs["up"].wait_for(False)
        await panel.outputs["down"].set(True)
    assert 0.2 <= station.least_gap("up", "down") < 1


async def test_an_output_in_two_interlocks_keeps_both(protocol):
    station = Station(
        protocol,
        outputs={name: at("a", n) for n, name in enumerate("xyz")},
        interlocks=[interlock("x", "y", dead_time=0.1), interlock("y", "z", dead_time=1)],
    )
    async with station.ready() as panel:
        await asyncio.gather(panel.outputs["x"].set(True), panel.outputs["z"].set(True))
        assert station.a.outputs == 0b101
        await panel.outputs["y"].set(True)
        await panel.outputs["x"].set(True)
    assert 0.1 <= station.least_gap("x", "y") < 0.2
    assert 1 <= station.least_gap("y", "z") < 1.1


async def test_callers_cancellations_and_lost_frames_never_break_it(station):
    dice = random.Random(1)
    for line in station.lines.values():
        line.inject("lost_reply", rate=0.04)
        line.inject("lost_request", rate=0.04)

    async def call(panel):
        for _ in range(25):
            output = panel.outputs[dice.choice(["up", "down"])]
            task = start(output.set(dice.random() < 0.8))
            await asyncio.sleep(dice.expovariate(dice.choice([1, 30])))
            task.cancel()
            await asyncio.wait([task])

    for _ in range(3):
        async with station.opening() as panel:
            await asyncio.gather(call(panel), call(panel))
    assert min(len(station.spans("up")), len(station.spans("down"))) > 5
    assert station.least_gap("up", "down") >= 0.2
