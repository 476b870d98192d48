"""The line-fault table: the same faults for every driver, over Modbus on a pty."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

import ex9000_async as ex

from .drivers import Driver, Opener
from .lines import Remote, counter_value, simulated
from .load import polling

RIGHT = "right"
_HANG = 20


async def _attempt(call: Awaitable[Any]) -> Any:
    try:
        return await call
    except Exception as error:
        return error


async def _read(driver: Driver, address: int = 1, channel: int = 1) -> str:
    value = await _attempt(driver.read_counters(address, channel, 1))
    if isinstance(value, Exception):
        return "error"
    return RIGHT if list(value) == [counter_value(address, channel)] else "**wrong value**"


def _worst(verdicts: list[str]) -> str:
    return max(verdicts, key=lambda verdict: (verdict.startswith("*"), verdict != RIGHT))


async def _reads(driver: Driver, remote: Remote) -> str:
    """Four reads, which must be right with no retry."""
    verdict = _worst([await _read(driver, channel=channel) for channel in range(4)])
    return "right, with retries" if verdict == RIGHT and remote("stats").frames > 4 else verdict


async def late_reply(driver: Driver, remote: Remote) -> str:
    # The fault lasts, or a driver's retry would fetch the first value in time and hide it.
    remote("inject", "late", times=None, delay=0.15)
    await _read(driver, channel=0)
    remote("clear_faults")
    remote("inject", "late", delay=0.07)
    verdict = await _read(driver, channel=1)
    await asyncio.sleep(0.3)
    return verdict


async def cancelled_read(driver: Driver, remote: Remote) -> str:
    verdicts = []
    for address in (1, 2):
        await _read(driver)
        await asyncio.sleep(0.05)
        abandoned = asyncio.ensure_future(_attempt(driver.read_counters(1, 0, 1)))
        await asyncio.sleep(0.012)
        abandoned.cancel()
        verdicts.append(await _read(driver, address))
    return "**collision**" if remote("stats").collisions else _worst(verdicts)


async def write_to_dead(driver: Driver, remote: Remote) -> str:
    result = await _attempt(driver.write(9, 0, True, ex.Priority.HIGH))
    return RIGHT if isinstance(result, Exception) else "**false confirmation**"


async def always(fault: str, driver: Driver, remote: Remote) -> str:
    remote("inject", fault, times=None)
    return await _reads(driver, remote)


async def once(fault: str, driver: Driver, remote: Remote) -> str:
    remote("inject", fault)
    return await _read(driver)


async def urgent_off(driver: Driver, remote: Remote) -> str:
    writes = [driver.write(1, n % 4, True, ex.Priority.LOW) for n in range(8)]
    writes += [driver.write(1, n, False, ex.Priority.URGENT) for n in range(4)]
    await asyncio.gather(*writes)
    return "**relay left on**" if remote("outputs", at=1) else RIGHT


async def dead_module(driver: Driver, remote: Remote) -> str:
    remote("disconnect", at=8)
    async with polling(partial(driver.read_inputs, address) for address in range(1, 9)) as load:
        await asyncio.sleep(4)
        slowed = await load.rate(3)
        remote("reconnect", at=8)
        await asyncio.sleep(5.5)
        share = slowed / await load.rate(2)
    return await _read(driver, 8) if share > 0.85 else f"others slow to {share:.0%}"


async def replugged(driver: Driver, remote: Remote) -> str:
    await _read(driver)
    remote("unplug")
    await asyncio.sleep(0.1)
    write = asyncio.ensure_future(_attempt(driver.write(1, 0, True, ex.Priority.HIGH)))
    await asyncio.sleep(0.5)
    prompt = write.done()
    remote("plug_in")
    await asyncio.sleep(3)
    await write
    verdict = await _read(driver)
    if remote("outputs", at=1):
        return "old write sent"
    return "no reconnection" if verdict == "error" else verdict if prompt else "slow to fail"


async def slow_line(driver: Driver, remote: Remote) -> str:
    values = await _attempt(driver.read_counters(9, 0, 16))
    return "false timeout" if isinstance(values, Exception) else RIGHT


class Fault(NamedTuple):
    title: str
    check: Callable[[Driver, Remote], Awaitable[str]]
    echo: bool = False
    baudrate: int = 9600


FAULTS = [
    Fault("Replies come after 0.15 s; the next read is of another counter", late_reply),
    Fault("A read is cancelled in flight", cancelled_read),
    Fault("The adapter echoes", _reads, echo=True),
    Fault("It echoes, and the first call writes to a dead module", write_to_dead, echo=True),
    Fault("0x00 before each reply", partial(always, "noise_before")),
    Fault("0xFF after each reply", partial(always, "noise_after")),
    Fault("Replies in pieces 16 ms apart", partial(always, "fragmented")),
    Fault("One reply is lost", partial(once, "lost_reply")),
    Fault("One reply is cut short", partial(once, "truncated")),
    Fault("One reply fails its check", partial(once, "corrupted")),
    Fault("Eight low writes on, then urgent writes off", urgent_off),
    Fault("One of eight modules is dead for a while", dead_module),
    Fault("The adapter is unplugged and plugged in again", replugged),
    Fault("1200 baud, 16 counters in one reply", slow_line, baudrate=1200),
]


async def run(fault: Fault, opener: Opener) -> str:
    with simulated(baudrate=fault.baudrate, echo=fault.echo) as remote:
        if fault.check is slow_line:
            remote("add", 9, "EX9051")
        verdict = "**hang**"
        # Closing a port that was unplugged can fail, after the verdict is in.
        with contextlib.suppress(TimeoutError, OSError):
            async with asyncio.timeout(_HANG), opener(remote.port, fault.baudrate, 0.1) as driver:
                verdict = await fault.check(driver, remote)
        return verdict


async def held_port(opener: Opener) -> str:
    """A second program must not be able to open a port that the first holds."""
    with simulated(baudrate=9600) as remote:
        async with opener(remote.port, 9600, 0.1), contextlib.AsyncExitStack() as stack:
            second = await _attempt(stack.enter_async_context(opener(remote.port, 9600, 0.1)))
            failed = isinstance(second, Exception) or await _read(second) == "error"
            return RIGHT if failed else "opens it twice"
