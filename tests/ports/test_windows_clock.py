"""The coarse clock of Windows before Python 3.13, staged here."""

import asyncio
import itertools
import time
import types

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import Script, rtu, virtual_time

TICK = 1 / 64
ANSWER = rtu("01 02 01 05")


@pytest.fixture
def coarse_clock(monkeypatch):
    """`time.monotonic` as it is on Windows before Python 3.13."""
    fine, info = time.monotonic, time.get_clock_info
    coarse = types.SimpleNamespace(resolution=TICK)
    monkeypatch.setattr(time, "monotonic", lambda: fine() // TICK * TICK)
    monkeypatch.setattr(time, "get_clock_info", lambda n: coarse if n == "monotonic" else info(n))


@pytest.mark.usefixtures("coarse_clock")
def test_a_coarse_clock_never_shortens_the_gap():
    times = []

    def answer(request):
        times.append(time.perf_counter())
        return ANSWER

    async def main():
        async with ex.open_bus(Script(answer).open, gap=0.004, timeout=2) as bus:
            for _ in range(30):
                assert await bus.device(1, "EX9060").read_inputs() == 5

    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(main())
    assert min(later - earlier for earlier, later in itertools.pairwise(times)) >= 0.004


@virtual_time
@pytest.mark.usefixtures("coarse_clock")
@pytest.mark.parametrize(("count", "seconds"), [(1, 0.4), (8, 0.7), (32, 1.7)])
async def test_a_coarse_clock_refuses_no_watchdog_and_leaves_virtual_time_alone(count, seconds):
    line = sim.Line(baudrate=9600)
    modules = [line.add(address, "EX9060") for address in range(1, count + 1)]
    async with ex.open_bus(line) as bus:
        for module in modules:
            await bus.device(module.address, "EX9060").arm_watchdog(seconds)
        await asyncio.sleep(5)
        assert [module.trips for module in modules] == [0] * count
