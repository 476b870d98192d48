"""The frames on the line: a logger for all of them, and a memory of the last few."""

import logging
import time
from collections import deque

from .channel import printable

logger = logging.getLogger("ex9000_async.frames")

_KEPT_FRAMES = 100
_SHOWN_BYTES = 80

_Entry = tuple[float, str, bytes, int | None, object]


def show(data: bytes) -> str:
    """A DCON line as text and anything else as hex, so that no byte reaches a terminal raw."""
    text = data.removesuffix(b"\r").decode("latin-1")
    if data.endswith(b"\r") and text.isascii() and text.isprintable():
        return text + "\\r"
    return data.hex(" ").upper()


def _describe(entry: _Entry) -> str:
    _, arrow, data, address, meaning = entry
    module = "" if address is None else f"module {address}: "
    words = "done" if meaning is None else printable(str(meaning))
    return f"{arrow} {show(data) or '(nothing)':<24} {module}{words}"


class Trace:
    """The last frames of one line. They become text only when somebody wants to read them."""

    def __init__(self, port: str) -> None:
        self._port = port
        self._entries: deque[_Entry] = deque(maxlen=_KEPT_FRAMES)

    def add(self, arrow: str, data: bytes, address: int | None, meaning: object) -> None:
        """Remember a frame, and log it if `DEBUG` is on."""
        entry = (time.time(), arrow, data[:_SHOWN_BYTES], address, meaning)
        self._entries.append(entry)
        if logger.isEnabledFor(logging.DEBUG):
            logger.debug("%s %s", self._port, _describe(entry))

    def lines(self) -> list[str]:
        """The remembered frames with their times, oldest first."""
        return [
            f"{time.strftime('%H:%M:%S', time.localtime(entry[0]))}.{int(entry[0] % 1 * 1e4):04} "
            + _describe(entry)
            for entry in self._entries
        ]
