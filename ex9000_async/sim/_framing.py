"""Finds the frames in the host's bytes.

A pty or a socket splits and joins writes and blurs their timing, so content decides where a
frame ends. Silence only settles what content could not.
"""

import re
from typing import NamedTuple

from ..values import ProtocolName
from ._crc import crc

_LONGEST = 256
_LEAD = rb"[$#%@~]"
_PLAIN = rb"[ !\"&-?A-}]"
# A lead character starts a new command, except inside a name.
_COMMAND = rb"(?:~[0-9A-F]{2}O[ -~]{0,32}|%b%b{%d,32})"
_DCON = re.compile(_COMMAND % (_LEAD, _PLAIN, 2) + rb"\r")
_UNFINISHED_DCON = re.compile(_COMMAND % (_LEAD, _PLAIN, 0) + rb"\Z")
_VENDOR_LENGTHS = {b"\x00": 5, b"\x04": 9, b"\x20": 5}


class Heard(NamedTuple):
    """A run of the host's bytes and its time on the wire. Junk has no protocol."""

    protocol: ProtocolName | None
    data: bytes
    start: float
    end: float


def _modbus_length(head: bytes) -> int | None:
    """The length of the request that starts so, or the least it can be; None if unknown."""
    function = head[1] if len(head) > 1 else 1
    if 1 <= function <= 6:
        return 8
    if function in (15, 16):
        return 9 + sum(head[6:7])
    return _VENDOR_LENGTHS.get(head[2:3]) if function == 0x46 else None


def _is_modbus(data: bytes) -> bool:
    return 4 <= len(data) <= _LONGEST and crc(data) == 0


def _frame_at(data: bytes, at: int) -> tuple[ProtocolName, int] | None:
    if match := _DCON.match(data, at):
        return "dcon", match.end()
    length = _modbus_length(data[at : at + 7])
    if length is not None:
        if at + length <= len(data) and _is_modbus(data[at : at + length]):
            return "modbus", at + length
    elif at == 0 and _is_modbus(data) and not _UNFINISHED_DCON.match(data):
        return "modbus", len(data)
    return None


class Framer:
    """Holds the host's bytes until they form a frame of either protocol, or prove to be junk."""

    def __init__(self) -> None:
        self.held = b""
        self._times: list[tuple[float, float]] = []

    def feed(self, data: bytes, start: float, character: float) -> list[Heard]:
        """Take bytes that go on the wire from `start`, and return what they complete."""
        if not self.held and (found := _frame_at(data, 0)) and found[1] == len(data):
            return [Heard(found[0], data, start, start + len(data) * character)]
        self.held += data
        self._times += [
            (start + index * character, start + (index + 1) * character)
            for index in range(len(data))
        ]
        heard, at = [], 0
        while at < len(self.held):
            if found := _frame_at(self.held, at):
                heard += self._take(None, at) + self._take(found[0], found[1] - at)
                at = 0
            else:
                at += 1
        return heard + self._take(None, len(self.held) - _LONGEST)

    def silence(self) -> list[Heard]:
        """Settle the held bytes, but for a DCON command that someone may still be typing."""
        if _is_modbus(self.held):
            return self._take("modbus", len(self.held))
        unfinished = _UNFINISHED_DCON.search(self.held)
        return self._take(None, unfinished.start() if unfinished else len(self.held))

    def _take(self, protocol: ProtocolName | None, count: int) -> list[Heard]:
        if count <= 0:
            return []
        heard = Heard(protocol, self.held[:count], self._times[0][0], self._times[count - 1][1])
        self.held = self.held[count:]
        del self._times[:count]
        return [heard]
