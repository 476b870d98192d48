"""Sends the offs that were decided in one turn of the loop, in as few writes as their order allows.

A dead module then costs the line one try and not one for each of its outputs.
"""

import contextlib
import copy
import functools
from collections import Counter
from typing import TYPE_CHECKING, TypeVar

from ..errors import BadReplyError, Ex9000Error, NoReplyError, RejectedError, WatchdogTrippedError
from .core import Core, Stage
from .states import Contact

if TYPE_CHECKING:
    from .module import Module
    from .relay import Relay

E = TypeVar("E", bound=Ex9000Error)


def retold(error: E, *, may_have_applied: bool) -> E:
    """A copy of an error, as one exception raised in several tasks would mix their tracebacks."""
    twin = copy.copy(error)
    twin.may_have_applied, twin.__cause__ = may_have_applied, error.__cause__
    return twin


def queue_off(relay: "Relay") -> None:
    """Have an off sent. Its outcome goes to `Relay.off_ended`."""
    core = relay.core
    if not core.offs:
        core.loop.call_soon(_send_queued, core)
    core.offs.append(relay)
    relay.module.write_began(relay.bit)


def _send_queued(core: Core) -> None:
    if core.stage is Stage.CLOSED:
        return
    # Modules that answer go first, and an output before those that it requires.
    core.offs.sort(key=lambda relay: (relay.module.contact is Contact.LOST, -relay.depth))
    batches: dict[tuple[Module, int], list[Relay]] = {}
    for relay in core.offs:
        batches.setdefault((relay.module, relay.depth), []).append(relay)
    core.offs.clear()
    modules_on = Counter(module.line for module in {module for module, _ in batches})
    for (module, _), relays in batches.items():
        write = functools.partial(_write_off, module, relays, modules_on[module.line] > 1)
        core.tasks.start(f"{module.name} off", write)


def _is_all_that_is_on(module: "Module", relays: list["Relay"]) -> bool:
    others = (relay for relay in module.relays if relay not in relays)
    return module.unnamed_are_off and all(each.known_off and not each.coming_on for each in others)


async def _send(module: "Module", relays: list["Relay"], others_wait: bool) -> None:
    """Write the offs, with one quick try first where that gets them through sooner."""
    # A program that keeps repeating an off must not hold up the polls that would see a stop.
    device = module.device if all(relay.known_off for relay in relays) else module.urgent
    channels = {relay.channel: False for relay in relays}
    # Scattered channels take a frame each, and a whole module takes one.
    whole = len(relays) > 1 and _is_all_that_is_on(module, relays)
    if module.contact is Contact.UP and (whole or others_wait):
        # If the module has just died, its retries go behind the other modules' offs. If it has
        # fewer outputs than the file's model, it refuses the whole.
        with contextlib.suppress(NoReplyError, BadReplyError, RejectedError):
            await device.with_options(retries=0).set_outputs(0 if whole else channels)
            return
        device = device.with_options(retries=max(0, module.line.settings.retries - 1))
    await device.set_outputs(channels)


async def _write_off(module: "Module", relays: list["Relay"], others_wait: bool) -> None:
    error, unconfirmed = None, 0
    try:
        await _send(module, relays, others_wait)
    except Ex9000Error as failure:
        error, unconfirmed = failure, ~0
    if isinstance(error, WatchdogTrippedError):
        # The write was ignored, but those that the trip has switched off are as asked.
        module.note_trip()
        with contextlib.suppress(Ex9000Error):
            unconfirmed = (await module.urgent.read_outputs()).mask
    for relay in relays:
        module.write_ended(relay.bit)
        relay.off_ended(error if unconfirmed & relay.bit else None)
    if error is not None:
        module.poll_for_owed_offs()
    module.core.reconcile()
