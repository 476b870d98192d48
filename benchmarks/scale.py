"""How this driver scales: a long queue, many modules, many lines, and a long run."""

import asyncio
import concurrent.futures
import contextlib
import multiprocessing
import re
import time
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import ex9000_async as ex

from .lines import MODEL, simulated
from .load import limit, polling

T = TypeVar("T")

# DCON has no gap, so on a line without wire time the host's own work is all that is measured.
_INSTANT: dict[str, Any] = {"protocol": "dcon", "wire_time": False}


def megabytes(field: str) -> float:
    [kilobytes] = re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024 / 1e6


def _run(measure: Callable[[], Coroutine[Any, Any, T]]) -> T:
    return asyncio.run(measure())


def in_a_fresh_process(measure: Callable[[], Coroutine[Any, Any, T]]) -> T:
    """So that the memory is the driver's, and not the peers' or the chart's."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_run, measure).result()


async def cost_per_request(waiting: int, modules: int) -> float:
    """Processor seconds for a write, which is never shared, while `waiting` are kept queued."""
    with simulated(modules, **_INSTANT) as remote:
        async with ex.open_bus(remote.port, protocol="dcon") as bus:
            devices = [bus.device(address, MODEL) for address in range(1, modules + 1)]
            turn = iter(range(10**9))
            async with polling(
                [lambda: devices[next(turn) % modules].set_outputs(5)] * waiting
            ) as load:
                cpu, before = time.process_time(), load.answers
                await asyncio.sleep(4)
                return (time.process_time() - cpu) / (load.answers - before)


async def many_lines(count: int = 32) -> tuple[float, int, float]:
    """The slowest line's share of the limit, the trips, and the peak megabytes.

    Each line has eight modules, armed at 10 s. Feeds and supervision count against the share.
    """
    with simulated(count=count, tcp=True, baudrate=9600) as remote:
        async with contextlib.AsyncExitStack() as stack:
            buses = [await stack.enter_async_context(ex.open_bus(port)) for port in remote.ports]
            lines = [[bus.device(address, MODEL) for address in range(1, 9)] for bus in buses]
            await asyncio.gather(*(device.arm_watchdog(10) for line in lines for device in line))
            loads = await asyncio.gather(
                *(stack.enter_async_context(polling(d.read_inputs for d in line)) for line in lines)
            )
            rates = await asyncio.gather(*(load.rate(30) for load in loads))
            trips = sum(remote("trips", line=n, at=a) for n in range(count) for a in range(1, 9))
    return min(rates) / limit(9600), trips, megabytes("VmHWM")


async def memory_over(transactions: int = 1_000_000) -> tuple[float, float]:
    """Resident megabytes after a tenth of the transactions, and after all."""
    sizes = []
    with simulated(**_INSTANT) as remote:
        async with ex.open_bus(remote.port, protocol="dcon") as bus:
            devices = [bus.device(address, MODEL) for address in range(1, 9)]
            calls = [call for d in devices for call in (d.read_inputs, partial(d.set_outputs, 5))]
            async with polling(calls):
                for goal in (transactions // 10, transactions):
                    while bus.stats.transactions < goal:  # noqa: ASYNC110
                        await asyncio.sleep(0.1)
                    sizes.append(megabytes("VmRSS"))
    return sizes[0], sizes[1]
