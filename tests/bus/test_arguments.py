"""What is wrong or impossible is refused before a byte is sent."""

import asyncio
import math

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import rig, virtual_time

pytestmark = virtual_time

BAD_CALLS = [
    "d.set_output(4, True)", "d.set_output(-1, True)", "d.set_output(True, True)",
    "d.set_output('0', True)", "d.set_output(0, 'off')", "d.set_output(0, 2)",
    "d.set_output(0, None)", "d.set_outputs(16)", "d.set_outputs(-1)", "d.set_outputs(True)",
    "d.set_outputs(1.0)", "d.set_outputs('1010')", "d.set_outputs(b'1010')",
    "d.set_outputs([True] * 3)", "d.set_outputs({0: True, 4: True})", "d.set_outputs({0, 1})",
    "d.set_outputs(ex.Bits(1, 8))", "d.pulse(4, 1)", "d.pulse(0, 0)", "d.pulse(0, math.inf)",
    "d.read_counter(4)", "d.clear_counter(-1)", "d.set_safe_outputs(16)",
    "d.set_power_on_outputs(1, move_outputs='no')", "d.arm_watchdog(0)", "d.arm_watchdog(0.05)",
    "d.arm_watchdog(25.6)", "d.arm_watchdog(1.25)", "d.arm_watchdog(math.nan)",
    "d.arm_watchdog('2')", "d.set_name('')", "d.set_name('toolong')", "d.set_name('a\\r@01F')",
    "d.set_name('@01F')", "d.set_name('é')", "d.set_name(9060)", "d.configure(address=256)",
    "d.configure(baudrate=9601)", "d.configure(protocol='ascii')", "d.configure(checksum='on')",
    "d.configure(count_edge='both')", "d.configure(address=248, protocol='modbus')",
    "d.with_options(priority=3)", "d.with_options(timeout=0)", "d.with_options(retries=-1)",
    "d.watch_inputs(0)", "d.watch_pulses(-1)", "bus.device(256, 'EX9060')",
    "bus.device(0, 'EX9060', protocol='modbus')", "bus.device(248, 'EX9060', protocol='modbus')",
    "bus.device(1, 'EX9999')", "bus.device(1, 9060)", "bus.device('1', 'EX9060')",
    "bus.device(1, 'EX9060', protocol='modbus', checksum=True)", "bus.identify(300)",
    "bus.scan([256])", "bus.scan(protocol='rtu')", "bus.sample([d, d])", "bus.sample([1])",
    "bus.sample(d)", "bus.scan(5)", "bus.scan('12')", "bus.scan(progress=5)", "d.pulse(0, 10**400)",
    "bus.send_dcon('$012\\r@01F')", "bus.send_dcon('012')", "bus.send_dcon('$01' + 'M' * 99)",
    "bus.send_modbus(0, b'\\x01')", "bus.send_modbus(1, b'')", "bus.send_modbus(1, '01')",
    "bus.send_modbus(1, b'\\x81')", "bus.send_modbus(1, bytes([1] * 254))",
]  # fmt: skip


async def call(text, r):
    result = eval(text, {"d": r.device, "bus": r.bus, "ex": ex, "math": math})
    if hasattr(result, "__await__"):
        await result


@pytest.mark.parametrize("text", BAD_CALLS)
async def test_a_bad_argument_sends_nothing(protocol, text):
    async with rig(protocol) as r:
        with pytest.raises((ValueError, TypeError), match=r" not |unknown|belongs|only once"):
            await call(text, r)
        assert r.sent() == []


@pytest.mark.parametrize(
    ("dialect", "model", "text", "why"),
    [
        ("dcon", "EX9051", "d.set_output(0, True)", "no outputs"),
        ("dcon", "EX9051", "d.read_safe_outputs()", "no outputs"),
        ("modbus", "EX9041", "d.pulse(0, 1)", "no outputs"),
        ("modbus", "EX9068", "d.read_inputs()", "no inputs"),
        ("dcon", "EX9068", "d.read_counter(0)", "no inputs"),
        ("dcon", "EX9068", "d.watch_inputs()", "no inputs"),
        ("modbus", "EX9060", "d.read_trip_count()", "no trip counter"),
        ("dcon", "EX9068", "d.read_trip_count()", "DCON has no way"),
        ("modbus", "EX9060", "d.set_name('A')", "Modbus has no way"),
        ("modbus", "EX9060", "d.read_reset_status()", "Modbus has no way"),
        ("modbus", "EX9060", "d.configure(checksum=True)", "Modbus has no way"),
        ("modbus", "EX9060", "bus.sample([d])", "Modbus has no way"),
        ("modbus", "EX9060", "bus.device(2, 'EX9050')", "inputs would be taken for outputs"),
        ("dcon", "EX9050", "d.configure(protocol='modbus')", "cannot speak Modbus"),
    ],
)
async def test_what_cannot_be_done_says_why(dialect, model, text, why):
    async with rig(dialect, model=model) as r:
        with pytest.raises(ex.UnsupportedError, match=rf"^simulator, module \d.*{why}"):
            await call(text, r)
        assert r.sent() == []


@pytest.mark.parametrize(
    "option",
    [
        {"baudrate": 9601},
        {"baudrate": "9600"},
        {"protocol": "ascii"},
        {"checksum": "no"},
        {"timeout": 0},
        {"retries": -1},
        {"gap": -1},
        {"echo": "auto"},
        {"heartbeat": 0},
    ],
    ids=str,
)
async def test_a_bad_bus_option_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        await ex.open_bus(sim.Line(), **option).__aenter__()


@pytest.mark.parametrize(
    ("port", "why"),
    [
        ("rfc2217://127.0.0.1:1", "'rfc2217' is not supported"),
        ("loop://", "'loop' is not supported"),
        ("socket://127.0.0.1", "socket://host:port"),
        ("socket://127.0.0.1:99999", "socket://host:port"),
        ("socket://127.0.0.1:1?logging=debug", "socket://host:port"),
        ("", "empty"),
        (5, "port must be"),
    ],
)
async def test_a_bad_port_is_refused(port, why):
    with pytest.raises((ValueError, TypeError), match=why):
        await ex.open_bus(port).__aenter__()


async def test_a_callable_that_gives_no_stream_is_refused():
    with pytest.raises(ex.PortError, match="got None, which is no anyio ByteStream"):
        await ex.open_bus(lambda: asyncio.sleep(0)).__aenter__()
