"""How long bytes, gaps and exchanges take on a line."""

from typing import Any

from ..protocol.exchange import Exchange

_BITS_PER_BYTE = 10
# USB adapters hand bytes over every 16 ms, so a shorter silence does not show that a frame ended.
_USB_LULL = 0.025
# A frame starts on the wire a little after it is written. Only a reply proves when it ended.
_SEND_JITTER = 0.001


class WireTime:
    """The arithmetic of one line, in seconds. On an `instant` line, bytes take no time."""

    def __init__(self, baudrate: int, least_gap: float, *, instant: bool = False) -> None:
        self.baudrate = baudrate
        self._least_gap, self._instant = least_gap, instant
        self._byte = 0.0 if instant else _BITS_PER_BYTE / baudrate
        #: The silence which shows that a frame has ended.
        self.lull = 0.0 if instant else _USB_LULL + 2 * self._byte

    def of_bytes(self, size: int) -> float:
        """The time that `size` bytes take."""
        return size * self._byte

    def gap_for(self, exchange: Exchange[Any]) -> float:
        """The silence needed before and after an exchange."""
        needed = 0.0 if self._instant else exchange.gap(self.baudrate)
        return needed if needed > self._least_gap else self._least_gap

    def pause_after(self, broadcast: Exchange[Any]) -> float:
        """The time to leave, beside the gap, after a frame that gets no reply."""
        return 0.0 if self._instant else _SEND_JITTER + broadcast.pause

    def time_for(self, exchange: Exchange[Any], timeout: float) -> float:
        """The longest that an exchange holds the line, from its first byte."""
        time = (len(exchange.request) + exchange.reply_size) * self._byte + self.gap_for(exchange)
        if not exchange.reply_size:
            return time + self.pause_after(exchange)
        return time + timeout + (self.lull if exchange.open_ended else 0.0)
