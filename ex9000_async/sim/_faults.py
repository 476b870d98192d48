"""Line faults: which frames they strike, and what they do to the bytes."""

import enum
import random

import attrs

from ._state import State


class Fault(enum.StrEnum):
    """What `Line.inject` can do to a transaction.

    Attributes:
        LOST_REQUEST: The module never hears the frame, be it a request or a feed.
        LOST_REPLY: The module acts, but no reply comes.
        LATE: The reply starts `delay` seconds after the request ended.
        TRUNCATED: The end of the reply is missing.
        CORRUPTED: One bit of the reply is flipped.
        NOISE_BEFORE: A 0x00 comes before the reply.
        NOISE_AFTER: A 0xFF comes one character after the reply.
        FRAGMENTED: The reply comes in up to three pieces, 16 ms apart.
    """

    LOST_REQUEST = "lost_request"
    LOST_REPLY = "lost_reply"
    LATE = "late"
    TRUNCATED = "truncated"
    CORRUPTED = "corrupted"
    NOISE_BEFORE = "noise_before"
    NOISE_AFTER = "noise_after"
    FRAGMENTED = "fragmented"


_GATEWAY_CODES = (0x0A, 0x0B)
# After these the standard leaves open whether the module acted, so by default it does.
APPLIED_CODES = (0x04, 0x05, 0x0B)

# The top bit makes the damage show even in DCON without the checksum.
_GARBLED = bytes(byte ^ 0x55 | 0x80 for byte in range(256))


def garble(data: bytes) -> bytes:
    """What is left of bytes when two senders drive the line."""
    return data.translate(_GARBLED)


@attrs.frozen
class Answer:
    """A reply's bytes and the way they are to arrive."""

    data: bytes
    delay: float | None = None
    fragmented: bool = False
    glitch: bool = False


@attrs.define
class Aim:
    """Which transactions are struck: the next few or a seeded share, of one module or of all."""

    times: int | None
    rate: float | None
    address: int | None
    dice: random.Random

    def covers(self, state: State) -> bool:
        """Whether it is aimed at this module, by its present or its stored address."""
        return self.address in (None, state.running.address, state.stored.address)

    def strikes(self, states: list[State]) -> bool:
        """Whether it strikes a transaction with these modules. A strike uses up one of `times`."""
        return any(map(self.covers, states)) and self.draws()

    def draws(self) -> bool:
        """Whether a transaction that it covers is struck. This uses up one of `times`."""
        if self.times == 0:
            return False
        if self.rate is not None:
            return self.dice.random() < self.rate
        if self.times is not None:
            self.times -= 1
        return True


@attrs.frozen
class Rule:
    """A line fault that has been injected."""

    fault: Fault
    aim: Aim
    delay: float


@attrs.frozen
class ExceptionRule:
    """A Modbus exception that has been injected, and whether the module acts all the same."""

    code: int
    applied: bool
    aim: Aim

    @property
    def from_gateway(self) -> bool:
        """Whether its code is a gateway's, which needs no module to be there."""
        return self.code in _GATEWAY_CODES

    def strikes(self, address: int, listeners: list[State]) -> bool:
        """Whether it answers this request. A strike uses up one of `times`."""
        if self.from_gateway:
            return self.aim.address in (None, address) and self.aim.draws()
        return self.aim.strikes(listeners)


class Faults:
    """All that has been injected into one line."""

    def __init__(self) -> None:
        self.rules: list[Rule] = []
        self.exceptions: list[ExceptionRule] = []

    def add(self, rule: Rule) -> None:
        """Add a line fault, and drop those that are used up."""
        self.rules = [*(old for old in self.rules if old.aim.times != 0), rule]

    def add_exception(self, rule: ExceptionRule) -> None:
        """Add an exception, and drop those that are used up."""
        self.exceptions = [*(old for old in self.exceptions if old.aim.times != 0), rule]

    def clear(self) -> None:
        """Withdraw everything."""
        self.rules, self.exceptions = [], []

    def spare(self, listeners: list[State]) -> list[State]:
        """Give the listeners that hear a frame, leaving out those for which it is lost."""
        for rule in self.rules:
            if rule.fault is Fault.LOST_REQUEST and rule.aim.strikes(listeners):
                listeners = [state for state in listeners if not rule.aim.covers(state)]
        return listeners

    def exception(self, address: int, listeners: list[State]) -> ExceptionRule | None:
        """The exception that answers a Modbus request, if any. The oldest rule goes first."""
        return next((rule for rule in self.exceptions if rule.strikes(address, listeners)), None)

    def spoil(self, data: bytes, senders: list[State]) -> Answer | None:
        """What becomes of a reply. One that is lost uses up no other fault."""
        if not self.rules:
            return Answer(data)
        if any(rule.fault is Fault.LOST_REPLY and rule.aim.strikes(senders) for rule in self.rules):
            return None
        struck: dict[Fault, Rule] = {}
        for rule in self.rules:
            passed = rule.fault in struck or rule.fault in (Fault.LOST_REQUEST, Fault.LOST_REPLY)
            if not passed and rule.aim.strikes(senders):
                struck[rule.fault] = rule
        if cut := struck.get(Fault.TRUNCATED):
            data = data[: cut.aim.dice.randrange(1, len(data))]
        if flip := struck.get(Fault.CORRUPTED):
            flipped = int.from_bytes(data) ^ 1 << flip.aim.dice.randrange(8 * len(data))
            data = flipped.to_bytes(len(data))
        if Fault.NOISE_BEFORE in struck:
            data = b"\x00" + data
        delay = struck[Fault.LATE].delay if Fault.LATE in struck else None
        return Answer(data, delay, Fault.FRAGMENTED in struck, Fault.NOISE_AFTER in struck)
