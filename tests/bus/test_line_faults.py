"""B4, B5 and B7: whatever the line does, a call gives the right value or an error."""

import asyncio
import itertools

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import Script, now, rig, rtu, running, virtual_time

pytestmark = virtual_time


@pytest.mark.parametrize("target", [0, 1])
@pytest.mark.parametrize("delay", [0.12, 0.15, 0.19])
async def test_a_late_reply_is_not_taken_for_the_next(protocol, target, delay):
    async with rig(protocol, 2, timeout=0.1, retries=0) as r:
        r.module.set_counter(0, 111)
        r.modules[target].set_counter(1, 222)
        r.line.inject("late", delay=delay + 0.005)
        with pytest.raises(ex.NoReplyError):
            await r.device.read_counter(0)
        r.line.inject("late", delay=0.08)
        try:
            assert await r.devices[target].read_counter(1) == 222
        except ex.BadReplyError:
            # Only Modbus goes on with other modules, whose frames the late reply may cross.
            assert (protocol, target) == ("modbus", 1)


async def test_a_late_dcon_reply_is_not_taken_for_another_modules():
    async with rig("dcon", 2, timeout=0.1, retries=0) as r:
        r.module.set_input(0, True)
        r.line.inject("late", delay=0.15)
        with pytest.raises(ex.NoReplyError):
            await r.device.read_inputs()
        r.modules[1].disconnect()
        with pytest.raises(ex.NoReplyError):
            await r.devices[1].read_inputs()


async def test_a_modbus_timeout_does_not_hold_other_modules():
    async with rig("modbus", 2, retries=0) as r:
        r.module.disconnect()
        with pytest.raises(ex.NoReplyError):
            await r.device.read_inputs()
        async with asyncio.timeout(0.03):
            await r.devices[1].read_inputs()


async def test_nothing_is_sent_into_a_late_reply_that_is_under_way():
    async with rig("modbus", 2, "EX9051", timeout=0.1, retries=0) as r:
        r.line.inject("late", delay=0.18)
        with pytest.raises(ex.NoReplyError):
            await r.device.read_counters()
        await asyncio.sleep(0.045)
        assert await r.devices[1].read_inputs() == 0


async def exercise(r):
    r.module.set_input(1, True)
    r.module.set_counter(2, 0x0D3E)
    await r.device.set_output(0, True)
    await r.device.set_outputs({2: True, 3: True})
    await r.device.arm_watchdog(1)
    for _ in range(5):
        assert await r.device.read_io() == ex.IOState(ex.Bits(0b10, 4), ex.Bits(0b1101, 4))
        assert await r.device.read_counter(2) == 0x0D3E
        await r.device.set_output(0, True)
        await asyncio.sleep(0.3)


@pytest.mark.parametrize("echoing", [False, True])
@pytest.mark.parametrize("fault", [None, "noise_before", "noise_after", "fragmented"])
async def test_echoes_glitches_and_fragments_need_no_option_and_no_retry(protocol, fault, echoing):
    async with rig(protocol, echoing=echoing) as r:
        if fault:
            r.line.inject(fault, times=None)
        await exercise(r)
        stats = r.bus.stats
        assert (stats.retries, stats.timeouts, stats.bad_replies) == (0, 0, 0)


@pytest.mark.parametrize("echoing", [False, True])
async def test_the_echo_can_be_declared(protocol, echoing):
    async with rig(protocol, echoing=echoing, echo=echoing) as r:
        await r.device.clear_latches()
        assert len(r.sent()) == 1
        await exercise(r)


@pytest.mark.parametrize(
    "write",
    [
        lambda r: r.device.set_output(0, True),
        lambda r: r.device.clear_latches(),
        lambda r: r.bus.send_modbus(1, bytes.fromhex("06 01E8 0010")),
        lambda r: r.bus.send_modbus(1, bytes.fromhex("08 0000 1234")),
    ],
)
@pytest.mark.parametrize("echoing", [False, True])
async def test_the_first_write_to_a_dead_module_is_not_confirmed_by_its_echo(write, echoing):
    async with rig("modbus", echoing=echoing) as r:
        r.module.disconnect()
        with pytest.raises(ex.NoReplyError):
            await write(r)
        assert any(frame[1] != 1 for frame in r.sent()), "the write itself is tried"


async def test_silence_does_not_prove_that_there_is_no_echo():
    port = Script(lambda frame: frame if frame[1] == 5 else None)
    async with ex.open_bus(port.open) as bus:
        with pytest.raises(ex.NoReplyError):
            await bus.device(1, "EX9060").clear_latches()


async def test_the_echo_is_found_out_again_after_the_adapter_is_swapped():
    async with rig("modbus") as r:
        await r.device.clear_latches()
        r.line.unplug()
        r.line.echo = True
        r.module.disconnect()
        r.line.plug_in()
        await asyncio.sleep(1)
        with pytest.raises(ex.NoReplyError):
            await r.device.clear_latches()


