"""Modules that do otherwise than the simulator, where the manuals leave room for it."""

import asyncio
import re

import pytest

import ex9000_async as ex
from ex9000_async.sim import _dcon, _modbus
from tests.helpers import rig, rtu, virtual_time

pytestmark = virtual_time


@pytest.fixture
def answering(monkeypatch):
    def change(firmware, pattern, reply):
        usual = firmware.answer

        def answer(state, frame):
            return reply if re.match(pattern, frame) else usual(state, frame)

        monkeypatch.setattr(firmware, "answer", answer)

    return change


async def test_a_watchdog_whose_enable_coil_cannot_be_read_still_guards(answering):
    answering(_modbus, rb"\x01\x01\x01\x04", rtu("01 81 02"))
    async with rig("modbus", model="EX9065") as r:
        await r.device.arm_watchdog(1)
        assert r.module.watchdog.enabled
        with pytest.raises(ex.UnsupportedError):
            await r.device.read_watchdog()
        await r.device.disarm_watchdog()
        assert not r.module.watchdog.enabled

        await r.bus.send_modbus(1, bytes.fromhex("05 0104 FF00"))
        await r.device.set_output(0, True)
        await asyncio.sleep(1.2)
        with pytest.raises(ex.WatchdogTrippedError):
            await r.device.set_output(1, True)
        await r.device.clear_watchdog()
        assert not r.module.watchdog.tripped


@pytest.mark.parametrize("reply", [b"?\r", None])
async def test_a_model_without_inputs_may_refuse_a_counter_read_in_any_way(answering, reply):
    answering(_dcon, rb"#01.\r", reply)
    async with rig("dcon", model="EX9068") as r:
        await r.device.set_name("9063")
        assert (await r.bus.identify(1)).model.name == "EX9068"


async def test_a_model_that_ignores_the_protocol_commands_can_be_told_to_keep_dcon(answering):
    answering(_dcon, rb"\$..P", None)
    async with rig("dcon") as r:
        await r.device.configure(address=5, protocol="dcon")
        assert (r.module.address, await r.device.read_outputs()) == (5, 0)
        with pytest.raises(ex.NoReplyError):
            await r.device.configure(protocol="modbus")
