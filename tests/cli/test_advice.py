"""What the command tells people who type what they would guess."""

import asyncio
import contextlib
import importlib.metadata

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import eventually, needs_pty

pytestmark = needs_pty


async def test_the_version_is_that_of_the_installed_package(ex9000):
    assert ex.__version__ == importlib.metadata.version("ex9000-async")
    assert await ex9000("--version") == (0, f"ex9000 {ex.__version__}\n", "")


def test_a_star_import_keeps_a_programs_own_version():
    program = {"__version__": "7"}
    exec("from ex9000_async import *", program)
    assert program["__version__"] == "7"


async def test_baud_is_short_for_baudrate(ex9000, line):
    module = line.add(1, "EX9060", baudrate=19200)
    assert (await ex9000("configure 1 --baud 19.2k --new-baud 4800 --yes")).code == 0
    module.power_cycle()
    assert module.baudrate == 4800


async def test_the_advice_for_an_unknown_module_leads_to_its_inputs(ex9000, line):
    module = line.add(1, ex.Model("EX9052", inputs=8, inputs_first=True), protocol="dcon")
    module.set_input(6, True)
    (await ex9000("read 1")).assert_fails(2, "9052", "--model", "4in8out")
    (await ex9000("read 1 --model EX9052")).assert_fails(2, "16in")
    assert (await ex9000("read 1 --model 8in --json")).rows[0]["inputs"] == module.inputs


@pytest.mark.parametrize(
    ("words", "outputs", "says"),
    [("3", 0b0011, ["on 0, 1 and", "3=on", "0x03"]), ("0", 0, ["all off", "0=on"])],
)
async def test_a_bare_decimal_mask_works_and_is_warned_of(ex9000, line, words, outputs, says):
    module = line.add(1, "EX9060")
    assert (await ex9000("write 1 mask=12")).err == ""
    result = await ex9000(f"write 1 {words} --json")
    assert result.rows[0]["outputs"] == module.outputs == outputs
    assert [word for word in says if word not in result.err] == []


async def test_read_shows_a_trip(ex9000, line, protocol):
    module = line.add(1, "EX9060", protocol=protocol)
    assert (await ex9000("read 1 --json")).rows[0]["watchdog_tripped"] is False
    async with ex.open_bus(ex9000.port, protocol=protocol, timeout=0.1) as bus:
        await bus.device(1, "EX9060").with_options(retries=9).arm_watchdog(0.8)
    await eventually(lambda: module.trips)
    result = await ex9000("read 1")
    assert result.code == 0
    assert "has tripped" in result.out
    assert "ex9000 watchdog 1 --clear" in result.out


@pytest.mark.parametrize("words", ["read 1", "write 1 0=on --model 9060", "scan --addresses 1"])
async def test_silence_in_a_given_protocol_suggests_the_other(ex9000, line, words):
    line.add(1, "EX9060", protocol="dcon")
    result = await ex9000(f"{words} --protocol modbus")
    assert result.code == 4
    assert "try --protocol dcon" in result.err


async def test_watch_suggests_the_other_protocol_too(ex9000, line):
    line.add(1, "EX9060")
    watch = await ex9000.start("watch 1 --protocol dcon --no-checksum --model 9060")
    assert b"no reply" in await watch.stdout.readline()
    assert "try --protocol modbus" in (await ex9000.finish(watch, interrupt=True)).err


async def test_an_analog_module_is_shown_as_such_and_left_alone(ex9000):
    answers = {b"$012\r": b"!01080600\r", b"$01M\r": b"!017017\r"}

    async def analog(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(EOFError, OSError):
            while True:
                writer.write(answers.get(await reader.readuntil(b"\r"), b"?01\r"))

    async with await asyncio.start_server(analog, "127.0.0.1", 0) as server:
        port = server.sockets[0].getsockname()[1]
        where = f"--protocol dcon --no-checksum --timeout 1 -p socket://127.0.0.1:{port}"
        assert "7017\n  Not a digital" in (await ex9000(f"scan --addresses 1 {where}")).out
        for words in ("write 1 0=on", "configure 1 --new-address 2 --yes"):
            (await ex9000(f"{words} {where}")).assert_fails(6, "'7017', is not a digital")


async def test_configure_says_read_back_only_of_what_it_read_back(ex9000, line):
    module = line.add(7, "EX9050", protocol="dcon")
    module.power_cycle(init=True)
    change = "configure 0 --new-address 1 --new-protocol dcon --yes"
    result = await ex9000(change)
    assert (result.code, module.eeprom_writes) == (0, 2)
    assert "read back" not in result.out
    assert "The protocol was sent, but the module does not tell" in result.out
    assert "read back: count edge.\n" in (await ex9000(f"{change} --count-edge rising")).out
    assert (await ex9000(f"{change} --json")).rows[0]["unverified"] == ["address", "protocol"]


async def test_a_name_that_hides_the_model_is_pointed_out(ex9000, line):
    line.add(1, "EX9060", protocol="dcon")
    assert "need --model" in (await ex9000("configure 1 --name PUMP --yes")).out
    assert "--model" not in (await ex9000("configure 1 --name 9060P --yes")).out


async def test_silence_behind_a_device_server_advises_transparent_mode(ex9000):
    async with sim.serve_tcp(sim.Line()) as port:
        (await ex9000(f"read 1 -p {port}")).assert_fails(4, "transparent mode")
