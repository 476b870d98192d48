"""Keeps the bridge on the broker: connects, sends echoes, goes online, and connects again."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping

import attrs

from .broker import Broker, BrokerError
from .common import Topics, clock, logger, race
from .connection import Connection, Interest, LostError, Message, News, Notice, Rejected
from .echoes import Echoes
from .outbox import Outbox
from .roll_call import Call

#: Seconds with no echo, after which a connection is given up.
LONGEST_SILENCE = 10.0

_FIRST_RETRY, _SLOWEST_RETRY = 0.2, 2.0
# The panel closes only after this, so a frozen broker must not make it long.
_LONGEST_GOODBYE = 1.0


class _NameTakenError(BrokerError):
    """Another bridge keeps the name. Unlike other refusals, this ends the bridge."""


class Presence:
    """One bridge's connections, one after another.

    Attributes:
        refusal: Why the broker turned the last attempt down, if it did.
        changed: Set for a moment when that has changed, or the bridge has gone online.
    """

    def __init__(
        self,
        broker: Broker,
        topics: Topics,
        outbox: Outbox,
        echoes: Echoes,
        *,
        interval: float,
        interests: Mapping[str, Interest],
        receive: Callable[[Message], None],
    ) -> None:
        self._broker, self._topics, self._outbox, self._echoes = broker, topics, outbox, echoes
        self._interval, self._deliver = interval, receive
        self._interests = {topics("echo"): Interest.LIVE, **interests}
        self._offline = Message(topics("status"), b"offline", retain=True)
        self._call = Call.of_this_process()
        self._connection: Connection | None = None
        self._subscribed = False
        self._unanswered = 0
        self._complaint = ""
        self._rejections: set[str] = set()
        self.refusal: BrokerError | None = None
        self.changed = asyncio.Event()
        outbox.keep(topics("status"), "online")

    async def run(self) -> None:
        """Stay connected. After this has ended in any way, call `leave`.

        Raises:
            BrokerError: Another bridge has the name.
        """
        delay = _FIRST_RETRY
        while True:
            client_id = f"ex9000-{self._topics.name}-{self._call.bridge}"
            connection = Connection(self._broker, client_id, self._offline, self._interests)
            self._connection, self._subscribed, self._unanswered = connection, False, 0
            try:
                await connection.open()
                await race(connection.run(self._receive), self._keep_echoing())
            except _NameTakenError as error:
                # The topics are the other's now, so not even `offline` may be said.
                self._outbox.attach(None)
                self._connection = None
                await connection.leave((), _LONGEST_GOODBYE)
                raise BrokerError(error.reason, advice=error.advice) from None
            except (BrokerError, LostError) as error:
                delay = _FIRST_RETRY if self._outbox.online else min(2 * delay, _SLOWEST_RETRY)
                connection.abort()
                self._note_failure(error)
            await asyncio.sleep(delay)

    async def leave(self, last_words: Iterable[Message]) -> None:
        """Say `offline` and then these, if the topics are ours, and disconnect."""
        self._outbox.attach(None)
        if self._connection is not None:
            goodbye = [self._offline, *last_words, *self._outbox.drain()]
            await self._connection.leave(goodbye if self._call.serving else (), _LONGEST_GOODBYE)

    def announce(self) -> None:
        """Wake those who wait for `changed`."""
        self.changed.set()
        self.changed.clear()

    def _note_failure(self, error: BrokerError | LostError) -> None:
        self._outbox.attach(None)
        self._echoes.disconnected()
        self.refusal = error if isinstance(error, BrokerError) else None
        complaint = str(self.refusal or f"no contact with {self._broker}: {error}.")
        if complaint != self._complaint:
            self._complaint = complaint
            level = logging.ERROR if self.refusal else logging.WARNING
            logger.log(level, "%s: %s", self._topics.name, complaint)
        self.announce()

    async def _keep_echoing(self) -> None:
        # Counted in rounds, so that a pause of this process does not discard the offs that wait.
        while self._unanswered * self._interval < LONGEST_SILENCE:
            await asyncio.sleep(self._interval)
            self._unanswered += 1
            self._send_echo()
            self._outbox.flush()
        what = f"no echo on {self._topics('echo')}" if self._subscribed else "no answer"
        raise LostError(f"{what} for {LONGEST_SILENCE:g} s")

    def _send_echo(self, *, confirmed: bool = False) -> None:
        if self._subscribed and self._connection is not None:
            call = attrs.evolve(self._call, number=self._echoes.send(clock()))
            message = Message(self._topics("echo"), call.payload)
            self._connection.publish(message, confirmed=confirmed)

    def _receive(self, news: News) -> None:
        if news is Notice.SUBSCRIBED:
            self._subscribed = True
            self._rejections.clear()
            # Confirmed, so that the broker says if it does not allow the topic.
            self._send_echo(confirmed=True)
        elif isinstance(news, Notice):
            self._outbox.flush()
        elif isinstance(news, Rejected):
            self._note_rejection(news)
        elif news.topic != self._topics("echo"):
            self._deliver(news)
        elif not news.retain and (call := Call.read(news.payload)):
            (self._hear_self if call.bridge == self._call.bridge else self._hear_other)(call)

    def _note_rejection(self, news: Rejected) -> None:
        cause = f"{self._broker} refuses a message to {news.topic!a}: {news.reason}"
        if news.topic == self._topics("echo"):
            raise BrokerError(cause, advice=f"Let the user read and write {self._topics('#')}")
        if (root := news.topic.partition("/")[0]) not in self._rejections:
            self._rejections.add(root)
            logger.error("%s: %s. Check its access rules.", self._topics.name, cause)

    def _hear_self(self, call: Call) -> None:
        self._unanswered = 0
        self._echoes.returned(call.number, clock())
        if self._echoes.settled and not self._outbox.online:
            self._call = attrs.evolve(self._call, serving=True)
            self.refusal, self._complaint = None, ""
            # Only now is it sure that no other bridge has the topics.
            self._outbox.attach(self._connection)
            self._outbox.publish_all(last=self._topics("status"))
            logger.info("%s: online at %s", self._topics.name, self._broker)
            self.announce()

    def _hear_other(self, other: Call) -> None:
        name = self._topics.name
        if self._call.gives_way_to(other):
            raise _NameTakenError(
                f"another bridge called {name} is on {self._broker}: {other.sender}",
                advice="Stop it, or give this panel another name in its file",
            )
        if other.bridge[:64] != self._call.heard:
            self._call = attrs.evolve(self._call, heard=other.bridge[:64])
            logger.warning("%s: another bridge has this name: %s", name, other.sender)
            self._send_echo()
