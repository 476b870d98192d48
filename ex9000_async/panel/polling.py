"""The polls of one module. Each has at most one request in the bus's queue at a time."""

import asyncio
import contextlib
import math

from ..errors import Ex9000Error
from .line import Freshness
from .module import Module
from .states import Contact


async def _read(module: Module, calls: set[str], *, preferred: bool) -> None:
    device = module.preferred if preferred else module.device
    module.poll_began()
    if "read_io" in calls:
        state = await device.read_io()
        module.note_inputs(state.inputs.mask)
        module.note_outputs(state.outputs.mask)
    if "read_inputs" in calls:
        module.note_inputs((await device.read_inputs()).mask)
        module.core.reconcile()  # A stop does not wait for the next read.
    if "read_outputs" in calls:
        module.note_outputs((await device.read_outputs()).mask)


async def poll_io(module: Module, calls: set[str], offset: float, guarding: bool) -> None:
    """Read a module's inputs and outputs for ever.

    Args:
        module: The module.
        calls: The reads that its points need. With none, it is only read to make contact.
        offset: Where in its interval its polls fall, from 0 to 1, which spreads a line's load.
        guarding: Whether an output requires one of its points.
    """
    core, line, interval = module.core, module.line, module.settings.interval
    now = core.loop.time
    freshness = Freshness(interval, module.lose_contact, now())
    due = now() + interval * (1 - offset)
    with line.keeping_fresh(freshness) if calls else contextlib.nullcontext():
        while True:
            began = now()
            overloaded = began < line.overloaded_until
            in_contact = module.contact is Contact.UP
            # Two reads would each wait a round of an overloaded line. And when contact is made,
            # the points of both sides must become known together.
            together = not calls or (len(calls) == 2 and (overloaded or not in_contact))
            preferred = guarding and not overloaded
            try:
                await _read(module, {"read_io"} if together else calls, preferred=preferred)
            except Ex9000Error as error:
                module.lose_contact(error.reason)
            else:
                freshness.confirmed = ended = now()
                if in_contact and ended - began > interval:
                    line.overloaded_until = ended + 2 * (ended - began)
                if module.contact is not Contact.UP:
                    module.note_contact()
                core.reconcile()
            idle = not calls and module.contact is Contact.UP
            if await module.sleep_until(math.inf if idle else due):
                # Polls that were missed are skipped.
                due += interval * max(1, math.ceil((now() - due) / interval))


async def poll_counters(module: Module, channels: tuple[int, ...]) -> None:
    """Read a module's counters for ever, beside its other polls so that no stop waits for them."""
    interval, now = module.settings.interval, module.core.loop.time
    meters = [(meter, channels.index(meter.channel)) for meter in module.meters]

    def forget(reason: str) -> None:
        if meters[0][0].value is not None:
            for meter, _ in meters:
                meter.forget()
            module.update()

    freshness = Freshness(interval, forget, now())
    with module.line.keeping_fresh(freshness):
        while True:
            before, last = [meter.pulses for meter, _ in meters], None
            watch = module.device.watch_pulses(interval, channels=channels)
            try:
                async with contextlib.aclosing(watch):
                    async for pulses in watch:
                        if not pulses.reachable:
                            forget("the counters were not read")
                            continue
                        module.counters_time, freshness.confirmed = pulses.time, now()
                        known = meters[0][0].value is not None
                        if pulses.totals != last or not known:
                            last = pulses.totals
                            for (meter, place), earlier in zip(meters, before, strict=True):
                                meter.count(earlier + last[place])
                        if not known:
                            module.update()
            except Ex9000Error as error:
                forget(error.reason)
                await asyncio.sleep(interval)
