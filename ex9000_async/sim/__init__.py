"""Simulated EX9000 modules on a simulated RS-485 line.

It follows the manuals and has never been compared with a real module. It shares no protocol
code with the driver, so that the two cannot agree on a mistake.
"""

from ._faults import Fault
from ._line import Line
from ._module import Module
from ._plant import Plant
from ._pty import serve_pty
from ._records import Frame, LineStats, OutputChange, PointChange
from ._tcp import serve_tcp

__all__ = [
    "Fault",
    "Frame",
    "Line",
    "LineStats",
    "Module",
    "OutputChange",
    "Plant",
    "PointChange",
    "serve_pty",
    "serve_tcp",
]
