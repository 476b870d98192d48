"""Linux's timerfd, which wakes an event loop to the microsecond. The bus works without it."""

import asyncio
import contextlib
import math
import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple


class _Calls(NamedTuple):
    """The two system calls of a timerfd, from `os` or through ctypes."""

    create: Callable[[], int]
    start: Callable[[int, int], object]


def _find_calls() -> _Calls | None:
    if sys.platform != "linux":
        return None
    clock, flags = time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC
    if sys.version_info >= (3, 13):
        if hasattr(os, "timerfd_create"):
            return _Calls(
                lambda: os.timerfd_create(clock, flags=flags),
                lambda fd, nanoseconds: os.timerfd_settime_ns(fd, initial=nanoseconds),
            )
    try:
        import ctypes

        libc = ctypes.CDLL(None)
        create, settime = libc.timerfd_create, libc.timerfd_settime
    except (ImportError, OSError, AttributeError):
        return None
    # On a 32-bit system, the size of time_t depends on the C library and how it was built.
    if ctypes.sizeof(ctypes.c_long) != 8:
        return None
    itimerspec = ctypes.c_long * 4
    return _Calls(
        lambda: create(clock, flags),
        lambda fd, nanoseconds: settime(
            fd, 0, itimerspec(0, 0, *divmod(nanoseconds, 1_000_000_000)), None
        ),
    )


_CALLS = _find_calls()


class TimerFd:
    """A timer that calls `ring` in `loop`.

    Raises:
        OSError: This system, or this build of Python, offers none.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, ring: Callable[[], None]) -> None:
        if _CALLS is None or (fd := _CALLS.create()) < 0:
            raise OSError("there is no timerfd")
        self._loop, self._ring, self._fd, self._start = loop, ring, fd, _CALLS.start
        try:
            loop.add_reader(fd, self._expired)
        except NotImplementedError as error:
            os.close(fd)
            raise OSError("this event loop cannot watch a timerfd") from error

    def start(self, delay: float) -> None:
        """Ring once, in `delay` seconds, in place of any earlier order."""
        self._start(self._fd, math.ceil(delay * 1e9))

    def close(self) -> None:
        """Free the timer."""
        self._loop.remove_reader(self._fd)
        os.close(self._fd)

    def _expired(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self._fd, 8)
        self._ring()