DAMAGE = ["lost_request", "lost_reply", "truncated", "corrupted"]


@pytest.mark.parametrize("fault", DAMAGE)
async def test_one_damaged_frame_costs_one_retry(protocol, fault):
    async with rig(protocol, checksum=protocol == "dcon") as r:
        r.module.set_counter(0, 4321)
        r.line.inject(fault)
        assert await r.device.read_counter(0) == 4321
        r.line.inject(fault)
        await r.device.set_outputs(5)
        assert r.module.outputs == 5
        assert r.bus.stats.retries == 2


@pytest.mark.parametrize("fault", DAMAGE)
@pytest.mark.parametrize(
    ("dialect", "call"),
    [
        *itertools.product(["modbus", "dcon"], ["clear_latches", "clear_counters"]),
        ("dcon", "read_reset_status"),
    ],
)
async def test_what_is_unsafe_to_repeat_is_sent_once(dialect, call, fault):
    async with rig(dialect, checksum=dialect == "dcon", echo=False) as r:
        r.line.inject(fault)
        with pytest.raises((ex.NoReplyError, ex.BadReplyError), match="may have been applied"):
            await getattr(r.device, call)()
        assert len(r.sent()) == 1


async def test_an_address_change_is_sent_once(protocol):
    line = sim.Line(baudrate=9600)
    line.add(1, "EX9060", protocol=protocol)

    async def lose_the_change():
        stream = await line.connect(9600)
        send = stream.send

        async def spy(frame):
            if frame[:1] == b"%" or frame[1] == 6:
                changes.append(frame)
                line.inject("lost_reply")
            await send(frame)

        stream.send = spy
        return stream

    changes = []
    async with ex.open_bus(lose_the_change, protocol=protocol) as bus:
        with pytest.raises(ex.NoReplyError, match="may have been applied"):
            await bus.device(1, "EX9060").configure(address=9)
    assert len(changes) == 1


async def test_an_error_names_its_place_and_carries_the_bytes(protocol):
    async with rig(protocol, checksum=protocol == "dcon") as r:
        r.line.inject("corrupted", times=None)
        with pytest.raises(ex.BadReplyError) as caught:
            await r.device.read_counter(2)
        error = caught.value
        assert str(error).startswith("simulator, module 1 (0x01), read_counter(2): ")
        assert "noise" in error.advice
        assert error.request == r.sent()[-1]
        assert len(error.reply) >= 7
        assert not error.may_have_applied


async def test_a_slow_line_causes_no_false_timeout(protocol):
    async with rig(protocol, model="EX9051", baudrate=1200, timeout=0.01, retries=0) as r:
        r.module.set_counter(15, 9)
        assert await r.device.read_counters() == (0,) * 15 + (9,)


async def test_a_reply_that_began_in_time_may_finish_after_the_timeout():
    reply = rtu("01 03 08 0001 0002 0003 0004")
    port = Script({})

    async def dribble():
        for byte in reply:
            await asyncio.sleep(0.016)
            port.incoming.put_nowait(bytes([byte]))

    async with ex.open_bus(port.open, timeout=0.12, retries=0) as bus, running(dribble()):
        assert await bus.device(1, "EX9060").read_counters() == (1, 2, 3, 4)


@pytest.mark.parametrize("noise", [b"\x55" * 8, b"\x00", b"\r", b"\x01\x02" * 5000])
async def test_endless_noise_ends_every_call_in_bounded_time(protocol, noise):
    port = Script({})

    async def babble():
        while True:
            port.incoming.put_nowait(noise)
            await asyncio.sleep(0.002)

    async with ex.open_bus(port.open, protocol=protocol) as bus, running(babble()):
        began = now()
        with pytest.raises((ex.BadReplyError, ex.NoReplyError)) as caught:
            await bus.device(1, "EX9060").read_inputs()
        assert now() - began < 3
        assert len(caught.value.reply) <= 1024


async def test_bytes_from_before_a_request_are_not_its_reply():
    port = Script({})
    async with ex.open_bus(port.open) as bus:
        port.incoming.put_nowait(rtu("01 02 01 0F"))
        await asyncio.sleep(0.001)
        with pytest.raises(ex.NoReplyError):
            await bus.device(1, "EX9060").read_inputs()


@pytest.mark.parametrize("model", ["EX9055", "EX9068"])
async def test_a_read_with_the_wrong_checksum_setting_moves_no_output(model):
    async with rig("dcon", model=model) as r:
        with pytest.raises((ex.BadReplyError, ex.NoReplyError), match="checksum"):
            await r.bus.device(1, model, checksum=True).read_outputs()
        assert r.module.history == ()
