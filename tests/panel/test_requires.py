"""P3: an output is on only while all that it requires is true."""

import asyncio

import pytest

import ex9000_async as ex
from tests.helpers import now, running, virtual_time
from tests.panel.station import TRANSACTION, Station, at, interlock, outcome, start

pytestmark = virtual_time


def pump(protocol, stop_on="a", **stop):
    station = Station(
        protocol,
        {"a": {}, "b": {"line": "yard"}},
        inputs={"ok": at(stop_on, 0, **stop)},
        outputs={"pump": at("a", 0, requires=["ok"]), "drain": at("a", 1)},
        interlocks=[interlock("pump", "drain", dead_time=0.5)],
    )
    station.set_input("ok", not stop.get("invert"))
    return station


@pytest.mark.parametrize("invert", [False, True])
async def test_it_goes_off_on_a_drop_and_does_not_come_back(protocol, invert):
    station = pump(protocol, invert=invert)
    async with station.ready() as panel:
        await panel.outputs["pump"].set(True)
        station.set_input("ok", invert)
        await asyncio.sleep(0.1 + 3 * TRANSACTION)
        assert not station.is_on("pump")
        station.set_input("ok", not invert)
        await asyncio.sleep(2)
    assert len(station.spans("pump")) == 1


async def test_a_refusal_names_the_rule_and_moves_no_partner(protocol):
    station = pump(protocol)
    station.set_input("ok", False)
    await station.leave_on("drain")
    async with station.opening() as panel:
        for _ in range(2):  # Before the first poll, and after it.
            with pytest.raises(ex.InterlockError, match="pump on: it requires ok, which is off"):
                await panel.outputs["pump"].set(True)
        await asyncio.sleep(1)
        assert station.a.outputs == 0b10


async def test_a_drop_reaches_the_relay_in_an_interval_and_three_transactions(protocol):
    station = Station(
        protocol,
        {"a": {"watchdog": 2}, "b": {"model": "EX9051", "interval": 0.93}, "c": {"interval": 0.31}},
        inputs={"ok": at("a", 0), "other": at("c", 0)},
        outputs={"pump": at("a", 0, requires=["ok"]), "lamp": at("c", 0)},
        counters={f"c{n}": at("b", n) for n in range(8 if protocol == "dcon" else 1)},
    )
    async with station.ready() as panel:
        for turn in range(60):
            station.set_input("ok", True)
            await panel.inputs["ok"].wait_for(True)
            await panel.outputs["pump"].set(True)
            await asyncio.sleep(0.5 + turn * 0.0071)
            station.set_input("ok", False)
            dropped = now()
            await panel.outputs["pump"].wait_for(False)
            assert station.spans("pump")[-1][1] - dropped <= 0.1 + 3 * TRANSACTION


@pytest.mark.parametrize("beside", [None, "lamp", "unnamed"])
async def test_scattered_outputs_stop_in_one_frame_unless_another_is_on(protocol, beside):
    pumps = {f"pump{n}": at("a", n, requires=["ok"]) for n in (0, 2, 4, 6)}
    outputs = pumps | {"lamp": at("a", 1), "unnamed": at("a", 3)}
    station = Station(
        protocol, {"a": {"model": "EX9055"}}, inputs={"ok": at("a", 0)}, outputs=outputs
    )
    station.set_input("ok", True)
    await station.leave_on(*pumps, *filter(None, [beside]))
    del outputs["unnamed"]
    async with station.ready():
        station.set_input("ok", False)
        began = now()
        await asyncio.sleep(1)
        assert station.a.outputs == {None: 0, "lamp": 0b10, "unnamed": 0b1000}[beside]
        assert len(station.writes(began)) == (4 if beside else 1)


async def test_a_module_that_refuses_the_one_frame_is_stopped_too():
    outputs = {f"pump{n}": at("a", n, requires=["ok"]) for n in (0, 2)}
    station = Station("modbus", inputs={"ok": at("a", 0)}, outputs=outputs)
    station.set_input("ok", True)
    await station.leave_on(*outputs)
    async with station.ready() as panel:
        station.set_input("ok", False)
        station.line.inject_exception(2)
        await asyncio.gather(*(output.set(False) for output in panel.outputs.values()))
        assert station.a.outputs == 0


async def test_offs_that_a_program_keeps_repeating_do_not_delay_a_stop(protocol):
    station = pump(protocol)

    async def repeat(panel):
        while True:
            await panel.outputs["drain"].set(False)

    async with station.ready() as panel, running(repeat(panel)):
        await panel.outputs["pump"].set(True)
        await asyncio.sleep(2)
        station.set_input("ok", False)
        await asyncio.sleep(0.1 + 4 * TRANSACTION)
        assert not station.is_on("pump")


async def test_an_off_waits_for_one_try_of_each_module_that_has_just_died(protocol):
    names = [f"m{n}" for n in range(6)]
    modules = {name: {"interval": 60} for name in names}
    station = Station(protocol, modules, outputs={name: at(name, 0, max_on=99) for name in names})
    await station.leave_on(*names)
    async with station.ready():
        for name in names[:-1]:
            station.modules[name].disconnect()
        began = now()
    # In DCON a late reply names no sender, so the line is left quiet after each timeout.
    assert station.spans("m5")[0][1] - began < 5 * (0.25 if protocol == "modbus" else 0.5)


