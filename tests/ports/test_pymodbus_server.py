"""The driver against a Modbus server that we did not write, loaded with the EX9055's map."""

import asyncio

import pytest
from pymodbus.server import ModbusSerialServer

import ex9000_async as ex
from tests.helpers import eventually, needs

pytestmark = needs("socat")

# Wire addresses, from the manual's mapping table.
COILS = {
    0x20: 0x81,
    0x40: 0x11,
    0x48: 0x22,
    0x60: 0x44,
    0x68: 0x88,
    0x80: 0x0F,
    0xA0: 0xF0,
    0x100: 1,
}
REGISTERS = {0: [10, 11, 12, 13, 14, 15, 16, 65535], 0x1E2: [0x0090, 0x5500, 1, 6]}


def ex9055():
    coils, registers = [False] * 0x900, [0] * 0x200
    for start, byte in COILS.items():
        coils[start : start + 8] = ex.Bits(byte, 8)
    for start, values in REGISTERS.items():
        registers[start : start + len(values)] = values
    tables = (coils, list(ex.Bits(0x81, 16)), registers, registers[:8])
    try:
        from pymodbus.simulator import DataType, SimData, SimDevice

        types = (DataType.BITS, DataType.BITS, DataType.REGISTERS, DataType.REGISTERS)
        blocks = zip(tables, types, strict=True)
        return SimDevice(1, tuple([SimData(0, values=v, datatype=t)] for v, t in blocks))
    except ImportError:  # The oldest release that we allow.
        from pymodbus import datastore

        co, di, hr, ir = (datastore.ModbusSequentialDataBlock(1, table) for table in tables)
        device = datastore.ModbusSlaveContext(co=co, di=di, hr=hr, ir=ir)
        return datastore.ModbusServerContext({1: device}, single=False)


@pytest.fixture
async def bus(spawn, tmp_path):
    ours, theirs = tmp_path / "driver", tmp_path / "server"
    await spawn("socat", f"pty,raw,echo=0,link={ours}", f"pty,raw,echo=0,link={theirs}")
    await eventually(lambda: ours.exists() and theirs.exists())
    server = ModbusSerialServer(ex9055(), port=str(theirs), baudrate=9600)
    serving = asyncio.create_task(server.serve_forever())
    await eventually(lambda: server.transport)
    async with ex.open_bus(ours, timeout=0.5) as bus:
        yield bus
    await server.shutdown()
    await serving


async def test_reads(bus):
    device = await bus.identify(1)
    assert device.model.name == "EX9055"
    assert await device.read_inputs() == 0x81
    assert await device.read_counters() == (10, 11, 12, 13, 14, 15, 16, 65535)
    latches = await device.read_latches()
    assert (latches.high, latches.outputs_high) == (0x11, 0x22)
    assert (latches.low, latches.outputs_low) == (0x44, 0x88)
    assert (await device.read_safe_outputs(), await device.read_power_on_outputs()) == (0x0F, 0xF0)
    assert await device.read_config() == ex.Config(
        address=1, baudrate=9600, protocol="modbus", checksum=None, count_edge="falling"
    )


async def test_writes(bus):
    device = bus.device(1, "EX9055")
    await device.set_output(7, True)
    assert await device.read_outputs() == 0x80
    await device.set_outputs(0x5A)
    await device.set_outputs({0: True, 1: False})
    await device.set_safe_outputs(0x03, move_outputs=True)
    assert (await device.read_outputs(), await device.read_safe_outputs()) == (0x59, 0x03)
    result = await device.configure(address=9, baudrate=19200, count_edge="rising")
    assert await device.read_config() == result.new
    await device.clear_counters()
    assert await bus.send_modbus(1, bytes.fromhex("01 0200 0008")) == bytes.fromhex("01 01 FF")
    with pytest.raises(ex.RejectedError, match="illegal address"):
        await bus.send_modbus(1, bytes.fromhex("03 7000 0001"))


async def test_arming(bus):
    device = bus.device(1, "EX9055")
    await device.arm_watchdog(20)
    assert await device.read_watchdog() == ex.WatchdogStatus(
        enabled=True, timeout=20, tripped=False
    )
