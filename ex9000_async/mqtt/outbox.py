"""What the broker has yet to be told. Its size does not depend on how long the broker is away.

A retained topic has one value, its current one, so an old state never waits behind a new one.
"""

from collections import OrderedDict, deque
from collections.abc import Iterator

from .connection import Connection, Message

#: How many results and events may wait. Past that the oldest are sent if possible, or dropped.
MOST_WAITING = 10_000


class Outbox:
    """The retained topics that the broker should hold, and the messages that are sent once."""

    def __init__(self) -> None:
        self.current: dict[str, bytes] = {}
        self._due: OrderedDict[str, None] = OrderedDict()
        self._prefaces: dict[str, bytes] = {}
        self._once: deque[Message] = deque(maxlen=MOST_WAITING)
        self._connection: Connection | None = None

    @property
    def attached(self) -> bool:
        """Whether it has a connection to publish on."""
        return self._connection is not None

    def keep(self, topic: str, payload: str) -> None:
        """Have the broker retain this from now on."""
        if self.current.get(topic) != payload.encode():
            self.current[topic], self._due[topic] = payload.encode(), None
            self.flush()

    def send(self, topic: str, payload: str) -> None:
        """Publish this once, unretained."""
        if len(self._once) == MOST_WAITING and self._connection and self._connection.is_flowing:
            # In a flood the receipts queue behind the commands, so the oldest goes without one.
            self._connection.publish(self._once.popleft(), confirmed=False)
        self._once.append(Message(topic, payload.encode()))
        self.flush()

    def correct(self, topic: str, preface: bytes | None = None) -> None:
        """At the next flush, publish a topic again, after `preface`. One not kept is cleared."""
        if topic in self.current or len(self._due) < len(self.current) + MOST_WAITING:
            self._due[topic] = None
            if preface is not None:
                self._prefaces[topic] = preface

    def attach(self, connection: Connection | None) -> None:
        """Publish on this connection from now on, or with `None` hold everything back."""
        self._connection = connection

    def publish_all(self, last: str) -> None:
        """Publish every retained topic, and the topic `last` after the others."""
        self._due.update(dict.fromkeys(self.current))
        self._due.move_to_end(last)
        self.flush()

    def flush(self) -> None:
        """Publish as much as the broker has room for. The two kinds take turns."""
        connection = self._connection
        while connection and connection.has_room and (self._due or self._once):
            if self._due:
                connection.publish(self._next_retained(), confirmed=True)
            if self._once and connection.has_room:
                connection.publish(self._once.popleft(), confirmed=True)

    def drain(self) -> Iterator[Message]:
        """Give up the results and events that still wait."""
        while self._once:
            yield self._once.popleft()

    def _next_retained(self) -> Message:
        topic = next(iter(self._due))
        if topic in self._prefaces:
            return Message(topic, self._prefaces.pop(topic), retain=True)
        del self._due[topic]
        return Message(topic, self.current.get(topic, b""), retain=True)
