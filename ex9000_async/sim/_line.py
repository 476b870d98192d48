"""The user's handle on a simulated line."""

import errno
import operator
import random
import sys
from typing import Literal

import anyio.abc

from .. import _checks
from ..models import Model
from ..values import ProtocolName
from ._faults import APPLIED_CODES, Aim, ExceptionRule, Fault, Rule
from ._module import Module
from ._records import Frame, LineStats
from ._roster import Roster
from ._state import Settings, State
from ._stream import Stream
from ._wire import Wire


class Line:
    """An RS-485 line with one host and any number of simulated modules.

    Pass it to `open_bus` as the port, or serve it with `serve_pty` or `serve_tcp`. It needs an
    event loop only while a host is connected, and then belongs to that loop's thread.
    `line[address]` gives a module, or raises `KeyError`.

    Args:
        baudrate: The default rate of its modules; 9600 if not given.
        wire_time: Whether bytes take as long as on a real line. By default they do if
            `baudrate` is given, and otherwise take no time.
        echo: Whether the host's adapter hears itself.
    """

    def __init__(
        self, *, baudrate: int | None = None, wire_time: bool | None = None, echo: bool = False
    ) -> None:
        self._baudrate = 9600 if baudrate is None else _checks.baudrate(baudrate)
        timed = baudrate is not None if wire_time is None else _checks.flag("wire_time", wire_time)
        self._modules: list[Module] = []
        self._roster = Roster()
        self._wire = Wire(self._roster, timed, _checks.flag("echo", echo))

    def __repr__(self) -> str:
        return f"<sim.Line at {self._baudrate} baud with {len(self._modules)} module(s)>"

    def __getitem__(self, address: int) -> Module:
        """The first module that answers at `address`, or else the first that has it stored."""
        running = [module for module in self._modules if module.address == address]
        stored = [module for module in self._modules if module._state.stored.address == address]
        if not running and not stored:
            present = sorted({module.address for module in self._modules})
            raise KeyError(f"no simulated module has address {address!r}; the line has {present}")
        return (running or stored)[0]

    @property
    def baudrate(self) -> int:
        """The default rate of its modules, and the rate of a host on TCP."""
        return self._baudrate

    @property
    def wire_time(self) -> bool:
        """Whether bytes take as long as on a real line."""
        return self._wire.timed

    @property
    def echo(self) -> bool:
        """Whether the host's adapter hears itself. It may be set at any time."""
        return self._wire.echo

    @echo.setter
    def echo(self, echo: bool) -> None:
        self._wire.echo = _checks.flag("echo", echo)

    @property
    def modules(self) -> tuple[Module, ...]:
        """Its modules, in the order added."""
        return tuple(self._modules)

    @property
    def stats(self) -> LineStats:
        """The counts of the host's frames and of its mistakes, as they are now."""
        wire = self._wire
        return LineStats(
            frames=wire.frames,
            early_frames=wire.early_frames,
            collisions=wire.collisions,
            overruns=wire.overruns,
        )

    @property
    def frames(self) -> tuple[Frame, ...]:
        """The last 10,000 frames of both sides, the host's junk included, oldest first."""
        return tuple(sorted(self._wire.log, key=operator.attrgetter("time")))

    def add(
        self,
        address: int,
        model: str | Model,
        *,
        protocol: ProtocolName = "modbus",
        checksum: bool = False,
        baudrate: int | None = None,
        ignored_writes: Literal["acknowledge", "refuse"] = "acknowledge",
    ) -> Module:
        """Put a freshly powered module on the line, also while a bus is open.

        Args:
            address: Its stored address. Two modules may share one. Both then act, and their
                replies garble each other.
            model: A `Model`, or a name in any spelling that `Model.named` takes.
            protocol: "modbus" or "dcon".
            checksum: Whether it demands the DCON checksum.
            baudrate: Its stored rate. The default is the line's. It hears no host at another.
            ignored_writes: How it answers a Modbus write while it is tripped, which the manuals
                leave open. With "acknowledge" it answers as if it had obeyed, and with "refuse"
                it answers with exception 04.

        Returns:
            The module, which `line[address]` also gives.

        Raises:
            ValueError: A setting is out of range, or the model's Modbus map is not simulated.
        """
        model = model if isinstance(model, Model) else Model.named(model)
        _checks.one_of("protocol", protocol, _checks.PROTOCOLS)
        _checks.one_of("ignored_writes", ignored_writes, ("acknowledge", "refuse"))
        if protocol == "modbus" and not model.modbus:
            raise ValueError(
                f"the Modbus map of the {model} differs from the family's and is not simulated; "
                "add it in dcon"
            )
        settings = Settings(
            _checks.address(address, protocol),
            protocol,
            _checks.flag("checksum", checksum),
            self._baudrate if baudrate is None else _checks.baudrate(baudrate),
        )
        state = State(model, settings, ignored_writes == "refuse", self._roster.forget_addresses)
        self._roster.add(state)
        self._modules.append(Module(state))
        return self._modules[-1]

    async def connect(self, baudrate: int) -> anyio.abc.ByteStream:
        """Open the host's end as an anyio `ByteStream`. `open_bus` calls this.

        Args:
            baudrate: The host's rate. Only the modules at that rate hear it.

        Raises:
            OSError: The adapter is unplugged, or another host holds the line.
        """
        stream = Stream(self._wire, _checks.baudrate(baudrate))
        if not self._wire.plugged:
            raise OSError(errno.ENODEV, "the simulated adapter is unplugged")
        self._wire.attach(stream)
        return stream

    def unplug(self) -> None:
        """Pull out the host's adapter: its port fails at once, and what is on the wire is lost."""
        self._wire.plug(False)

    def plug_in(self) -> None:
        """Put the adapter back, so that the host can open its port again."""
        self._wire.plug(True)

    def inject(
        self,
        fault: Fault | str,
        *,
        times: int | None = 1,
        rate: float | None = None,
        seed: int = 0,
        address: int | None = None,
        delay: float = 0.3,
    ) -> None:
        """Spoil transactions from now on. Different faults may strike the same reply.

        Args:
            fault: A `Fault`, or its value such as "lost_reply".
            times: How many of the next replies it strikes; `None` for all.
            rate: The share of replies that it strikes, from 0 to 1, in place of `times`.
            seed: Decides which replies, and where they are cut or flipped.
            address: The only module that it strikes.
            delay: For "late", the seconds from the end of the request to the reply.

        Raises:
            ValueError: An argument is out of range, or both `times` and `rate` are given.
        """
        fault = Fault(_checks.one_of("fault", fault, [kind.value for kind in Fault]))
        aim = _aim(fault, times, rate, seed, address)
        self._roster.faults.add(Rule(fault, aim, _checks.positive("delay", delay)))

    def inject_exception(
        self,
        code: int,
        *,
        applied: bool | None = None,
        times: int | None = 1,
        rate: float | None = None,
        seed: int = 0,
        address: int | None = None,
    ) -> None:
        """Answer Modbus requests with an exception from now on. DCON is not affected.

        Codes 0x0A and 0x0B come from a gateway, so they also answer for an address where no
        module is. A watchdog's feed never gets an exception, and still feeds its module.

        Args:
            code: The exception code, from 1 to 255.
            applied: Whether the module acts on the request all the same. By default it does for
                0x04, 0x05 and 0x0B, which leave that open, and does not for any other code.
            times: How many of the next requests it answers; `None` for all.
            rate: The share of requests that it answers, from 0 to 1, in place of `times`.
            seed: Decides which requests.
            address: The only address that it answers for.

        Raises:
            ValueError: An argument is out of range, or both `times` and `rate` are given.
            TypeError: An argument has the wrong type.
        """
        code = _checks.integer("code", code, 1, 255)
        applied = code in APPLIED_CODES if applied is None else _checks.flag("applied", applied)
        aim = _aim(f"exception {code} {applied}", times, rate, seed, address)
        self._roster.faults.add_exception(ExceptionRule(code, applied, aim))

    def clear_faults(self) -> None:
        """Withdraw every fault and exception. A reply already on its way stays as it is."""
        self._roster.faults.clear()

    def send_noise(self, data: bytes) -> None:
        """Make the host hear these bytes now. They take no time and harm no frame."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"data must be bytes, not {data!r}")
        self._wire.noise(bytes(data))


def _aim(kind: str, times: int | None, rate: float | None, seed: int, address: int | None) -> Aim:
    if times is not None:
        times = _checks.integer("times", times, 0, sys.maxsize)
    if rate is not None:
        if _checks.positive("rate", rate, or_zero=True) > 1:
            raise ValueError(f"rate must be from 0 to 1, not {rate!r}")
        if times not in (1, None):
            raise ValueError("give times or rate, not both")
    if address is not None:
        address = _checks.integer("address", address, 0, 255)
    seed = _checks.integer("seed", seed, -(2**64), 2**64)
    # Faults that were given the same seed must not all strike the same replies.
    return Aim(times, rate, address, random.Random(f"{seed} {kind} {address}"))


def wire_of(line: Line) -> Wire:
    """The inside of a line, for the servers."""
    if not isinstance(line, Line):
        raise TypeError(f"line must be a sim.Line, not {line!r}")
    return line._wire