async def test_a_bounce_does_not_stop_it_and_a_drop_waits_for_the_debounce(protocol):
    station = pump(protocol, debounce=0.3)
    async with station.ready() as panel:
        await panel.outputs["pump"].set(True)
        station.set_input("ok", False)
        await asyncio.sleep(0.25)
        station.set_input("ok", True)
        await asyncio.sleep(1)
        assert station.is_on("pump")
        station.set_input("ok", False)
        await asyncio.sleep(0.4 + 3 * TRANSACTION)
        assert not station.is_on("pump")


async def test_a_drop_during_the_dead_time_keeps_it_off(protocol):
    station = pump(protocol)
    async with station.ready() as panel:
        await panel.outputs["drain"].set(True)
        call = start(panel.outputs["pump"].set(True))
        await asyncio.sleep(0.1)
        station.set_input("ok", False)
        await asyncio.sleep(0.15)
        station.set_input("ok", True)
        assert isinstance(await call, ex.InterlockError)
        await asyncio.sleep(1)
    assert station.spans("pump") == []


async def test_a_drop_withdraws_an_on_that_is_still_in_the_queue(protocol):
    station = pump(protocol, stop_on="b")
    async with station.ready() as panel:
        await asyncio.sleep(1)
        station.line.inject("lost_reply")
        await asyncio.sleep(0.11)  # A poll now holds the line.
        station.set_input("ok", False)
        assert isinstance(await outcome(panel.outputs["pump"].set(True)), ex.InterlockError)
        await asyncio.sleep(1)
    assert station.spans("pump") == []


async def test_unknown_counts_as_false(protocol):
    station = pump(protocol, stop_on="b")
    async with station.ready() as panel:
        await panel.outputs["pump"].set(True)
        station.lines["yard"].unplug()
        await asyncio.sleep(3 * TRANSACTION)
        assert not station.is_on("pump")
        with pytest.raises(ex.InterlockError, match="requires ok, which is not known"):
            await panel.outputs["pump"].set(True)


async def test_it_goes_off_when_its_module_hears_but_is_not_heard(protocol):
    station = pump(protocol)
    async with station.ready() as panel:
        await panel.outputs["pump"].set(True)
        station.line.inject("lost_reply", times=None)
        await asyncio.sleep(2)
        assert not station.is_on("pump")


async def test_a_drop_during_an_outage_is_made_good_when_contact_returns(protocol):
    station = pump(protocol, stop_on="b")
    async with station.ready() as panel:
        await panel.outputs["pump"].set(True)
        station.a.disconnect()
        station.set_input("ok", False)
        await asyncio.sleep(1)
        station.set_input("ok", True)
        await station.outage(2)
        await panel.outputs["pump"].wait_for(False)
        assert not station.is_on("pump")


def chain(protocol, pump_on):
    station = Station(
        protocol,
        {"a": {}, "b": {"line": "yard"}},
        inputs={"ok": at("a", 0)},
        outputs={
            "heater": at(pump_on, 3, requires=["pump"]),
            "pump": at(pump_on, 2, requires=["valve"]),
            "valve": at("a", 0, requires=["ok"]),
        },
    )
    station.set_input("ok", True)
    return station


@pytest.mark.parametrize(
    ("pump_on", "cause"), [("a", "stop"), *((m, c) for m in "ab" for c in ("call", "timer", "end"))]
)
async def test_a_chain_goes_on_from_its_start_and_off_from_its_end(protocol, pump_on, cause):
    station = chain(protocol, pump_on)
    async with station.ready() as panel:
        valve, pump, heater = (panel.outputs[name] for name in ("valve", "pump", "heater"))
        seconds = 0.5 if cause == "timer" else None
        await asyncio.gather(valve.set(True, seconds=seconds), pump.set(True), heater.set(True))
        if cause == "call":
            await valve.set(False)
        station.set_input("ok", cause != "stop")
        if cause != "end":
            await asyncio.sleep(1)
            assert not station.is_on("valve")
    [valve], [pump], [heater] = map(station.spans, ("valve", "pump", "heater"))
    assert valve[0] < pump[0] < heater[0] < heater[1] < pump[1] < valve[1] < now()


async def test_a_stop_does_not_wait_for_a_dependent_on_a_dying_module(protocol):
    station = chain(protocol, "b")
    async with station.ready() as panel:
        await panel.outputs["valve"].set(True)
        await panel.outputs["pump"].set(True)
        station.modules["b"].disconnect()
        station.set_input("ok", False)
        await asyncio.sleep(0.1 + 3 * TRANSACTION)
        assert not station.is_on("valve")


async def test_a_required_output_that_a_power_cycle_drops_takes_the_chain_with_it(protocol):
    station = chain(protocol, "b")
    async with station.ready() as panel:
        for name in ("valve", "pump", "heater"):
            await panel.outputs[name].set(True)
        station.a.power_cycle()
        await asyncio.sleep(0.3)
        assert station.modules["b"].outputs == 0
