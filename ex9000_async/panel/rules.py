"""What the rules say about one output at one moment. Nothing here changes anything."""

import math
from typing import TYPE_CHECKING

from ..errors import (
    DeviceOfflineError,
    Ex9000Error,
    InterlockError,
    PortError,
    WatchdogTrippedError,
)
from .core import Stage
from .signals import Signal
from .states import Contact, Hold, Phase, Purpose, Setup

if TYPE_CHECKING:
    from .module import Module
    from .relay import Relay


class TrippedInterlockError(InterlockError, WatchdogTrippedError):
    """The refusal after a trip: a rule of the panel, and what the bus raises for a trip."""


def tripped_error(module: "Module") -> Ex9000Error:
    """The error for an "on" after a trip."""
    return TrippedInterlockError(
        f"the watchdog of module {module.name} has tripped",
        advice="When it is safe to go on, call reset()",
    )


def _holds(need: Signal) -> bool:
    return need.value is True and not need.going_off


def _unread(need: Signal) -> bool:
    """Whether its first poll is still under way. Opening must not take that for a drop."""
    return need.value is None and need.module.contact is Contact.UNTRIED and not need.going_off


def _unmet(need: Signal) -> str:
    state = {None: "not known", False: "off", True: "being switched off"}[need.value]
    return f"it requires {need.name}, which is {state}"


def _out_of_sight(relay: "Relay", partner: "Relay") -> bool:
    # A partner on the same module is read in the same frame, so it is never the only unknown.
    return partner.module is not relay.module and partner.module.contact is Contact.LOST


def _interlocked(partner: "Relay", state: str) -> str:
    return f"it is in an interlock with {partner.name}, {state}"


def max_on_ends(relay: "Relay") -> float:
    """When `max_on` runs out."""
    since, limit = relay.on_since, relay.settings.max_on
    return math.inf if since is None or limit is None else since + limit


def timer_ends(relay: "Relay") -> float:
    """When `seconds` runs out. A later call that is still under way may yet replace it."""
    return math.inf if relay.request and relay.request.callers else relay.until


def broken_rule(relay: "Relay", now: float) -> str | None:
    """The rule by which an output that may be on must go off."""
    for need in relay.requires:
        if not (_holds(need) or _unread(need)):
            return _unmet(need)
    for partner in relay.partners:
        if partner.value is True:
            return _interlocked(partner, "which is on")
        if _out_of_sight(relay, partner):
            return _interlocked(partner, "whose state is not known")
    if now >= max_on_ends(relay):
        return f"it has been on for its max_on of {relay.settings.max_on:g} s"
    return None


def off_must_wait(relay: "Relay") -> bool:
    """Whether outputs that require this one go off first. A stop waits for nothing."""
    for need in relay.requires:
        if need.value is not True or need.off_under_way:
            return False
    if any(partner.value is True for partner in relay.partners):
        return False
    return any(
        each.may_be_on and each.phase is not Phase.OFF_OWED and each.module.contact is Contact.UP
        for each in relay.dependents
    )


def refusal(relay: "Relay", purpose: Purpose, now: float) -> Ex9000Error | None:
    """Why an output cannot go on, not even after a wait."""
    module = relay.module
    if module.core.stage is Stage.CLOSED:
        return module.core.closed_error()
    if purpose is not Purpose.SAFE_VALUE and (error := _module_refusal(module)):
        return error
    if module.contact is Contact.LOST:
        kind = DeviceOfflineError if module.line.bus.connected else PortError
        return kind(
            f"module {module.name} is out of contact ({module.lost_because}), so nothing was sent",
            advice="Check its port, power, wiring and model; the panel takes it up when it answers",
        )
    if relay.phase is Phase.OFF_OWED:
        return InterlockError("it must first go off, and that has not been confirmed")
    for need in relay.requires:
        if not (_holds(need) or _unread(need) or need.coming_on):
            return InterlockError(_unmet(need))
    for partner in relay.partners:
        if _out_of_sight(relay, partner):
            return InterlockError(_interlocked(partner, "whose state is not known"))
        if partner.phase is Phase.OFF_OWED and not partner.known_off:
            return InterlockError(_interlocked(partner, "which could not be switched off"))
        if purpose is Purpose.RESTORE and (partner.may_be_on or partner.coming_on):
            return InterlockError(_interlocked(partner, "which is on"))
    if purpose is Purpose.RESTORE and now >= min(max_on_ends(relay), relay.until):
        return InterlockError("its time has run out")
    return None


def _module_refusal(module: "Module") -> Ex9000Error | None:
    if module.core.stage is not Stage.OPEN:
        return module.core.closed_error()
    if module.hold is Hold.TRIPPED:
        return tripped_error(module)
    if module.hold is Hold.UNSAFE:
        return InterlockError(
            f"the safe values of module {module.name} cannot be stored without moving its outputs",
            advice="When they may move to those values, call reset()",
        )
    if module.setup is Setup.FAILED and module.contact is Contact.UP:
        return module.setup_error
    return None


def may_clear_the_way(relay: "Relay", purpose: Purpose) -> bool:
    """Whether all is known that could refuse a request, so that its partners may go off."""
    module = relay.module
    return (
        module.contact is Contact.UP
        and (module.setup is Setup.DONE or purpose is Purpose.SAFE_VALUE)
        and all(map(_holds, relay.requires))
        and all(partner.module.contact is Contact.UP for partner in relay.partners)
    )


def dead_time_ends(relay: "Relay") -> float:
    """When its partners will have been off for long enough; never, unless all are known off."""
    return max(
        (
            partner.off_since + dead_time if partner.known_off else math.inf
            for partner, dead_time in relay.partners.items()
        ),
        default=-math.inf,
    )
