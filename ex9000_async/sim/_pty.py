"""Serves a line on a pseudo-terminal.

While nobody has the device open, the master side polls as hung up without end. So the server
holds the device open itself until a host writes, and then lets go, in order to learn of that
host's leaving and throw away what it left unread.
"""

import asyncio
import contextlib
import errno
import os
import re
import sys
import tempfile
from collections.abc import AsyncIterator

from ._line import Line, wire_of
from ._wire import Host, Wire

if sys.platform != "win32":
    import termios
    import tty

# Stands in for a rate that termios cannot name, which no module has either.
_ODD_RATE = 14400
_PTY_DEVICE = re.compile(r"/dev/(pts/|ttys)\d+")


def _clear_stale_link(path: str, own_device: str) -> None:
    """Remove what a killed server left, and nothing else."""
    if not os.path.lexists(path):
        return
    if os.path.islink(path):
        target = os.readlink(path)
        # Pty numbers are reused, so a device that is newer than the link is not the link's.
        if not os.path.exists(path) or (
            _PTY_DEVICE.fullmatch(target)
            and (target == own_device or os.stat(path).st_ctime > os.lstat(path).st_mtime)
        ):
            os.unlink(path)
            return
    raise FileExistsError(errno.EEXIST, "it exists and is not a stale link to a pty", path)


if sys.platform == "win32":

    def _Server(wire: Wire, path: str, baudrate: int) -> Host:
        raise OSError(errno.ENOSYS, "Windows has no ptys; serve the line on TCP instead")

else:
    _RATES = {
        getattr(termios, name): int(name[1:])
        for name in dir(termios)
        if re.fullmatch(r"B[1-9]\d*", name)
    }

    class _Server:
        """A pty that holds the host's end of the line."""

        def __init__(self, wire: Wire, path: str, baudrate: int) -> None:
            self._wire = wire
            self._path = path
            self._baudrate = baudrate
            self._loop = asyncio.get_running_loop()
            self._device = ""
            self._master: int | None = None
            self._held: int | None = None

        def plugged_in(self) -> None:
            """Make a new pty, and link the path to it."""
            self._master, self._held = os.openpty()
            try:
                tty.setraw(self._held)
                settings = termios.tcgetattr(self._held)
                settings[4] = settings[5] = getattr(termios, f"B{self._baudrate}")
                termios.tcsetattr(self._held, termios.TCSANOW, settings)
                os.set_blocking(self._master, False)
                device = os.ttyname(self._held)
                _clear_stale_link(self._path, device)
                os.symlink(device, self._path)
                self._device = device
                self._loop.add_reader(self._master, self._read, self._master)
            except BaseException:
                self.unplugged()
                raise

        def unplugged(self) -> None:
            """Remove the link and close the pty, so that the program's port fails."""
            if self._master is None:
                return
            with contextlib.suppress(OSError):
                if os.readlink(self._path) == self._device:
                    os.unlink(self._path)
            self._let_go()
            self._loop.remove_reader(self._master)
            os.close(self._master)
            self._master, self._device = None, ""

        def deliver(self, data: bytes) -> None:
            """Write bytes from the line to the pty, or drop them if it takes none."""
            if self._master is not None:
                # A host that does not read loses bytes, as on a real port.
                with contextlib.suppress(OSError):
                    os.write(self._master, data)

        def _let_go(self) -> None:
            if self._held is not None:
                os.close(self._held)
                self._held = None

        def _read(self, master: int) -> None:
            time = self._loop.time()
            try:
                data = os.read(master, 4096)
            except BlockingIOError:
                return
            except OSError:
                data = b""
            if data:
                self._wire.hear(data, time, _RATES.get(termios.tcgetattr(master)[5], _ODD_RATE))
                self._let_go()
            else:
                self._host_left()

        def _host_left(self) -> None:
            self._wire.hang_up()
            self._let_go()
            try:
                self._held = os.open(self._device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            except OSError:
                # A host's exclusive mode outlives it on a pty, and would lock out the next one.
                self.unplugged()
                self.plugged_in()
            else:
                termios.tcflush(self._held, termios.TCIFLUSH)


@contextlib.asynccontextmanager
async def serve_pty(line: Line, path: str | os.PathLike[str] | None = None) -> AsyncIterator[str]:
    """Serve a line as a serial device that any program can open, for use with `async with`.

    It gives the device's path. The modules hear a host at the baud rate that it sets on the device.

    Args:
        line: The line to serve.
        path: Where to make a symbolic link to the device, which is removed on exit. The default
            is in a temporary directory.

    Raises:
        OSError: The system has no ptys, as on Windows, another host holds the line, or something
            other than a stale link is at `path`.
    """
    wire = wire_of(line)
    with contextlib.ExitStack() as stack:
        if path is None:
            directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="ex9000-"))
            path = os.path.join(directory, "tty")
        link = os.path.abspath(path)  # noqa: ASYNC240
        server = _Server(wire, link, line.baudrate)
        wire.attach(server)
        stack.callback(wire.detach, server)
        stack.callback(server.unplugged)
        if wire.plugged:
            server.plugged_in()
        yield link
