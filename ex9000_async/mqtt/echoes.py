"""How old a command can be, with no help from its sender. Nothing here has I/O or a clock.

A command carries no time, and may have waited at the broker, in the network or in our own socket.
So the bridge keeps publishing to a topic that it subscribes to. The broker delivers in order, so
whatever arrives after one of these echoes reached the broker after that echo was sent.

That says nothing of a command that waited in front of a frozen broker, and such commands come in a
burst when it thaws. So after a gap in the echoes nothing is trusted until they have settled.
"""

import math

#: The most seconds that an "on" may have waited when it is handed to the panel.
LONGEST_WAIT = 2.0
#: Seconds between echoes.
INTERVAL = 0.5
# Just under two intervals, so that the third echo ends it.
_SETTLING = 0.9
_MOST_AWAITED = 1000


class Echoes:
    """The echoes that were sent, and what their return proves."""

    def __init__(self, now: float) -> None:
        #: When the latest echo that has returned was sent. Before the first, when we began.
        self.last_contact = now
        self._settled_from = math.inf
        self._awaited: dict[int, float] = {}
        self._count = 0

    @property
    def settled(self) -> bool:
        """Whether echoes have been returning steadily since the last gap."""
        return self.last_contact >= self._settled_from

    @property
    def earliest_origin(self) -> float:
        """The earliest that a command which arrives now can have been sent."""
        return self.last_contact if self.settled else -math.inf

    def send(self, now: float) -> int:
        """Note an echo that is about to be sent, and give its number."""
        self._count += 1
        self._awaited[self._count] = now
        self._awaited.pop(self._count - _MOST_AWAITED, None)
        return self._count

    def returned(self, number: int, now: float) -> None:
        """Note an echo's return."""
        if (sent := self._awaited.pop(number, None)) is None:
            return
        if self._settled_from == math.inf or now - self.last_contact > LONGEST_WAIT:
            self._settled_from = now + _SETTLING
        self.last_contact = max(self.last_contact, sent)

    def disconnected(self) -> None:
        """Note that the connection has ended."""
        self._awaited.clear()
        self._settled_from = math.inf
