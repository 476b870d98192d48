import asyncio

import pytest

from ex9000_async import sim
from tests.helpers import rtu, virtual_time
from tests.sim.host import host_on

pytestmark = virtual_time

SAME = "the request"

# Each module starts with input 0 high, and input 1 pulsed 258 times.
MAP = {
    "outputs": ("9055", [("05 0007 FF00", SAME), ("0F 0000 0002 01 03", "0F 0000 0002"), ("05 0000 0000", SAME), ("01 0000 0008", "01 01 82")]),
    "16 outputs": ("9043", [("0F 0000 0010 02 3412", "0F 0000 0010"), ("01 0000 0010", "01 02 3412")]),
    "inputs": ("9041", [("02 0000 000E", "02 02 0100"), ("01 0020 000E", "01 02 0100")]),
    "latches": ("9060", [("01 0040 0004", "01 01 03"), ("01 0060 0004", "01 01 02"), ("05 0107 FF00", SAME), ("01 0040 0004", "01 01 00")]),
    "output latches": ("9055", [("05 0002 FF00", SAME), ("01 0048 0008", "01 01 04"), ("01 0068 0008", "01 01 00"), ("05 0002 0000", SAME), ("01 0068 0008", "01 01 04")]),
    "counters": ("9060", [("03 0000 0002", "03 04 0000 0102"), ("04 0001 0001", "04 02 0102"), ("05 0201 FF00", SAME), ("04 0001 0001", "04 02 0000")]),
    "clearing several": ("9051", [("0F 0200 0010 02 0100", "0F 0200 0010"), ("03 0001 0001", "03 02 0102"), ("0F 0200 0010 02 FFFF", "0F 0200 0010"), ("03 0000 0010", "03 20" + "00" * 32)]),
    "safe value": ("9060", [("0F 0080 0004 01 05", "0F 0080 0004"), ("01 0080 0004", "01 01 05"), ("01 0000 0004", "01 01 05")]),
    "power-on value": ("9068", [("0F 00A0 0008 01 81", "0F 00A0 0008"), ("01 00A0 0008", "01 01 81"), ("01 0000 0008", "01 01 81")]),
    "protocol": ("9060", [("01 0100 0001", "01 01 01"), ("05 0100 0000", SAME), ("01 0100 0001", "01 01 00")]),
    "count edge": ("9060", [("01 08CA 0001", "01 01 00"), ("05 08CA FF00", SAME), ("01 08CA 0001", "01 01 01")]),
    **{f"name of the {n}": (n, [("03 01E2 0002", f"03 04 00{n}00"), ("46 00", f"46 00 00{n}00")]) for n in ("9051", "9055", "9060")},
    "no name": ("9065", [("03 01E2 0002", "83 02"), ("46 00", "C6 01")]),
    "address": ("9060", [("06 01E4 00F7", SAME), ("03 01E4 0001", "03 02 00F7"), ("46 04 09 000000", "46 04 00 000000"), ("03 01E4 0001", "03 02 0009"), ("06 01E4 00F8", "86 03")]),
    "baud rate": ("9060", [("03 01E5 0001", "03 02 0006"), ("06 01E5 000A", SAME), ("03 01E5 0001", "03 02 000A"), ("06 01E5 000B", "86 03")]),
    "watchdog": ("9068", [("06 01E8 0001", SAME), ("03 01E8 0001", "03 02 0001"), ("05 0104 FF00", SAME), ("01 010D 0001", "01 01 01"), ("03 01EB 0001", "03 02 0001"), ("06 01EB 0000", SAME), ("03 01EB 0001", "03 02 0000"), ("05 010D FF00", SAME), ("01 010D 0001", "01 01 00")]),
    "host OK": ("9060", [("06 01E8 0007", SAME), ("05 0104 FF00", SAME), ("03 3038 0000", None), ("04 3038 0000", None), ("01 010D 0001", "01 01 00"), ("01 010D 0001", "01 01 01")]),
    "limits": ("9060", [("02 0000 0005", "82 02"), ("01 0000 0005", "81 02"), ("01 0048 0001", "81 02"), ("05 0000 1234", "85 03"), ("03 0000 0000", "83 03"), ("03 01EB 0001", "83 02"), ("08 0000 1234", "88 01")]),
    "function 04": ("9051", [("04 0000 0005", "84 03")]),
}  # fmt: skip
# Each conversation keeps to one line.
# ruff: noqa: E501


@pytest.mark.parametrize(("model", "steps"), MAP.values(), ids=MAP)
async def test_each_row_of_the_mapping_tables(model, steps):
    line = sim.Line()
    module = line.add(1, model)
    if module.model.inputs:
        module.set_input(0, True)
        module.pulse_input(1, 258)
    async with host_on(line) as host:
        for pdu, reply in steps:
            await host.expect(pdu, pdu if reply is SAME else reply)


async def test_a_bad_crc_and_another_address_get_silence():
    line = sim.Line()
    module = line.add(1, "EX9060")
    async with host_on(line) as host:
        assert await host.ask(rtu("01 05 0000 FF00")[:-1] + b"\0") == b""
        await host.expect("05 0000 FF00", None, address=2)
        await host.expect("01 0000 0004", "01 01 00")
    assert module.history == ()


async def test_a_new_address_waits_for_a_power_cycle():
    line = sim.Line()
    module = line.add(1, "EX9060")
    async with host_on(line) as host:
        await host.expect("06 01E4 0009", "06 01E4 0009")
        await host.expect("02 0000 0004", None, address=9)
        module.power_cycle()
        await host.expect("02 0000 0004", "02 01 00", address=9)
    assert line[9] is module


@pytest.mark.parametrize(
    ("manner", "reply"), [("acknowledge", "05 0000 FF00"), ("refuse", "85 04")]
)
async def test_a_tripped_module_ignores_a_write_in_either_manner(manner, reply):
    line = sim.Line()
    module = line.add(1, "EX9060", ignored_writes=manner)
    async with host_on(line) as host:
        await host.expect("05 0104 FF00", "05 0104 FF00")
        await asyncio.sleep(26)
        await host.expect("05 0000 FF00", reply)
    assert module.outputs == 0
