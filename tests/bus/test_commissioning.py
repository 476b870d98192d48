"""Scanning, identifying, configuring and sampling."""

import asyncio

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import Script, collecting, dcon, now, poll, rig, running, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize("model", ex.MODELS, ids=str)
async def test_every_model_is_identified(model, protocol):
    protocol = protocol if model.modbus else "dcon"
    async with rig(protocol, model=model) as r:
        # Without a name, these two cannot be told apart, and need not be.
        same = "EX9066" if (model.name, protocol) == ("EX9067", "modbus") else model.name
        assert (await r.bus.identify(1)).model.name == same


async def test_a_renamed_module_is_told_by_its_inputs_or_not_guessed():
    async with rig("dcon", model="EX9041") as r:
        r.line.add(2, "EX9060", protocol="dcon")
        for address in (1, 2):
            await r.bus.send_dcon(f"~0{address}OPUMP")
        assert (await r.bus.identify(1)).model.name == "EX9041"
        with pytest.raises(ex.UnsupportedError, match=r"'PUMP'.*EX9044 or EX9060 or EX9065"):
            await r.bus.identify(2)


async def test_an_ex9068_that_calls_itself_9063_is_not_believed():
    port = Script({dcon("$01M"): dcon("!019063"), dcon("#017"): dcon("?01")})
    async with ex.open_bus(port.open, protocol="dcon") as bus:
        assert (await bus.identify(1)).model.name == "EX9068"


async def test_a_full_scan_finds_every_form_in_under_a_minute_and_changes_nothing():
    line = sim.Line(baudrate=9600)
    line.add(1, "EX9060")
    line.add(247, "EX9065")
    line.add(16, "EX9051", protocol="dcon")
    line.add(255, "EX9068", protocol="dcon", checksum=True)
    line.add(40, "EX9055").power_cycle(init=True)
    line.add(9, "EX9060")
    line.add(9, "EX9055")
    line.add(5, "EX9060", baudrate=19200)
    progress = []
    async with ex.open_bus(line) as bus:
        began = now()
        found = [f async for f in bus.scan(progress=lambda *counts: progress.append(counts))]
        assert now() - began < 60
        assert await bus.device(16, "EX9051", protocol="dcon").read_reset_status()
    assert {
        f.address: (f.model and f.model.name, f.protocol, f.checksum, f.init_mode, f.garbled)
        for f in found
    } == {
        0: ("EX9055", "dcon", False, True, False),
        1: ("EX9060", "modbus", False, False, False),
        9: (None, "modbus", False, False, True),
        16: ("EX9051", "dcon", False, False, False),
        247: ("EX9065", "modbus", False, False, False),
        255: ("EX9068", "dcon", True, False, False),
    }
    assert progress == [(done, 759) for done in range(760)]
    assert not any(module.eeprom_writes for module in line.modules)


async def test_a_scan_lets_other_traffic_through(protocol):
    async with rig(protocol) as r:
        answers = []
        async with running(poll(r.device.read_inputs, answers)):
            assert len([found async for found in r.bus.scan(range(20))]) == 1
        assert len(answers) >= 50


async def test_a_dcon_address_changes_at_once_and_the_proxy_and_its_feeding_follow():
    async with rig("dcon") as r:
        urgent = r.device.with_options(priority=ex.Priority.URGENT)
        await r.device.arm_watchdog(1)
        result = await r.device.configure(address=0x1A)
        assert (result.old.address, result.new.address, result.needs_power_cycle) == (1, 26, False)
        began = now()
        await asyncio.sleep(5)
        await urgent.set_outputs(1)
        assert (r.module.address, r.module.outputs, r.module.trips) == (26, 1, 0)
        assert set(r.sent_to(began)) == {None, 26}


async def test_modbus_settings_wait_for_a_power_cycle():
    async with rig("modbus") as r:
        result = await r.device.configure(address=7, baudrate=19200, protocol="dcon")
        assert result.needs_power_cycle
        assert await r.device.read_config() == result.new
        assert (await r.device.configure(address=7)).needs_power_cycle
    r.module.power_cycle()
    assert (r.module.address, r.module.baudrate, r.module.protocol) == (7, 19200, "dcon")


