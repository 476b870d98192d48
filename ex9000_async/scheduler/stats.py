"""The running counts behind `Bus.stats`."""

import attrs

from ..values import Stats


class Times:
    """The mean and the longest of a series of times."""

    def __init__(self) -> None:
        self._count = 0
        self.mean = self.max = 0.0

    def add(self, seconds: float) -> None:
        """Take in one more."""
        self._count += 1
        self.mean += (seconds - self.mean) / self._count
        if seconds > self.max:
            self.max = seconds


@attrs.define
class Tally:
    """The figures of `Stats`, as they run."""

    requests: int = 0
    shared: int = 0
    waiting: int = 0
    transactions: int = 0
    retries: int = 0
    timeouts: int = 0
    bad_replies: int = 0
    feeds: int = 0
    late_feeds: int = 0
    port_losses: int = 0
    queue_waits: Times = attrs.Factory(Times)
    reply_times: Times = attrs.Factory(Times)

    def snapshot(self) -> Stats:
        """The figures as they are now."""
        return Stats(
            **attrs.asdict(self, filter=lambda _, value: isinstance(value, int)),
            queue_wait_mean=self.queue_waits.mean,
            queue_wait_max=self.queue_waits.max,
            reply_time_mean=self.reply_times.mean,
            reply_time_max=self.reply_times.max,
        )
