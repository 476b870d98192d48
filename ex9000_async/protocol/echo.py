"""Tells a module's reply from the adapter's echo of the request.

Invariant: bytes that could be the echo are taken for the reply only after the echo has passed, or
when the adapter is known not to echo. That is learnt only from a reply with too little before it
to be a damaged echo, never from silence.
"""

from typing import Any

from .exchange import GLITCHES, Exchange


class EchoFilter:
    """Knows whether the adapter echoes. Unless it was told, it learns that from the traffic."""

    def __init__(self, setting: bool | None) -> None:
        self._setting = setting
        self.echoes = setting

    def forget(self) -> None:
        """Start again, since the adapter may be another."""
        self.echoes = self._setting

    def find_reply(self, exchange: Exchange[Any], heard: bytes) -> bytes | None:
        """Give the module's reply among the bytes heard, or `None` if there is none yet."""
        rest = self._after_echo(exchange, heard)
        echoed = len(rest) < len(heard)
        span = exchange.find(rest)
        reply = None if span is None else rest[span[0] : span[1]]
        if reply and not echoed and self.echoes is not False and reply in exchange.request:
            return None
        if self._setting is None and exchange.echo_probe is None:
            if echoed:
                self.echoes = True
            elif span and len(rest[: span[0]].strip(GLITCHES)) < len(exchange.request) // 2:
                # One missing echo may be a fault, so it takes two to unlearn.
                self.echoes = None if self.echoes else False
        return reply

    def is_garbled(self, exchange: Exchange[Any], heard: bytes) -> bool:
        """Whether bytes that held no reply held more than an echo and glitches."""
        return bool(self._after_echo(exchange, heard).strip(GLITCHES))

    def _after_echo(self, exchange: Exchange[Any], heard: bytes) -> bytes:
        if self.echoes is False and exchange.echo_probe is not None:
            return heard
        _, echo, rest = heard.partition(exchange.request)
        return rest if echo else heard
