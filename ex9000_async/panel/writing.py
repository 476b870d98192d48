"""Sends the offs that were decided in one turn of the loop, in as few writes as their order allows.

A dead module then costs the line one try and not one for each of its outputs.
"""

import contextlib
import copy
import functools
from typing import TYPE_CHECKING, TypeVar

from ..errors import Ex9000Error, RejectedError, WatchdogTrippedError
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
    """Have an off sent urgently. Its outcome goes to `Relay.off_ended`."""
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
    for (module, _), relays in batches.items():
        core.tasks.start(f"{module.name} off", functools.partial(_write_off, module, relays))


async def _send(module: "Module", relays: list["Relay"]) -> None:
    """Scattered channels take a frame each, so write the whole module where that is the same."""
    others = (relay for relay in module.relays if relay not in relays)
    if (
        len(relays) > 1
        and module.contact is Contact.UP
        and module.unnamed_are_off
        and all(relay.known_off and not relay.coming_on for relay in others)
    ):
        # A module with fewer outputs than the file's model refuses this, but must go off too.
        with contextlib.suppress(RejectedError):
            await module.urgent.set_outputs(0)
            return
    await module.urgent.set_outputs({relay.channel: False for relay in relays})


async def _write_off(module: "Module", relays: list["Relay"]) -> None:
    error, unconfirmed = None, 0
    try:
        await _send(module, relays)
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
