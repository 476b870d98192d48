"""Keeps the panel's values, its modules' statuses and its events in the outbox."""

import json
from collections.abc import Iterator

import attrs

import ex9000_async as ex

from .common import Topics, race
from .connection import Message
from .outbox import Outbox


def _text(value: bool | float | None) -> str:
    return ("ON" if value else "OFF") if isinstance(value, bool) else str(value)


class Mirror:
    """What the broker is told of one panel."""

    def __init__(self, panel: ex.Panel, topics: Topics, outbox: Outbox) -> None:
        self._panel, self._topics, self._outbox = panel, topics, outbox
        self._changes, self._statuses = panel.changes(), panel.module_changes()
        self._events = panel.events()

    async def run(self) -> None:
        """Follow the panel.

        Raises:
            BusClosedError: It has closed or crashed.
        """
        await race(self._follow_points(), self._follow_modules(), self._follow_events())
        raise ex.BusClosedError("the panel is closed")

    def unknown(self) -> Iterator[Message]:
        """The messages which say that nothing is known any more."""
        panel = self._panel
        for name in (*panel.outputs, *panel.inputs, *panel.counters):
            yield Message(self._topics(name, "state"), b"None", retain=True)
        for name in panel.modules:
            for topic, text in self._module_topics(name, None).items():
                yield Message(topic, text.encode(), retain=True)

    def _module_topics(self, name: str, status: ex.ModuleStatus | None) -> dict[str, str]:
        known = status if status and status.online else None
        texts = {
            "tripped": _text(known.tripped if known else None),
            "refusing": _text(known.refusing if known else None),
            "status": "online" if known else "offline",
        }
        return {self._topics("modules", name, level): text for level, text in texts.items()}

    async def _follow_points(self) -> None:
        async for change in self._changes:
            self._outbox.keep(self._topics(change.name, "state"), _text(change.value))

    async def _follow_modules(self) -> None:
        async for change in self._statuses:
            for topic, text in self._module_topics(change.name, change.value).items():
                self._outbox.keep(topic, text)

    async def _follow_events(self) -> None:
        async for event in self._events:
            self._outbox.send(self._topics("events"), json.dumps(attrs.asdict(event)))
