"""What the simulator records, and the clock that stamps it."""

import asyncio
import time
from typing import Literal

import attrs

from ..values import Bits

KEPT = 10_000


def now() -> float:
    try:
        return asyncio.get_running_loop().time()
    except RuntimeError:
        return time.monotonic()


@attrs.frozen
class Frame:
    """An item of `Line.frames`. `time` is its start on the wire, by the event loop's clock."""

    time: float
    sender: Literal["host", "module"]
    data: bytes


@attrs.frozen
class OutputChange:
    """An item of `Module.history`: the outputs from `time` on, by the event loop's clock."""

    time: float
    outputs: Bits


@attrs.frozen
class PointChange:
    """An item of `Plant.history`: a point's true value from `time` on, by the event loop's clock.

    The value is a bool for an input or an output, and all its pulses so far for a counter.
    """

    time: float
    name: str
    value: bool | int


@attrs.frozen(kw_only=True)
class LineStats:
    """How the host has behaved since the line was made.

    Attributes:
        frames: Well-formed frames from the host.
        early_frames: Those that began inside the gap after the frame before.
        collisions: Replies that the host sent into, though it could have known of them.
        overruns: Late replies that ran into other traffic through no fault of the host's.
    """

    frames: int
    early_frames: int
    collisions: int
    overruns: int
