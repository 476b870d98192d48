"""A reply on its way, cut into the pieces that the host will get."""

import math
from collections import deque

from ._faults import Answer

_FRAGMENTS = 3
_FRAGMENT_INTERVAL = 0.016
# Less than a gap, so that a host which waits for silence does not take a pause for the end.
_LATE_PIECE = 3


def _pieces(answer: Answer, start: float, character: float) -> list[tuple[float, bytes]]:
    data, size = answer.data, len(answer.data)
    end = start + size * character
    if answer.delay is not None:
        stops = [*range(1, size, _LATE_PIECE), size] if character else [size]
        return [
            (start + stop * character, data[first:stop])
            for first, stop in zip([0, *stops], stops, strict=False)
        ]
    if answer.fragmented:
        step = math.ceil(size / _FRAGMENTS)
        return [
            (end + number * _FRAGMENT_INTERVAL, data[first : first + step])
            for number, first in enumerate(range(0, size, step))
        ]
    return [(end, data)]


class Reply:
    """A reply's pieces with their times of arrival, and whether other traffic has damaged it."""

    def __init__(self, answer: Answer, start: float, character: float, modbus: bool) -> None:
        self.answer = answer
        self.modbus = modbus
        self.late = answer.delay is not None
        self.pieces = deque(_pieces(answer, start, character))
        self.start = start
        self.end = self.pieces[-1][0]
        self.heard_at = math.inf
        self.damaged = False
        self.collided = False