@pytest.mark.parametrize(
    "change", [{"baudrate": 19200}, {"checksum": True}, {"protocol": "modbus"}]
)
async def test_dcon_line_settings_need_init_mode_and_nothing_is_half_done(change):
    async with rig("dcon") as r:
        with pytest.raises(ex.RejectedError, match=r"not applied.*INIT"):
            await r.device.configure(address=5, count_edge="rising", **change)
        assert r.module.eeprom_writes == 0


async def test_init_mode_demands_the_address_and_keeps_what_is_not_named():
    async with rig("dcon") as r:
        await r.device.configure(count_edge="rising")
        r.module.power_cycle(init=True)
        device = r.bus.device(0, "EX9060")
        with pytest.raises(ValueError, match="name the address"):
            await device.configure(baudrate=19200)
        assert (await device.configure(address=3, checksum=True)).needs_power_cycle
        r.module.power_cycle()
        assert await r.bus.device(3, "EX9060", checksum=True).read_config() == ex.Config(
            address=3, baudrate=9600, protocol="dcon", checksum=True, count_edge="rising"
        )


async def test_a_module_that_ignores_the_protocol_command_stays_online():
    port = Script({dcon("$012"): dcon("!01400600")})
    async with ex.open_bus(port.open, protocol="dcon") as bus:
        for _ in range(2):
            assert (await bus.device(1, "EX9060").read_config()).protocol is None


async def test_a_sample_is_of_one_instant_in_both_checksum_forms():
    async with rig("dcon") as r:
        other = r.line.add(2, "EX9051", protocol="dcon", checksum=True)
        other.set_input(15, True)
        sampling = asyncio.create_task(
            r.bus.sample([r.device, r.bus.device(2, "9051", checksum=True)])
        )
        await asyncio.sleep(0.025)
        other.set_input(15, False)
        assert [sample.inputs for sample in await sampling] == [0, 0x8000]
        assert r.sent() == [b"#**\r", b"#**77\r", b"$014\r", b"$024BA\r"]


async def test_a_sample_after_a_lost_broadcast_is_an_error():
    async with rig("dcon") as r:
        await r.bus.sample([r.device])
        r.line.inject("lost_request")
        with pytest.raises(ex.BadReplyError, match="stale"):
            await r.bus.sample([r.device])


async def test_an_old_sample_that_was_never_read_is_dropped_first():
    async with rig("dcon", 2) as r:
        await r.bus.sample(r.devices[:1])
        began = now()
        await r.bus.sample(r.devices[1:])
        assert r.sent(began) == [b"$024\r", b"#**\r", b"$024\r"]


async def test_a_lost_sample_is_not_read_again():
    async with rig("dcon") as r:
        r.line.inject("lost_reply")
        with pytest.raises(ex.NoReplyError, match="may have been applied"):
            await r.bus.sample([r.device])
        assert r.sent() == [b"#**\r", b"$014\r"]


async def test_a_sample_left_by_a_raw_broadcast_is_dropped_first():
    async with rig("dcon") as r:
        await r.bus.send_dcon("#**")
        began = now()
        await r.bus.sample([r.device])
        assert r.sent(began)[-3:] == [b"$014\r", b"#**\r", b"$014\r"]


@pytest.mark.parametrize("call", ["read_outputs", "read_name", "read_latches"])
async def test_a_slow_reply_to_a_scan_is_not_taken_for_another_calls(protocol, call):
    async with rig(protocol) as r:
        await r.device.set_outputs(0b0110)
        right = await getattr(r.device, call)()
        r.line.inject("late", times=None, delay=0.15)
        async with collecting(r.bus.scan([1], protocol=protocol, checksum=False)):
            await asyncio.sleep(0.01)
            assert await getattr(r.device, call)() == right


async def test_a_pending_baud_rate_needs_a_power_cycle_until_it_is_taken_back():
    async with rig("modbus") as r:
        results = [await r.device.configure(baudrate=rate) for rate in (19200, 19200, 9600)]
        assert [result.needs_power_cycle for result in results] == [True, True, False]


@pytest.mark.parametrize("checksum", [False, True])
async def test_a_module_whose_address_really_is_0_is_followed(checksum):
    async with rig("dcon", 0, checksum=checksum) as r:
        r.line.add(0, "EX9060", protocol="dcon", checksum=checksum)
        device = r.bus.device(0, "EX9060")
        assert not (await device.configure(address=5)).needs_power_cycle
        await device.set_outputs(3)
        assert (device.address, r.line[5].outputs) == (5, 3)
