"""`ex9000 demo`: the real driver on the simulator."""

import asyncio

import ex9000_async as ex
from ex9000_async import sim

from . import stopping
from .output import say, value_text

_WATCHDOG = 0.6


def _show(label: str, value: object) -> None:
    say(f"   {label:<34}{value_text(value)}")


async def _run() -> None:
    line = sim.Line(baudrate=9600)
    relay_box = line.add(1, "EX9060")
    input_box = line.add(2, "EX9051", protocol="dcon")
    say("A simulated line at 9600 baud: an EX9060 in Modbus and an EX9051 in DCON.")

    async with ex.open_bus(line) as bus:
        relays = await bus.identify(1)
        meter = await bus.identify(2, protocol="dcon")

        say("1. Switch relays")
        await relays.set_safe_outputs(0b1000, move_outputs=True)
        _show("safe value", await relays.read_safe_outputs())
        await relays.set_outputs({0: True, 2: True})
        _show("outputs, with 0 and 2 switched on", await relays.read_outputs())

        say("2. Read inputs and counters")
        input_box.set_input(3, True)
        input_box.pulse_input(5, count=42)
        _show("inputs, with 3 raised", await meter.read_inputs())
        _show("counter 5, after 42 pulses", await meter.read_counter(5))

        say(f"3. Arm the watchdog at {_WATCHDOG} s, and wait for twice that")
        await relays.arm_watchdog(_WATCHDOG)
        await asyncio.sleep(2 * _WATCHDOG)
        _show("feeds sent in the background", bus.stats.feeds)
        _show("tripped", (await relays.read_watchdog()).tripped)
        _show("outputs", await relays.read_outputs())

    say("4. Stop feeding, as when the program dies")
    await asyncio.sleep(1.2 * _WATCHDOG)
    _show("tripped", relay_box.watchdog.tripped)
    _show("outputs, now at their safe value", relay_box.outputs)


def demo() -> None:
    """Show the driver at work on the simulator, with no hardware."""
    stopping.run(_run())
