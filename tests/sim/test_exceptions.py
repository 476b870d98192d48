"""Injected Modbus exceptions."""

import pytest

from ex9000_async import sim
from tests.helpers import rtu, virtual_time
from tests.sim.host import host_on

pytestmark = virtual_time

ON, HOST_OK = "05 0000 FF00", "03 3038 0000"


@pytest.fixture
def line():
    line = sim.Line(baudrate=9600)
    line.add(1, "EX9060")
    line.add(2, "EX9060")
    line.add(3, "EX9060", protocol="dcon")
    return line


@pytest.mark.parametrize("applied", [None, False, True])
@pytest.mark.parametrize("code", [1, 2, 3, 4, 5, 6, 8, 0x0A, 0x0B])
async def test_an_exception_answers_once_and_the_module_acts_as_asked(line, code, applied):
    line.inject_exception(code, applied=applied)
    async with host_on(line) as host:
        await host.expect(ON, f"85 {code:02X}")
        assert line[1].outputs[0] == (code in (4, 5, 0x0B) if applied is None else applied)
        await host.expect(ON, ON)


@pytest.mark.parametrize(("code", "reply"), [(4, None), (6, None), (10, "85 0A"), (11, "85 0B")])
async def test_only_a_gateway_answers_where_no_module_listens(line, code, reply):
    line.inject_exception(code, times=None)
    line[1].disconnect()
    async with host_on(line) as host:
        await host.expect(ON, reply, address=9)
        await host.expect(ON, reply, address=1)
        await host.expect(ON, None, address=0)
    assert not line[1].outputs


@pytest.mark.parametrize("code", [6, 0x0A, 0x0B])
async def test_feeds_dcon_and_other_addresses_use_up_no_exception(line, code):
    async with host_on(line) as host:
        await host.expect("06 01E8 0008", "06 01E8 0008")
        await host.expect("05 0104 FF00", "05 0104 FF00")
        line.inject_exception(code, address=1)
        await host.expect(HOST_OK, None)
        assert not line[1].trips, "the feed must have reached the module"
        await host.expect(ON, ON, address=2)
        assert await host.dcon("@03") == ">0000"
        await host.expect(ON, f"85 {code:02X}")


async def test_a_rate_is_seeded_and_can_be_withdrawn(line):
    async def refused(host):
        return [await host.ask(rtu(f"01 {ON}")) == rtu("01 85 06") for _ in range(100)]

    runs = []
    async with host_on(line) as host:
        for seed in (1, 1, 2):
            line.inject_exception(6, rate=0.3, seed=seed)
            runs.append(await refused(host))
            line.clear_faults()
        assert not any(await refused(host))
    assert runs[0] == runs[1] != runs[2]
    assert 15 < sum(runs[0]) < 45


async def test_a_line_fault_can_strike_an_exception(line):
    line.inject_exception(4)
    line.inject("noise_before")
    async with host_on(line) as host:
        assert await host.ask(rtu(f"01 {ON}")) == b"\x00" + rtu("01 85 04")


@pytest.mark.parametrize(
    ("code", "options", "error", "named"),
    [
        (0, {}, ValueError, "code"),
        (256, {}, ValueError, "code"),
        ("04", {}, TypeError, "code"),
        (4, {"applied": "no"}, TypeError, "applied"),
        (4, {"times": 2, "rate": 0.5}, ValueError, "not both"),
    ],
)
async def test_bad_arguments_are_named(line, code, options, error, named):
    with pytest.raises(error, match=named):
        line.inject_exception(code, **options)
