"""Standard streams for a server: nothing that happens to them stalls or ends the event loop.

Each stream has a daemon thread, since Windows cannot poll them and since making one non-blocking
would change it for the shell too. The threads use bare descriptors: one that is blocked at exit
must hold no lock that Python needs.
"""

import asyncio
import collections
import contextlib
import errno
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from .output import plain

LONGEST_LINE = 1000
_WAITING_LINES = 1000
_RETRY_INTERVAL = 0.2
_CLOSING_GRACE = 0.5


def allow_background() -> None:
    """Keep running in a terminal's background, where using the terminal suspends a process."""
    if sys.platform != "win32":
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)


class Printer:
    """Prints lines without waiting. Past 1,000 unread ones, it drops the oldest and says so."""

    def __init__(self, stream: TextIO | None) -> None:
        self._lines: collections.deque[str] = collections.deque(maxlen=_WAITING_LINES)
        self._dropped = 0
        self._closing = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, args=(stream,), daemon=True)
        self._thread.start()

    def __call__(self, line: str) -> None:
        with self._changed:
            self._dropped += len(self._lines) == _WAITING_LINES
            self._lines.append(plain(line))
            self._changed.notify()

    def close(self) -> None:
        """Give the last lines a moment to go out."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_CLOSING_GRACE)

    def _take(self) -> list[str]:
        with self._changed:
            self._changed.wait_for(lambda: self._lines or self._closing)
            gap = [f"({self._dropped} lines were not read in time)"] if self._dropped else []
            lines, self._dropped = [*gap, *self._lines], 0
            self._lines.clear()
            return lines

    def _run(self, stream: TextIO | None) -> None:
        with contextlib.suppress(OSError):  # The reader has gone.
            while stream and (lines := self._take()):
                text = "".join(line + os.linesep for line in lines)
                data = text.encode(stream.encoding, "backslashreplace")
                while data:
                    try:
                        data = data[os.write(stream.fileno(), data) :]
                    except BlockingIOError:
                        select.select([], [stream], [])


def _chunks(descriptor: int) -> Iterator[bytes]:
    while True:
        try:
            if not (chunk := os.read(descriptor, 4096)):
                return
            yield chunk
        except OSError as error:
            # A job in the background gets EIO, until it is brought to the foreground.
            if error.errno not in (errno.EIO, errno.EAGAIN):
                return
            time.sleep(_RETRY_INTERVAL)


def _lines(descriptor: int) -> Iterator[bytes]:
    """Of a line that is too long, only enough is kept to tell that it was."""
    rest = b""
    for chunk in _chunks(descriptor):
        *lines, rest = (rest + chunk).split(b"\n")
        rest = rest[: LONGEST_LINE + 1]
        yield from lines
    yield rest


def read_lines(take: Callable[[bytes], None]) -> None:
    """Call `take` in the running loop with each line of standard input, until either ends."""
    loop = asyncio.get_running_loop()

    def run(descriptor: int) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            for line in _lines(descriptor):
                # Waiting for each keeps an endless input from filling the loop's queue.
                taken = threading.Event()
                loop.call_soon_threadsafe(take, line)
                loop.call_soon_threadsafe(taken.set)
                taken.wait()

    # If it was closed at the start, its descriptor may by now be the port's.
    if sys.stdin is not None:
        threading.Thread(target=run, args=(sys.stdin.fileno(),), daemon=True).start()
