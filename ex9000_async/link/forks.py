"""Keeps open ports out of forked processes.

A worker of `multiprocessing` or a process pool inherits every descriptor. Its copy would hold the
serial port's lock, or the device server's only connection, after the bus has closed or died.
"""

import contextlib
import os
import sys
from typing import Protocol


class _Descriptor(Protocol):
    """A serial port or a socket."""

    def fileno(self) -> int:
        """The number of its file descriptor."""


#: The ports that are open now. A forked child lets go of each.
open_ports: set[_Descriptor] = set()


def _let_go() -> None:
    for port in open_ports:
        # The number stays taken, since the child's copy of the port may close it later.
        with contextlib.suppress(OSError), open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), port.fileno(), inheritable=False)
    open_ports.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go)
