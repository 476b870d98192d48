"""Quiet windows: after a timeout, what could be taken for the late reply waits.

A window stays open until `expire` closes it, not merely until its time, so that the owner can look
at the port first. Replies to a scan's frames name their sender, so those cannot mislead one
another, and a scan's windows hold only other jobs.
"""

import math
from typing import Any

from .destination import Destination
from .job import Job, Kind


class QuietWindows:
    """The windows that are open, for single modules and for the whole line."""

    def __init__(self) -> None:
        # By the module held, or None for the whole line, and by whether a scan opened it.
        self._until: dict[tuple[Destination | None, bool], float] = {}
        self.next_expiry = math.inf

    def __bool__(self) -> bool:
        return bool(self._until)

    def open(self, job: Job[Any], until: float, *, whole_line: bool) -> None:
        """Hold the job's module, or the whole line, until `until`."""
        key = (None if whole_line else job.destination, job.kind is Kind.SCAN)
        self._until[key] = max(until, self._until.get(key, until))
        self.next_expiry = min(self._until.values())

    def expire(self, now: float) -> None:
        """Close the windows whose time has passed."""
        self._until = {key: until for key, until in self._until.items() if until > now}
        self.next_expiry = min(self._until.values(), default=math.inf)

    def holds_module(self, job: Job[Any]) -> bool:
        """Whether `job` must wait for a window of its own module."""
        return bool(self._until) and self._holds_until(job.destination, job) is not None

    def holds_line_until(self, job: Job[Any] | None) -> float | None:
        """When the whole line opens for `job`, if it is closed now."""
        return self._holds_until(None, job)

    def _holds_until(self, held: Destination | None, job: Job[Any] | None) -> float | None:
        until = self._until.get((held, False))
        if until is None and not (job and job.kind is Kind.SCAN):
            return self._until.get((held, True))
        return until
