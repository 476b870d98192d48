"""DCON framing: a line of ASCII, an optional checksum and a carriage return."""

import functools
import re
from collections.abc import Callable
from typing import TypeVar

from ..errors import RejectedError
from .dialect import tripped_error
from .exchange import GLITCHES, Exchange, nothing, remembering

T = TypeVar("T")

# Any ASCII but NUL and the carriage return: another program may have stored any name.
CHARACTER = r"[\x01-\x0c\x0e-\x7f]"

_BROADCAST_PAUSE = 0.002
_RAW_LIMIT = 64
# A reply of one character and no checksum proves little: the middle of a Modbus frame can look
# like one. No such frame has data within its first three bytes.
_JUNK_BEFORE_BARE_REPLY = 2


def _checksum(text: bytes) -> bytes:
    return b"%02X" % (sum(text) % 256)


def frame(text: str, checksum: bool) -> bytes:
    """Add the checksum, if it is wanted, and the carriage return."""
    body = text.encode("ascii")
    return body + (_checksum(body) if checksum else b"") + b"\r"


def _no_gap(baudrate: int) -> float:
    return 0.0


@functools.lru_cache(maxsize=4096)
def _finder(forms: str, checksum: bool) -> Callable[[bytes], tuple[int, int] | None]:
    pattern = re.compile(f"(?:{forms}){'[0-9A-F]{2}' if checksum else ''}\r".encode())

    @remembering
    def find(heard: bytes) -> tuple[int, int] | None:
        position = 0
        while match := pattern.search(heard, position):
            start, end = match.span()
            if checksum:
                valid = _checksum(heard[start : end - 3]) == heard[end - 3 : end - 1]
            else:
                junk = heard[:start].strip(GLITCHES)
                valid = end - start > 2 or len(junk) <= _JUNK_BEFORE_BARE_REPLY
            if valid:
                return start, end
            position = start + 1
        return None

    return find


def command(
    meaning: str,
    text: str,
    forms: str,
    read: Callable[[str], T],
    *,
    checksum: bool,
    size: int,
    advice: str = "Check the model, and that the module has this channel or setting",
    changes: bool = False,
    repeatable: bool = True,
    optional: bool = False,
) -> Exchange[T]:
    """Make the exchange for `text`, whose reply of up to `size` characters matches `forms`."""

    def decode(reply: bytes) -> T:
        body = reply[: -3 if checksum else -1].decode("ascii")
        if body[0] == "?":
            raise RejectedError(f"the module refused {text}", advice=advice)
        if body == "!":
            raise tripped_error()
        return read(body)

    return Exchange(
        meaning=meaning,
        request=frame(text, checksum),
        reply_size=size + (3 if checksum else 1),
        find=_finder(forms, checksum),
        decode=decode,
        gap=_no_gap,
        changes=changes,
        repeatable=repeatable,
        anonymous=True,
        optional=optional,
    )


def broadcast(meaning: str, text: str, *, checksum: bool) -> Exchange[None]:
    """Make the exchange for a command to all modules, which gets no reply."""
    return Exchange(
        meaning=meaning,
        request=frame(text, checksum),
        reply_size=0,
        find=nothing,
        decode=nothing,
        gap=_no_gap,
        pause=_BROADCAST_PAUSE,
        anonymous=True,
    )


def raw(text: str, checksum: bool) -> tuple[int | None, Exchange[str] | Exchange[None]]:
    """Make the exchange for a user's command, and give its address unless it is a broadcast."""
    if not isinstance(text, str):
        raise TypeError(f"a DCON command must be a string, not {text!r}")
    match = re.fullmatch(r"[$#%@~]([0-9A-F]{2}|\*\*)[ -~]*", text)
    if match is None or len(text) > _RAW_LIMIT:
        raise ValueError(
            "a DCON command is one of $#%@~, two upper-case hex digits or **, then printable "
            f"ASCII, {_RAW_LIMIT} characters at most and with no carriage return; not {text[:80]!r}"
        )
    if match[1] == "**":
        return None, broadcast("raw broadcast", text, checksum=checksum)
    return int(match[1], 16), command(
        "raw command",
        text,
        f"[!>?]{CHARACTER}{{0,{_RAW_LIMIT}}}",
        str,
        checksum=checksum,
        size=_RAW_LIMIT,
        advice="Check the command against the module's manual",
        changes=True,
        repeatable=False,
    )
