"""The plant of these tests, and a bridge on it."""

import contextlib
from pathlib import Path

import ex9000_async as ex
from ex9000_async import mqtt, sim
from tests.panel.station import at, interlock

PAGE = Path(__file__).parents[2] / "docs" / "mqtt.md"
SETTINGS = {
    "name": "station",
    "lines": {"main": {"port": "one"}, "yard": {"port": "two", "protocol": "dcon"}},
    "modules": {
        "pumps": {"line": "main", "address": 1, "model": "EX9060"},
        "gate": {"line": "yard", "address": 2, "model": "EX9060"},
    },
    "inputs": {"stop_ok": at("pumps", 0, invert=True), "low": at("pumps", 1)},
    "outputs": {
        "pump": at("pumps", 0, requires=["stop_ok"]),
        "up": at("pumps", 1),
        "down": at("pumps", 2),
        "lamp": at("gate", 0),
    },
    "counters": {"flow": at("pumps", 3, scale=0.5, unit="L")},
    "interlocks": [interlock("up", "down", dead_time=1.0)],
}


def changed(**sections):
    """The settings, with these entries added or replaced."""
    return SETTINGS | {name: SETTINGS[name] | entries for name, entries in sections.items()}


def guarded(watchdog=25.0):
    """The module `gate` has a watchdog, and the output `vent` whose safe value is on."""
    gate = SETTINGS["modules"]["gate"] | {"watchdog": watchdog}
    return changed(modules={"gate": gate}, outputs={"vent": at("gate", 1, safe=True)})


@contextlib.asynccontextmanager
async def station(settings=SETTINGS):
    plant = sim.Plant(settings)
    async with ex.open_panel(settings, ports=plant.ports) as panel:
        await panel.ready()
        yield plant, panel


@contextlib.asynccontextmanager
async def bridged(broker, settings=SETTINGS, **options):
    async with station(settings) as (plant, panel):  # noqa: SIM117
        async with mqtt.open_bridge(panel, broker.url, **options) as bridge:
            await bridge.ready()
            yield plant, panel, bridge


def moves(plant, name):
    return [change.value for change in plant.history if change.name == name]
