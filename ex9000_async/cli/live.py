"""What the two forms of `ex9000 watch` share: a screen that redraws itself, and how they end."""

import asyncio
import contextlib
import errno
import sys
import time
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

from rich import get_console
from rich.console import RenderableType
from rich.live import Live
from rich.text import Text

from .connection import Connection

_REDRAW_INTERVAL = 0.1
_SIGNAL_GRACE = 1.0
_STYLES = {"ok": "green", "tripped": "bold yellow"}


def wants_screen(line: Connection) -> bool:
    """Whether to draw a table, in place of printing a line for each change."""
    return sys.stdout is not None and sys.stdout.isatty() and not (line.json or line.verbose)


def lamp(on: bool) -> Text:
    """One channel's state as one character, in ASCII if the terminal lacks Unicode."""
    marks = "○●" if get_console().encoding.startswith("utf") else ".#"
    return Text(marks[on], "bold green" if on else "dim")


def status_text(status: str) -> Text:
    """A module's status in its colour."""
    return Text(status, _STYLES.get(status, "bold red"))


def clock_text(unix_time: float) -> str:
    """The local time of day, to the millisecond."""
    return f"{time.strftime('%H:%M:%S', time.localtime(unix_time))}.{int(unix_time % 1 * 1000):03}"


async def redraw(screen: Callable[[], RenderableType]) -> None:
    """Draw the screen again and again. This raises `OSError` when the terminal has gone."""
    # Live replaces sys.stdout with a proxy, which in older releases of rich is never a terminal.
    terminal = sys.stdout
    with Live(auto_refresh=False) as live:
        while True:
            await asyncio.sleep(_REDRAW_INTERVAL)
            if not terminal.isatty():
                # A signal usually comes with this, and then ends the command as a success.
                await asyncio.sleep(_SIGNAL_GRACE)
                # rich would stop drawing, and the port would stay taken unseen.
                raise OSError(errno.EIO, "the terminal has gone")
            live.update(screen(), refresh=True)


async def until_stopped(work: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run coroutines side by side until one fails. Ctrl-C is the way to stop, so is no failure."""
    try:
        with contextlib.suppress(asyncio.CancelledError):
            async with asyncio.TaskGroup() as group:
                for coroutine in work:
                    group.create_task(coroutine)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
