"""The time that failed tries cost, from which a write's share is worked out."""

import math
from typing import NamedTuple


class Loss(NamedTuple):
    """Seconds that were lost, and the number of tries that lost them."""

    seconds: float
    tries: int

    def since(self, before: "Loss") -> "Loss":
        """What has been lost since an earlier total."""
        return Loss(self.seconds - before.seconds, self.tries - before.tries)


class LostTime:
    """A running total, for one module or for the line."""

    def __init__(self) -> None:
        self._seconds, self._tries, self._until = 0.0, 0, -math.inf

    def add(self, start: float, until: float) -> None:
        """A try that began at `start` has failed, and holds others up until `until`."""
        self._seconds += max(0.0, until - max(start, self._until))
        self._tries += 1
        self._until = max(until, self._until)

    def total(self, now: float) -> Loss:
        """What has been lost up to `now`."""
        return Loss(self._seconds - max(0.0, self._until - now), self._tries)
