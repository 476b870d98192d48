"""Quiet windows: after a timeout, what could be taken for the late reply waits.

A window stays open until `expire` closes it, not merely until its time, so that the owner can look
at the port first.
"""

import math
from typing import Any, Literal

from .job import Job
from .station import Station


class QuietWindows:
    def __init__(self) -> None:
        self._until: dict[Station | Literal["line", "scan"], float] = {}
        self.next_expiry = math.inf

    def __bool__(self) -> bool:
        return bool(self._until)

    def open(self, job: Job[Any], until: float, *, whole_line: bool) -> None:
        key: Station | Literal["line", "scan"] = job.station
        if whole_line:
            key = "scan" if job.scanning else "line"
        self._until[key] = max(until, self._until.get(key, until))
        self.next_expiry = min(self._until.values())

    def expire(self, now: float) -> None:
        self._until = {key: until for key, until in self._until.items() if until > now}
        self.next_expiry = min(self._until.values(), default=math.inf)

    def holds_module(self, job: Job[Any]) -> bool:
        return job.station in self._until

    def holds_line_until(self, job: Job[Any] | None) -> float | None:
        """When the whole line opens for `job`, if it is closed now."""
        if "line" in self._until:
            return self._until["line"]
        # Replies to a scan's frames name their sender, so these cannot mislead one another.
        return None if job is not None and job.scanning else self._until.get("scan")
