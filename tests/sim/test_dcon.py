import asyncio

import pytest

from ex9000_async import sim
from tests.helpers import dcon, virtual_time
from tests.manual_pairs import CASES, IDS, WAIT
from tests.sim.host import host_on

pytestmark = virtual_time


@pytest.mark.parametrize("checksum", [False, True])
@pytest.mark.parametrize(("model", "pair"), CASES, ids=IDS)
async def test_the_printed_command_gets_the_printed_reply(model, pair, checksum):
    line = sim.Line()
    module = line.add(pair.address, model, protocol="dcon", checksum=checksum)
    command, reply = pair.command, pair.simulated or pair.reply
    if checksum and command[0] == "%":
        command = command[:-2] + "40"
    if checksum and command == "$012":
        reply = reply[:-2] + "40"
    async with host_on(line) as host:
        for step in pair.after:
            if step == WAIT:
                await asyncio.sleep(10)
            elif step[0].isalpha():
                eval(f"module.{step}", {"module": module})
            else:
                await host.ask(dcon(step, checksum))
        heard = await host.ask(dcon(command, module.checksum))
    assert heard == (dcon(reply, module.checksum) if reply else b"")


@pytest.mark.parametrize("frame", [b"$012\r", b"$012B8\r", b"$012b7\r", b"$022B8\r"])
async def test_a_wrong_or_missing_checksum_and_another_address_get_silence(frame):
    line = sim.Line()
    line.add(1, "EX9060", protocol="dcon", checksum=True)
    async with host_on(line) as host:
        assert await host.ask(frame) == b""
        assert await host.ask(b"$012B7\r") == b"!01400640B0\r"


@pytest.mark.parametrize(
    ("model", "command", "reply", "outputs"),
    [
        ("9043", "@01A55A", ">", 0xA55A),
        ("9043", "#010BFF", ">", 0xFF00),
        ("9043", "#010A81", ">", 0x81),
        ("9042", "#01B401", ">", 0x1000),
        ("9042", "#01B501", "?", 0),
        ("9060", "#01A301", ">", 8),
        ("9060", "#011401", "?", 0),
        ("9060", "#011002", "?", 0),
        ("9063", "@018", "?", 0),
        ("9051", "@0101", "?", 0),
        ("9060", "~013100", "?01", 0),
        ("9060", "~01Otoolong", "?01", 0),
        ("9060", "%0101400700", "?01", 0),
    ],
)
async def test_a_command_is_obeyed_only_within_the_models_limits(model, command, reply, outputs):
    line = sim.Line()
    module = line.add(1, model, protocol="dcon")
    async with host_on(line) as host:
        assert (await host.dcon(command), module.outputs) == (reply, outputs)


async def test_init_mode_stores_settings_for_the_next_power_up():
    line = sim.Line()
    module = line.add(77, "EX9060", baudrate=1200)
    module.power_cycle(init=True)
    async with host_on(line) as host:
        assert await host.dcon("$002") == "!00400300"
        assert [await host.dcon(c) for c in ("%0005400A40", "$00P0", "$00P")] == [
            "!00",
            "!00",
            "!0010",
        ]
        module.power_cycle()
        assert await host.ask(dcon("$052", True)) == b""
    async with host_on(line, 115200) as host:
        assert await host.ask(dcon("$052", True)) == dcon("!05400A40", True)


async def test_the_watchdog_trips_on_time_and_the_trip_survives_a_power_cycle():
    line = sim.Line()
    module = line.add(1, "EX9060", protocol="dcon")
    async with host_on(line) as host:
        for command in ("@018", "~015S", "@014", "~015P", "@011", "~01310A"):
            await host.dcon(command)
        for _ in range(4):
            await host.dcon("~**")
        fed = line.frames[-1].time
        assert await host.dcon("@01") == ">0100", "other commands do not feed it"
        await asyncio.sleep(5)
        assert module.history[-1] == sim.OutputChange(pytest.approx(fed + 1), 8)
        module.power_cycle()
        assert (module.outputs, await host.dcon("@012")) == (8, "!")
        await host.dcon("~011")
        module.power_cycle()
        assert (module.outputs, module.trips) == (4, 1)
