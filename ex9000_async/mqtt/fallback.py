"""Switches outputs to their safe values when the broker has been gone for too long."""

import asyncio
import contextlib
from collections.abc import Callable

import ex9000_async as ex

from . import contact
from .common import clock, logger

_RETRY = 0.5


def ping_interval(off_after: float | None) -> float:
    """Seconds between pings, so that several fit into that time."""
    return contact.INTERVAL if off_after is None else min(contact.INTERVAL, off_after / 4)


class Fallback:
    """Acts once in each outage. Only an answered ping is contact, so a frozen broker is gone."""

    def __init__(self, panel: ex.Panel, last_contact: Callable[[], float], seconds: float) -> None:
        self._panel, self._last_contact, self._seconds = panel, last_contact, seconds
        self._interval = ping_interval(seconds)

    async def run(self) -> None:
        """Watch the contact until cancelled."""
        while True:
            # The broker may have been there until the next ping was due.
            left = self._last_contact() + self._interval + self._seconds - clock()
            if left > 0:
                await asyncio.sleep(min(left, self._interval))
                continue
            logger.warning(
                "%s: no contact with the broker for %g s, so outputs go to their safe values",
                self._panel.settings.name,
                self._seconds,
            )
            await self._go_safe(clock())

    async def _go_safe(self, began: float) -> None:
        """Return once the broker is back."""
        settings, outputs = self._panel.settings.outputs, self._panel.outputs
        # The offs begin first, so that none of them can displace a safe "on".
        offs = [self._off(each) for name, each in outputs.items() if not settings[name].safe]
        ons = [self._on(each, began) for name, each in outputs.items() if settings[name].safe]
        tasks = [asyncio.create_task(work, name="ex9000 bridge") for work in offs + ons]
        try:
            # A ping from before the outage may still be answered, and does not end it.
            while self._last_contact() < began:  # noqa: ASYNC110
                await asyncio.sleep(self._interval)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _off(self, output: ex.OutputPoint) -> None:
        # The panel reports an off that fails, and sends it when the module is back.
        with contextlib.suppress(ex.Ex9000Error):
            await output.set(False)

    async def _on(self, output: ex.OutputPoint, began: float) -> None:
        # The panel never owes an "on", so this tries again, but only while the broker is gone.
        while True:
            try:
                await output.set(True)
                return
            except (ex.InterlockError, ex.BusClosedError, ex.UnsupportedError) as refusal:
                # Another try would start the load at the moment when a stop button is released.
                name = self._panel.settings.name
                logger.warning("%s: %s is not at its safe value: %s", name, output.name, refusal)
                return
            except ex.Ex9000Error:
                await asyncio.sleep(_RETRY)
            if self._last_contact() >= began:
                return
