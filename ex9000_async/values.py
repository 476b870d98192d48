"""The immutable values that calls take and return."""

import enum
from collections.abc import Iterator, Sequence
from typing import Literal, overload

import attrs

from .models import Model

ProtocolName = Literal["modbus", "dcon"]
CountEdge = Literal["rising", "falling"]


class Priority(enum.IntEnum):
    """A request's place in the queue. Writes default to `HIGH` and reads to `NORMAL`."""

    LOW = 0
    NORMAL = 1
    HIGH = 2
    URGENT = 3


@attrs.frozen(eq=False, repr=False)
class Bits(Sequence[bool]):
    """The states of `width` channels, with channel 0 in bit 0 of `mask`.

    It is true if any channel is on, and equal to its mask and to the list of its bools.
    """

    mask: int
    width: int

    def __attrs_post_init__(self) -> None:
        if self.width < 0 or not 0 <= self.mask < 1 << self.width:
            raise ValueError(f"mask {self.mask:#x} does not fit in {self.width} channels")

    @overload
    def __getitem__(self, index: int) -> bool: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[bool, ...]: ...
    def __getitem__(self, index: int | slice) -> bool | tuple[bool, ...]:
        try:
            return tuple(self)[index]
        except IndexError:
            raise IndexError(f"no channel {index} among these {self.width}") from None

    def __iter__(self) -> Iterator[bool]:
        return (bool(self.mask >> channel & 1) for channel in range(self.width))

    def __len__(self) -> int:
        return self.width

    def __index__(self) -> int:
        return self.mask

    def __bool__(self) -> bool:
        return bool(self.mask)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Bits):
            return self.mask == other.mask and self.width == other.width
        if isinstance(other, int):
            return self.mask == other
        if isinstance(other, list):
            return list(self) == other
        return NotImplemented

    def __hash__(self) -> int:
        return hash(self.mask)

    def __repr__(self) -> str:
        on = [channel for channel, state in enumerate(self) if state]
        return f"<Bits on={on} of {self.width}>"


@attrs.frozen
class IOState:
    """A module's inputs and outputs. A side that the model lacks has no channels."""

    inputs: Bits
    outputs: Bits


@attrs.frozen(kw_only=True)
class Latches:
    """Which channels have gone high, and which low, since the latches were last cleared.

    The output latches are `None` on a model without them.
    """

    high: Bits
    low: Bits
    outputs_high: Bits | None = None
    outputs_low: Bits | None = None


@attrs.frozen(kw_only=True)
class WatchdogStatus:
    """The host watchdog as the module reports it. `timeout` is in seconds."""

    enabled: bool
    timeout: float
    tripped: bool


@attrs.frozen(kw_only=True)
class Config:
    """The settings in a module's EEPROM. One that the module does not tell is `None`."""

    address: int
    baudrate: int
    protocol: ProtocolName | None
    checksum: bool | None
    count_edge: CountEdge | None


@attrs.frozen(kw_only=True)
class ConfigResult:
    """The stored settings before and after `configure`, and whether they await a power cycle."""

    old: Config
    new: Config
    needs_power_cycle: bool


@attrs.frozen(kw_only=True)
class InputChange:
    """An item of `watch_inputs`. `time` is Unix time; `inputs` is `None` during an outage."""

    time: float
    inputs: Bits | None
    rose: Bits
    fell: Bits


@attrs.frozen(kw_only=True)
class PulseTotals:
    """An item of `watch_pulses`.

    Attributes:
        time: Unix time.
        totals: Pulses on each input since the watch began.
        reachable: False if this poll failed, so that `totals` are those of the last good one.
        reset: True if counters restarted since the last poll, so that pulses may be missing.
    """

    time: float
    totals: tuple[int, ...]
    reachable: bool
    reset: bool


@attrs.frozen(kw_only=True)
class FoundModule:
    """An item of `scan`.

    Attributes:
        model: `None` if neither the name nor the channel counts tell it.
        name: What the module calls itself, if it tells.
        init_mode: It answers as a module in INIT mode does: DCON, address 0, 9600 baud.
        garbled: Only garbled replies came, as when two modules share the address.
        digital: False for a module of another family, such as an analog one.
    """

    address: int
    protocol: ProtocolName
    checksum: bool
    baudrate: int
    model: Model | None = None
    name: str | None = None
    init_mode: bool = False
    garbled: bool = False
    digital: bool = True


class EventKind(enum.StrEnum):
    """What an `Event` reports. Later releases may add kinds."""

    PORT_LOST = "port_lost"
    PORT_RESTORED = "port_restored"
    OFFLINE = "offline"
    ONLINE = "online"
    TRIPPED = "tripped"
    POWER_CYCLED = "power_cycled"
    FEED_LATE = "feed_late"
    HEARTBEAT_LOST = "heartbeat_lost"
    OUTPUT_STUCK = "output_stuck"
    MISSED = "missed"
    OUTPUT_SETTLED = "output_settled"
    WATCHDOG_REARMED = "watchdog_rearmed"


@attrs.frozen(kw_only=True)
class Event:
    """An item of `Bus.events`. `time` is Unix time; `missed` counts the events a reader lost."""

    kind: EventKind
    time: float
    message: str
    address: int | None = None
    protocol: ProtocolName | None = None
    missed: int = 0


@attrs.frozen(kw_only=True)
class Stats:
    """Counts since the bus opened, and times in seconds.

    Attributes:
        requests: Calls that entered the queue.
        shared: Reads that joined an identical waiting read.
        waiting: Calls that are queued or in flight now.
        transactions: Frames sent, retries included and feeds not.
        retries: Frames sent again.
        timeouts: Frames that met silence.
        bad_replies: Frames that met only garbled bytes.
        feeds: Keepalive frames sent.
        late_feeds: Feeds that missed their deadline.
        port_losses: Times that the port was lost.
        queue_wait_mean: From a call to its first frame.
        reply_time_mean: From the start of a frame to the end of its reply.
    """

    requests: int
    shared: int
    waiting: int
    transactions: int
    retries: int
    timeouts: int
    bad_replies: int
    feeds: int
    late_feeds: int
    port_losses: int
    queue_wait_mean: float
    queue_wait_max: float
    reply_time_mean: float
    reply_time_max: float
