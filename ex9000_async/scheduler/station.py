"""What the scheduler knows of one address: its health and its pending work."""

from typing import Any

from ..values import ProtocolName
from .job import Job
from .order import WriteOrder

# Three silent tries make a module offline. Garbled ones show that something is there, but cost
# the line as much, so nine do.
_STRIKES_SILENT, _STRIKES_GARBLED, _STRIKES_OFFLINE = 3, 1, 9


class Station:
    def __init__(self, protocol: ProtocolName, address: int | None, checksum: bool) -> None:
        self.protocol = protocol
        #: None for the station that broadcasts are sent to.
        self.address = address
        self.checksum = checksum
        self.jobs: dict[Job[Any], None] = {}
        self.order = WriteOrder()
        #: Counts the times that contact was interrupted, when anything may have happened unseen.
        self.outages = 0
        #: Set when the module's state should be looked at soon.
        self.suspect = False
        self._strikes = 0

    @property
    def offline(self) -> bool:
        return self._strikes >= _STRIKES_OFFLINE

    def answered(self) -> None:
        self._strikes = 0

    def missed(self, *, garbled: bool) -> None:
        self._strikes += _STRIKES_GARBLED if garbled else _STRIKES_SILENT
        self.outages += 1
