"""What a panel costs beside the bare bus, and how that grows with its size and with time."""

import asyncio
import contextlib
import gc
import random
import sys
import time
from collections.abc import AsyncIterator, Iterable
from functools import partial
from typing import Any, NamedTuple

import ex9000_async as ex
from ex9000_async import sim

from .lines import MODEL, simulated
from .scale import megabytes

_BAUDRATE, _INTERVAL = 115200, 1.0
_WARM_UP = 3.0
_DAY = 86_400


class Cost(NamedTuple):
    """Processor seconds and transactions, each for one second, and the megabytes taken."""

    cpu: float
    transactions: float
    memory: float


def _settings(lines: int, modules: int, **options: Any) -> dict[str, Any]:
    """A panel with every input and output named."""
    places = {
        f"m{line}_{address}": {"line": f"line{line}", "address": address}
        for line in range(lines)
        for address in range(1, modules + 1)
    }

    def points(kind: str) -> dict[str, Any]:
        return {f"{m}_{kind}{n}": {"module": m, "channel": n} for m in places for n in range(4)}

    return {
        "lines": {f"line{n}": {"port": "-", "baudrate": _BAUDRATE} for n in range(lines)},
        "modules": {
            name: {**place, "model": MODEL, "interval": _INTERVAL, **options}
            for name, place in places.items()
        },
        "inputs": points("in"),
        "outputs": points("out"),
    }


async def _drain(items: AsyncIterator[Any]) -> None:
    async for _ in items:
        pass


@contextlib.asynccontextmanager
async def _in_the_background(work: Iterable[Any]) -> AsyncIterator[None]:
    async with asyncio.TaskGroup() as group:
        tasks = list(map(group.create_task, work))
        yield
        for task in tasks:
            task.cancel()


@contextlib.asynccontextmanager
async def with_a_panel(ports: list[str], modules: int) -> AsyncIterator[None]:
    """A panel, and one reader of its changes."""
    settings = _settings(len(ports), modules)
    async with (
        ex.open_panel(settings, ports=dict(zip(settings["lines"], ports, strict=True))) as panel,
        _in_the_background([_drain(panel.changes())]),
    ):
        await panel.ready()
        yield


@contextlib.asynccontextmanager
async def with_bare_buses(
    ports: list[str], modules: int, *, spread: bool = False
) -> AsyncIterator[None]:
    """The same reads at the same interval, in one burst or `spread` over it as a panel's are."""

    async def poll(device: ex.Device) -> None:
        due = time.monotonic() + spread * _INTERVAL * device.address / modules
        while True:
            await device.read_io()
            due += _INTERVAL
            await asyncio.sleep(due - time.monotonic())

    async with contextlib.AsyncExitStack() as stack:
        buses = [await stack.enter_async_context(ex.open_bus(p, baudrate=_BAUDRATE)) for p in ports]
        devices = [bus.device(n, MODEL) for bus in buses for n in range(1, modules + 1)]
        async with _in_the_background(map(poll, devices)):
            yield


WAYS = (with_a_panel, partial(with_bare_buses, spread=True), with_bare_buses)


async def cost(polling: Any, lines: int, modules: int, seconds: float) -> Cost:
    """The steady cost of one of the `WAYS`. Run it in a fresh process."""

    def frames() -> int:
        return sum(remote("stats", line=number).frames for number in range(lines))

    with simulated(modules, count=lines, baudrate=_BAUDRATE) as remote:
        before = megabytes("VmRSS")
        async with polling(remote.ports, modules):
            await asyncio.sleep(_WARM_UP)
            sent, cpu = frames(), time.process_time()
            await asyncio.sleep(seconds)
            cpu, sent = time.process_time() - cpu, frames() - sent
            return Cost(cpu / seconds, sent / seconds, megabytes("VmRSS") - before)


async def _a_busy_day(seconds: float) -> tuple[int, int]:
    settings = _settings(1, 4, watchdog=10)
    for name, output in settings["outputs"].items():
        output |= {"requires": [name.replace("out", "in")], "max_on": 60}
    settings["interlocks"] = [{"outputs": list(settings["outputs"])[:2], "dead_time": 0.2}]
    plant, rng, sizes = sim.Plant(settings), random.Random(1), []

    async def stir(panel: ex.Panel) -> None:
        while True:
            plant.set_input(rng.choice(list(panel.inputs)), rng.random() < 0.7)
            output = rng.choice(list(panel.outputs.values()))
            with contextlib.suppress(ex.InterlockError):
                await output.set(True, seconds=rng.choice([None, 5, _DAY]))
            await asyncio.sleep(0.5)

    async with (
        ex.open_panel(settings, ports=plant.ports) as panel,
        _in_the_background([stir(panel), _drain(panel.changes()), _drain(panel.events())]),
    ):
        for share in (0.25, 0.75):
            await asyncio.sleep(share * seconds)
            # The simulator's logs are bounded, but would still be filling.
            plant._history.clear()
            for module in plant.modules.values():
                module._state.history.clear()
            gc.collect()
            sizes.append(sys.getallocatedblocks())
    return sizes[0], sizes[1]


def blocks_over_a_day(seconds: float = _DAY) -> tuple[int, int]:
    """Python's memory blocks after a quarter of a simulated day, and at its end."""
    import looptime

    with asyncio.Runner(loop_factory=lambda: looptime.new_event_loop(noop_cycles=0)) as runner:
        return runner.run(_a_busy_day(seconds))
