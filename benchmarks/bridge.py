"""What the MQTT bridge adds to a panel's delays, and a site that goes through a broker restart."""

import asyncio
import contextlib
import random
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import ex9000_async as ex
from ex9000_async import mqtt, sim

from . import report

# Debian keeps the broker where only root's PATH looks.
_MOSQUITTO = shutil.which("mosquitto") or "/usr/sbin/mosquitto"
_HOST = "127.0.0.1"
_SAMPLES, _BRIDGES, _MODULES = 400, 10, 32


class _Broker:
    """Mosquitto with its defaults, by which it stores nothing on disk."""

    def __init__(self, folder: str) -> None:
        with socket.create_server((_HOST, 0)) as probe:
            self.port = probe.getsockname()[1]
        self._config = Path(folder, "mosquitto.conf")
        self._config.write_text(f"listener {self.port} {_HOST}\nallow_anonymous true\n")

    async def start(self) -> None:
        self._process = await asyncio.create_subprocess_exec(
            _MOSQUITTO, "-c", self._config, stderr=subprocess.DEVNULL
        )
        async with asyncio.timeout(10):
            while True:
                with contextlib.suppress(OSError), socket.create_connection((_HOST, self.port)):
                    return
                await asyncio.sleep(0.01)

    async def kill(self) -> None:
        self._process.kill()
        await self._process.wait()

    @contextlib.asynccontextmanager
    async def client(self, topic: str, heard: Callable[[Any], None]) -> AsyncIterator[Client]:
        """Another program, on a thread of its own."""
        client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: heard(message)
        client.connect(_HOST, self.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe(topic)
        client.loop_start()
        try:
            await asyncio.sleep(1)
            yield client
        finally:
            client.disconnect()
            client.loop_stop()


def _settings(name: str, modules: int, interval: float) -> dict[str, Any]:
    def points(side: str) -> dict[str, Any]:
        return {
            f"{side}{m}_{c}": {"module": f"m{m}", "channel": c}
            for m in range(modules)
            for c in range(4)
        }

    module = {"model": "EX9060", "interval": interval}
    return {
        "name": name,
        "lines": {"main": {"port": "simulated", "baudrate": 115200}},
        "modules": {f"m{m}": module | {"address": m + 1} for m in range(modules)},
        "inputs": points("in"),
        "outputs": points("out"),
    }


@contextlib.asynccontextmanager
async def _bridged(
    broker: _Broker, settings: dict[str, Any]
) -> AsyncIterator[tuple[sim.Plant, ex.Panel, mqtt.Bridge]]:
    plant = sim.Plant(settings)
    async with (
        ex.open_panel(settings, ports=plant.ports) as panel,
        mqtt.open_bridge(panel, f"mqtt://{_HOST}:{broker.port}") as bridge,
    ):
        await panel.ready()
        await bridge.ready()
        yield plant, panel, bridge


def _row(title: str, alone: list[float], bridged: list[float]) -> list[str]:
    def cell(delays: list[float]) -> str:
        percentiles = statistics.quantiles(delays, n=100)
        return f"{percentiles[49] * 1e3:.1f} / {percentiles[98] * 1e3:.1f}"

    added = statistics.median(bridged) - statistics.median(alone)
    return [title, cell(alone), cell(bridged), f"{added * 1e3:.1f} ms"]


async def _delays(broker: _Broker) -> str:
    loop, rng = asyncio.get_running_loop(), random.Random(1)
    arrivals: asyncio.Queue[float] = asyncio.Queue()
    called, published, seen, heard = [], [], [], []

    def hear(message: Any) -> None:
        if not message.retain:
            loop.call_soon_threadsafe(arrivals.put_nowait, loop.time())

    async with (
        _bridged(broker, _settings("one", 1, 0.05)) as (plant, panel, _),
        broker.client("ex9000/one/in0_0/state", hear) as client,
    ):
        for number in range(_SAMPLES):
            on = number % 2 == 0
            await asyncio.sleep(rng.uniform(0.02, 0.07))
            began = loop.time()
            await panel.outputs["out0_0"].set(on)
            called.append(plant.history[-1].time - began)

            await asyncio.sleep(rng.uniform(0.02, 0.07))
            began = loop.time()
            client.publish("ex9000/one/out0_1/set", "ON" if on else "OFF")
            await plant.expect("out0_1", on, within=5)
            published.append(plant.history[-1].time - began)

            await asyncio.sleep(rng.uniform(0.02, 0.07))
            began = loop.time()
            plant.set_input("in0_0", on)
            await panel.inputs["in0_0"].wait_for(on)
            seen.append(loop.time() - began)
            heard.append(await asyncio.wait_for(arrivals.get(), 5) - began)
    rows = [
        _row("From a command to the relay", called, published),
        _row("From an edge to its state", seen, heard),
    ]
    head = ["Median / 99th percentile, in ms", "panel alone", "over MQTT", "added at the median"]
    return report.table(head, rows)


async def _restart(broker: _Broker) -> str:
    rng = random.Random(1)
    async with contextlib.AsyncExitStack() as stack:
        site = [
            await stack.enter_async_context(_bridged(broker, _settings(f"p{n}", _MODULES, 1.0)))
            for n in range(_BRIDGES)
        ]

        async def churn(seconds: float) -> int:
            count, end = 0, time.monotonic() + seconds
            while time.monotonic() < end:
                plant, panel, _ = rng.choice(site)
                name = rng.choice(list(panel.inputs))
                plant.set_input(name, not plant.inputs[name])
                output = rng.choice(list(panel.outputs.values()))
                await output.set(not output.value)
                count += 2
            return count

        await churn(3)
        await broker.kill()
        missed = await churn(5)
        await broker.start()
        began, held = time.monotonic(), {}

        def hold(message: Any) -> None:
            held[message.topic] = message.payload

        async with asyncio.timeout(60), broker.client("ex9000/+/status", hold):
            while list(held.values()).count(b"online") < _BRIDGES:
                await churn(0.02)
            back = time.monotonic() - began
        await asyncio.sleep(2)
        async with broker.client("ex9000/+/+/state", hold):
            true = {
                f"ex9000/p{n}/{name}/state": b"ON" if value else b"OFF"
                for n, (plant, _, _) in enumerate(site)
                for name, value in (plant.inputs | plant.outputs).items()
            }
            wrong = sum(held.get(topic) != value for topic, value in true.items())
    rows = [
        ["Changes while the broker was down", f"{missed:,}"],
        ["From its start until every bridge has published everything", f"{back:.1f} s"],
        ["Retained states that are then wrong or missing", f"{wrong} of {len(true):,}"],
    ]
    return report.table([f"{_BRIDGES} bridges of {_MODULES} modules", ""], rows)


async def measure() -> str:
    """Both tables."""
    with tempfile.TemporaryDirectory() as folder:
        broker = _Broker(folder)
        await broker.start()
        try:
            return f"{await _delays(broker)}\n\n{await _restart(broker)}"
        finally:
            await broker.kill()
