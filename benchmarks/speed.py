"""Rate, processor time and latency on one line. Each function measures one driver once."""

import asyncio
import random
import statistics
import time
from functools import partial
from typing import NamedTuple

import serial

import ex9000_async as ex

from .drivers import Opener
from .lines import simulated
from .load import limit, polling

_TIMEOUT = 0.2


class Polling(NamedTuple):
    rate: float
    share: float
    cpu: float
    early: float


async def poll_modules(
    opener: Opener, baudrate: int, seconds: float, protocol: str = "modbus", modules: int = 8
) -> Polling:
    options = {"protocol": protocol} if protocol == "dcon" else {}
    with simulated(modules, protocol=protocol, baudrate=baudrate) as remote:
        async with (
            opener(remote.port, baudrate, _TIMEOUT, **options) as driver,
            polling(partial(driver.read_inputs, a) for a in range(1, modules + 1)) as load,
        ):
            cpu, before = time.process_time(), load.answers
            rate = await load.rate(seconds)
            cpu = (time.process_time() - cpu) / (load.answers - before)
        stats = remote("stats")
    return Polling(rate, rate / limit(baudrate, protocol), cpu, stats.early_frames / stats.frames)


def bare_dcon_share(baudrate: int, seconds: float) -> float:
    """What the pty allows: blocking writes and reads, with no driver and no event loop."""
    with (
        simulated(protocol="dcon", baudrate=baudrate) as remote,
        serial.Serial(remote.port, baudrate) as port,
    ):
        began, answers = time.monotonic(), 0
        while (elapsed := time.monotonic() - began) < seconds:
            port.write(b"@01\r")
            answers += port.read(6) == b">0000\r"
    return answers / elapsed / limit(baudrate, "dcon")


async def idle_cpu(opener: Opener) -> float:
    """Processor seconds a second on an open, idle bus."""
    with simulated(baudrate=9600) as remote:
        async with opener(remote.port, 9600, _TIMEOUT) as driver:
            await driver.read_inputs(1)
            await asyncio.sleep(0.5)
            cpu = time.process_time()
            await asyncio.sleep(5)
            return (time.process_time() - cpu) / 5


async def urgent_latency(opener: Opener) -> list[float]:
    """Seconds from each call to its first byte on the wire, behind 32 different reads."""
    rng, calls = random.Random(1), []
    with simulated(baudrate=9600) as remote:
        async with opener(remote.port, 9600, _TIMEOUT) as driver:
            reads = (partial(driver.read_counters, a, n, 1) for a in range(1, 9) for n in range(4))
            async with polling(reads):
                for number in range(41):
                    await asyncio.sleep(rng.uniform(0.05, 0.1))
                    calls.append(time.monotonic())
                    await driver.write(1, 0, bool(number % 2), ex.Priority.URGENT)
        # Both processes read the system's one monotonic clock.
        writes = [f.time for f in remote("frames") if f.sender == "host" and f.data[1:2] == b"\x05"]
    return [next(sent for sent in writes if sent > call) - call for call in calls]


async def with_a_dead_module(opener: Opener) -> float:
    """The live modules' share of the limit, once probing has backed off."""
    with simulated(7, baudrate=9600) as remote:
        async with (
            opener(remote.port, 9600, 0.1) as driver,
            polling(partial(driver.read_inputs, address) for address in range(1, 9)) as load,
        ):
            await asyncio.sleep(10)
            return await load.rate(10) / limit(9600)


async def answers_per_transaction(opener: Opener) -> float:
    with simulated(1, baudrate=9600) as remote:
        async with (
            opener(remote.port, 9600, _TIMEOUT) as driver,
            polling([partial(driver.read_inputs, 1)] * 32) as load,
        ):
            await asyncio.sleep(3)
        return load.answers / remote("stats").frames


def median_run(runs: list[Polling]) -> Polling:
    """The median of each figure, but the worst count of early frames."""
    rate, share, cpu, _ = map(statistics.median, zip(*runs, strict=True))
    return Polling(rate, share, cpu, max(run.early for run in runs))
