"""The time from an input's edge to the relay that copies it, beside each kind of neighbour.

The plant and its stopwatch run in one process, and the control loop in another, on a pty.
"""

import asyncio
import concurrent.futures
import contextlib
import enum
import logging
import multiprocessing
import random
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple

import ex9000_async as ex
from ex9000_async import sim

from .drivers import DRIVERS, OURS
from .lines import punctual_loop

_BUTTON, _RELAY, _METER, _MORTAL = 1, 2, 3, 4
_MODELS = {_BUTTON: "EX9060", _RELAY: "EX9065", _METER: "EX9051", _MORTAL: "EX9041"}
_BAUDRATE, _TIMEOUT = 9600, 0.2
_BUTTON_INTERVAL, _METER_INTERVAL, _MORTAL_INTERVAL = 0.05, 1.0, 0.25
_DYING, _LONG_DEAD, _GIVE_UP = 2.0, 20.0, 60.0


class Neighbour(enum.Enum):
    """What else is on the line."""

    NONE = "nothing"
    COUNTERS = "16 counters, read each second"
    DYING = "a module as it dies"
    DEAD = "a module that has been dead for 20 s"


class Contender(NamedTuple):
    """A driver, and the protocol that it speaks."""

    driver: str
    protocol: str


CONTENDERS = {
    f"{OURS}, Modbus": Contender(OURS, "modbus"),
    f"{OURS}, DCON": Contender(OURS, "dcon"),
    "pymodbus": Contender("pymodbus", "modbus"),
    "tmodbus": Contender("tmodbus", "modbus"),
}


async def _our_loop(port: str, protocol: str, neighbour: Neighbour) -> None:
    async def drain(items: Any) -> None:
        async for _ in items:
            pass

    async with ex.open_bus(port, protocol=protocol) as bus, asyncio.TaskGroup() as group:
        button, relay, meter, mortal = (bus.device(*module) for module in _MODELS.items())
        if neighbour is Neighbour.COUNTERS:
            group.create_task(drain(meter.watch_pulses(_METER_INTERVAL)))
        elif neighbour is not Neighbour.NONE:
            group.create_task(drain(mortal.watch_inputs(_MORTAL_INTERVAL)))
        relay = relay.with_options(priority=ex.Priority.URGENT)
        async for change in button.watch_inputs(_BUTTON_INTERVAL):
            if change.inputs is not None:
                await relay.set_output(0, change.inputs[0])


async def _every(interval: float, step: Callable[[], Awaitable[Any]]) -> None:
    """A step that fails is tried again at the next interval."""
    while True:
        began = time.monotonic()
        with contextlib.suppress(Exception):
            await step()
        await asyncio.sleep(began + interval - time.monotonic())


async def _ordinary_loop(port: str, name: str, neighbour: Neighbour) -> None:
    """One client, and one task for each module that is polled."""
    shown = None

    async def copy() -> None:
        nonlocal shown
        answer = await driver.read_inputs(_BUTTON)
        if (level := getattr(answer, "bits", answer)[0]) != shown:
            await driver.write(_RELAY, 0, level, ex.Priority.URGENT)
            shown = level

    async with DRIVERS[name](port, _BAUDRATE, _TIMEOUT) as driver, asyncio.TaskGroup() as group:
        if neighbour is Neighbour.COUNTERS:
            group.create_task(_every(_METER_INTERVAL, partial(driver.read_counters, _METER, 0, 16)))
        elif neighbour is not Neighbour.NONE:
            group.create_task(_every(_MORTAL_INTERVAL, partial(driver.read_inputs, _MORTAL)))
        await _every(_BUTTON_INTERVAL, copy)


def _control(port: str, contender: Contender, neighbour: Neighbour) -> None:
    logging.disable()
    if contender.driver == OURS:
        asyncio.run(_our_loop(port, contender.protocol, neighbour))
    else:
        asyncio.run(_ordinary_loop(port, contender.driver, neighbour))


class _Stopwatch:
    """Flips the input at random moments, and times the relay by the module's own history."""

    def __init__(self, line: sim.Line) -> None:
        self._line, self._rng = line, random.Random(1)

    async def edge(self) -> float:
        button, relay = self._line[_BUTTON], self._line[_RELAY]
        await asyncio.sleep(self._rng.uniform(0.02, 0.02 + _BUTTON_INTERVAL))
        level, began = not button.inputs[0], time.monotonic()
        button.set_input(0, level)
        async with asyncio.timeout(_GIVE_UP):
            while relay.outputs[0] != level:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
        return relay.history[-1].time - began

    async def edges(self, seconds: float) -> list[float]:
        end, delays = time.monotonic() + seconds, []
        while time.monotonic() < end:
            delays.append(await self.edge())
        return delays

    async def deaths(self, seconds: float) -> list[float]:
        """Pull the neighbour's cable again and again, and time the edges just after."""
        end, delays, mortal = time.monotonic() + seconds, [], self._line[_MORTAL]
        while time.monotonic() < end:
            async with asyncio.timeout(_GIVE_UP):
                await self._polled_again()
            await self.edges(self._rng.uniform(0, _MORTAL_INTERVAL))
            mortal.disconnect()
            delays += await self.edges(_DYING)
            mortal.reconnect()
        return delays

    async def _polled_again(self) -> None:
        names = (bytes([_MORTAL]), b"@%02X" % _MORTAL)
        while True:
            since = time.monotonic()
            await asyncio.sleep(4 * _MORTAL_INTERVAL)
            sent = [f for f in self._line.frames if f.sender == "host" and f.time > since]
            if sum(frame.data.startswith(names) for frame in sent) >= 3:
                return


async def _measure(contender: Contender, neighbour: Neighbour, seconds: float) -> list[float]:
    line = sim.Line(baudrate=_BAUDRATE)
    for address, model in _MODELS.items():
        line.add(address, model, protocol=contender.protocol)
    stopwatch, context = _Stopwatch(line), multiprocessing.get_context("spawn")
    async with sim.serve_pty(line) as port:
        controller = context.Process(target=_control, args=(port, contender, neighbour))
        controller.start()
        try:
            # The first edge waits for the program to start, and the rest for the others' programs.
            await stopwatch.edge()
            await stopwatch.edges(2)
            if neighbour is Neighbour.DYING:
                return await stopwatch.deaths(seconds)
            if neighbour is Neighbour.DEAD:
                line[_MORTAL].disconnect()
                await stopwatch.edges(_LONG_DEAD)
            return await stopwatch.edges(seconds)
        finally:
            controller.terminate()
            controller.join()


def _run(neighbour: Neighbour, seconds: float, contender: Contender) -> list[float]:
    with asyncio.Runner(loop_factory=punctual_loop) as runner:
        return runner.run(_measure(contender, neighbour, seconds))


def delays(neighbour: Neighbour, seconds: float) -> dict[str, list[float]]:
    """Each contender's seconds from edge to relay. They run together, each on a line of its own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(len(CONTENDERS), context) as pool:
        results = pool.map(partial(_run, neighbour, seconds), CONTENDERS.values())
        return dict(zip(CONTENDERS, results, strict=True))
