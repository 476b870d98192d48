"""What the manuals promise of every module. These run on real ones too: see docs/testing.md."""

import asyncio
import contextlib

import pytest

import ex9000_async as ex

inputs, outputs, writes = pytest.mark.inputs, pytest.mark.outputs, pytest.mark.writes


def tells_settings(device):
    return device.protocol == "dcon" or device.model.name in ("EX9051", "EX9055", "EX9060")


async def test_io_has_the_models_channels(device):
    state = await device.read_io()
    assert (len(state.inputs), len(state.outputs)) == (device.model.inputs, device.model.outputs)


async def test_it_is_identified(device, ex9000_bus):
    found = await ex9000_bus.identify(
        device.address, protocol=device.protocol, checksum=device.checksum
    )
    assert (found.model.inputs, found.model.outputs) == (device.model.inputs, device.model.outputs)


async def test_its_settings_are_those_that_it_answers_on(device, pytestconfig):
    try:
        config = await device.read_config()
    except ex.UnsupportedError:
        assert not tells_settings(device)
    else:
        assert config.address == device.address
        assert config.baudrate == pytestconfig.getoption("ex9000_baudrate")
        assert config.protocol == device.protocol
        assert bool(config.checksum) == device.checksum


async def test_it_tells_its_firmware(device):
    try:
        assert any(character.isdigit() for character in await device.read_firmware())
    except ex.UnsupportedError:
        assert device.protocol == "modbus"


async def test_its_watchdog_time_is_in_range(device):
    assert 0 <= (await device.read_watchdog()).timeout <= 25.5


@inputs
async def test_it_has_a_counter_and_latches_for_each_input(device):
    counters, latches = await device.read_counters(), await device.read_latches()
    assert len(counters) == len(latches.high) == len(latches.low) == device.model.inputs
    assert await device.read_counter(device.model.inputs - 1) >= counters[-1]


@inputs
@writes
async def test_counters_and_latches_clear_while_the_inputs_rest(device):
    await device.clear_counter(0)
    await device.clear_counters()
    await device.clear_latches()
    assert not any(await device.read_counters())
    latches, levels = await device.read_latches(), int(await device.read_inputs())
    assert (int(latches.high) & ~levels, int(latches.low) & levels) == (0, 0)


@outputs
@writes
async def test_each_output_switches_alone(device):
    await device.set_outputs(0)
    for channel in range(device.model.outputs):
        await device.set_output(channel, True)
        assert await device.read_outputs() == 1 << channel
        await device.set_output(channel, False)
    assert await device.read_outputs() == 0


@outputs
@writes
async def test_outputs_are_set_by_mask_sequence_and_mapping(device):
    count = device.model.outputs
    await device.set_outputs((1 << count) - 1)
    assert all(await device.read_outputs())
    pattern = [channel % 2 == 0 for channel in range(count)]
    await device.set_outputs(pattern)
    assert await device.read_outputs() == pattern
    await device.set_outputs({0: False, 1: True})
    assert await device.read_outputs() == [False, True, *pattern[2:]]


@outputs
@writes
@pytest.mark.parametrize("which", ["safe", "power_on"])
async def test_a_stored_value_is_kept_and_the_outputs_put_back(device, which):
    read, store = getattr(device, f"read_{which}_outputs"), getattr(device, f"set_{which}_outputs")
    before, now = await read(), await device.read_outputs()
    other = int(before) ^ 1 << device.model.outputs - 1
    try:
        await store(other, move_outputs=True)
        assert (await read(), await device.read_outputs()) == (other, now)
    finally:
        await store(before, move_outputs=True)


@writes
async def test_a_name_is_stored_in_dcon(device):
    if device.protocol == "modbus":
        with pytest.raises(ex.UnsupportedError):
            await device.set_name("TEST")
        return
    before = await device.read_name()
    try:
        await device.set_name("TEST")
        assert await device.read_name() == "TEST"
    finally:
        await device.set_name(before)


@inputs
@writes
async def test_the_count_edge_is_stored(device):
    with (
        contextlib.nullcontext()
        if tells_settings(device)
        else contextlib.suppress(ex.UnsupportedError)
    ):
        before = (await device.read_config()).count_edge
        other = "falling" if before == "rising" else "rising"
        try:
            assert not (await device.configure(count_edge=other)).needs_power_cycle
            assert (await device.read_config()).count_edge == other
        finally:
            await device.configure(count_edge=before)


@outputs
@writes
async def test_a_watchdog_stays_fed_and_trips_when_it_is_not(device, ex9000_bus):
    await device.arm_watchdog(1)
    await asyncio.sleep(2.5)
    assert await device.read_watchdog() == ex.WatchdogStatus(enabled=True, timeout=1, tripped=False)
    # Shortening the time behind the driver's back starves the module.
    if device.protocol == "dcon":
        await ex9000_bus.send_dcon(f"~{device.address:02X}3101", checksum=device.checksum)
    else:
        await ex9000_bus.send_modbus(device.address, bytes.fromhex("06 01E8 0001"))
    await asyncio.sleep(1.2)
    with pytest.raises(ex.WatchdogTrippedError):
        await device.set_output(0, True)
    assert await device.read_outputs() == await device.read_safe_outputs()
    await device.disarm_watchdog()
    await device.clear_watchdog()
    assert not (await device.read_watchdog()).tripped
