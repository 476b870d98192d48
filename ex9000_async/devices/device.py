"""The proxy of one module."""

import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import TypeVar

from .. import _checks
from ..models import Model
from ..protocol.dcon import may_be_in_init
from ..protocol.dialect import Changes, Dialect, Stored
from ..protocol.exchange import Plan
from ..scheduler.job import Kind, Options
from ..values import (
    Bits,
    Config,
    ConfigResult,
    CountEdge,
    InputChange,
    IOState,
    Latches,
    Priority,
    ProtocolName,
    PulseTotals,
    WatchdogStatus,
)
from . import outputs, readdressing, watching
from .outputs import OutputValue
from .reference import ModuleReference

T = TypeVar("T")


class Device:
    """A module on a bus, from `Bus.device` or `Bus.identify`. Channels count from 0."""

    def __init__(self, reference: ModuleReference, options: Options) -> None:
        self._reference = reference
        self._options = options

    def __repr__(self) -> str:
        return f"<Device {self.model} at {self.address} ({self.protocol})>"

    @property
    def address(self) -> int:
        return self._reference.dialect.address

    @property
    def model(self) -> Model:
        return self._reference.dialect.model

    @property
    def protocol(self) -> ProtocolName:
        return self._reference.dialect.protocol

    @property
    def checksum(self) -> bool:
        return self._reference.dialect.checksum

    @property
    def online(self) -> bool:
        """Whether the port is open and the module is not offline. Looking at it sends nothing.

        A module that has not been asked anything yet counts as online.
        """
        return self._reference.scheduler.is_up and not self._reference.module.destination.offline

    @property
    def init_mode(self) -> bool:
        """Whether this is where a module in INIT mode answers: DCON, address 0, 9600 baud."""
        return may_be_in_init(self._reference.dialect, self._reference.scheduler.baudrate)

    def with_options(
        self,
        *,
        priority: Priority | None = None,
        timeout: float | None = None,
        retries: int | None = None,
    ) -> "Device":
        """The same module with other request options. Those not named stay as they are."""
        options = self._options.updated(priority=priority, timeout=timeout, retries=retries)
        if timeout is not None:
            self._reference.scheduler.check_timeout(timeout)
        return Device(self._reference, options)

    def _read(self, operation: str, make: Callable[[Dialect], Plan[T]]) -> Awaitable[T]:
        return self._reference.scheduler.run(
            self._reference.shared_read(operation, self._options, make)
        )

    def _write(
        self, operation: str, make: Callable[[Dialect], Plan[T]], kind: Kind = Kind.CLEAR
    ) -> Awaitable[T]:
        job = self._reference.job(kind, operation, self._options, make)
        return self._reference.module.run(job)

    def _need_inputs(self, operation: str) -> None:
        self._reference.require(operation, self.model.inputs, "inputs")

    def _need_outputs(self, operation: str) -> None:
        self._reference.require(operation, self.model.outputs, "outputs")

    def _input_channel(self, operation: str, channel: object) -> int:
        self._need_inputs(operation)
        name = f"an input channel of the {self.model}"
        return _checks.integer(name, channel, 0, self.model.inputs - 1)

    def _input_channels(self, operation: str, channels: Iterable[int] | None) -> tuple[int, ...]:
        self._need_inputs(operation)
        return _checks.input_channels(channels, self.model.name, self.model.inputs)

    async def read_io(self) -> IOState:
        """Read inputs and outputs: one transaction in DCON, two in Modbus."""
        known = self._reference.module.outputs
        return await self._read(
            "read_io", lambda d: known.comparing(d.read_io(), lambda io: io.outputs)
        )

    async def read_inputs(self) -> Bits:
        self._need_inputs("read_inputs")
        return await self._read("read_inputs", lambda d: d.read_inputs())

    async def read_outputs(self) -> Bits:
        self._need_outputs("read_outputs")
        known = self._reference.module.outputs
        return await self._read(
            "read_outputs", lambda d: known.comparing(d.read_outputs(), lambda o: o)
        )

    async def set_output(self, channel: int, on: bool) -> None:
        """Switch one output, and return once the module has confirmed it."""
        self._need_outputs("set_output")
        await self._set_outputs("set_output", {channel: on})

    async def set_outputs(self, value: OutputValue) -> None:
        """Set all outputs from a mask or a sequence of bools, or those that a mapping names."""
        await self._set_outputs("set_outputs", value)

    async def _set_outputs(self, operation: str, value: OutputValue) -> None:
        self._need_outputs(operation)
        mask, on = outputs.mask_and_value(value, self.model)
        if mask:
            job = self._reference.module.outputs.write_job(
                Kind.OUTPUTS, self._reference.dialect, operation, self._options, mask, on
            )
            await self._reference.module.run(job)

    async def pulse(self, channel: int, seconds: float) -> None:
        """Switch an output on, and off after `seconds`, or at once on cancellation or closing.

        If it cannot be switched off, that error is raised even in place of the cancellation.
        """
        self._need_outputs("pulse")
        [channel] = self.model.check_outputs({channel: True})
        await self._reference.module.outputs.pulse(
            self._reference.dialect, self._options, channel, _checks.positive("seconds", seconds)
        )

    async def read_counter(self, channel: int) -> int:
        channel = self._input_channel("read_counter", channel)
        return await self._read(f"read_counter({channel})", lambda d: d.read_counter(channel))

    async def read_counters(self, *, channels: Iterable[int] | None = None) -> tuple[int, ...]:
        """Read the counters of `channels`, in that order, or else of every input."""
        chosen = self._input_channels("read_counters", channels)
        operation = "read_counters" if channels is None else f"read_counters{list(chosen)}"
        return await self._read(operation, lambda d: d.read_counters(chosen))

    async def clear_counter(self, channel: int) -> None:
        channel = self._input_channel("clear_counter", channel)
        await self._clear(
            f"clear_counter({channel})", [channel], lambda d: d.clear_counter(channel)
        )

    async def clear_counters(self) -> None:
        self._need_inputs("clear_counters")
        await self._clear("clear_counters", range(self.model.inputs), lambda d: d.clear_counters())

    def _clear(
        self, operation: str, channels: Iterable[int], make: Callable[[Dialect], Plan[None]]
    ) -> Awaitable[None]:
        return self._write(
            operation,
            lambda d: self._reference.module.restarts.counters.clearing(make(d), list(channels)),
        )

    async def read_latches(self) -> Latches:
        self._need_inputs("read_latches")
        both = self.model.output_latches
        return await self._read("read_latches", lambda d: d.read_latches(outputs=both))

    async def clear_latches(self) -> None:
        self._need_inputs("clear_latches")
        await self._write("clear_latches", lambda d: d.clear_latches())

    async def read_name(self) -> str:
        return await self._read("read_name", lambda d: d.read_name())

    async def set_name(self, name: str) -> None:
        """Store a name of 1 to 6 characters (DCON only). `identify` goes by this name."""
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}")
        # Any of $#%@~ would start a new command in every module that hears it.
        if not re.fullmatch(r"[ -}]{1,6}", name) or re.search(r"[$#%@]", name):
            raise ValueError(
                f"a name is 1 to 6 printable ASCII characters other than $#%@~, not {name!r}"
            )
        await self._write("set_name", lambda d: d.set_name(name), Kind.SETTING)

    async def read_firmware(self) -> str:
        return await self._read("read_firmware", lambda d: d.read_firmware())

    async def read_reset_status(self) -> bool:
        """Whether the module may have restarted since this was last read (DCON only)."""
        reference = self._reference
        job = reference.job(
            Kind.READ,
            "read_reset_status",
            self._options,
            lambda d: reference.module.restarts.read_flag(d.read_reset_status()),
        )
        return await reference.scheduler.run(job)

    async def read_config(self) -> Config:
        return await self._read("read_config", lambda d: d.read_config())

    async def configure(
        self,
        *,
        address: int | None = None,
        baudrate: int | None = None,
        protocol: ProtocolName | None = None,
        checksum: bool | None = None,
        count_edge: CountEdge | None = None,
    ) -> ConfigResult:
        """Store the settings named. If the address changes at once, this proxy follows it."""
        changes = Changes(
            address=address,
            baudrate=baudrate,
            protocol=protocol,
            checksum=checksum,
            count_edge=count_edge,
        )
        reference = self._reference
        return await self._write(
            "configure", lambda d: readdressing.configure(reference, d, changes), Kind.SETTING
        )

    async def read_safe_outputs(self) -> Bits:
        """Read what the outputs fall to when the watchdog trips."""
        self._need_outputs("read_safe_outputs")
        return await self._read("read_safe_outputs", lambda d: d.read_stored("safe"))

    async def read_power_on_outputs(self) -> Bits:
        self._need_outputs("read_power_on_outputs")
        return await self._read("read_power_on_outputs", lambda d: d.read_stored("power-on"))

    async def set_safe_outputs(self, value: OutputValue, *, move_outputs: bool = False) -> None:
        """Store the safe value. The module can store only what its real outputs show.

        So if they differ from `value`, this raises `ValueError`, or with `move_outputs` drives
        them, stores the value and puts them back.
        """
        await self._store("set_safe_outputs", "safe", value, move_outputs)

    async def set_power_on_outputs(self, value: OutputValue, *, move_outputs: bool = False) -> None:
        """Store the power-on value, in the way of `set_safe_outputs`."""
        await self._store("set_power_on_outputs", "power-on", value, move_outputs)

    async def _store(self, operation: str, which: Stored, value: OutputValue, move: bool) -> None:
        self._need_outputs(operation)
        mask, on = outputs.mask_and_value(value, self.model)
        move = _checks.flag("move_outputs", move)
        module, request = self._reference.module, outputs.StoreRequest(which, mask, on, move)
        await module.run(
            module.outputs.store_job(self._reference.dialect, operation, self._options, request)
        )

    async def arm_watchdog(self, seconds: float) -> None:
        """Enable the host watchdog, for 0.1 to 25.5 s, and feed it until the bus closes."""
        seconds = _checks.watchdog_time(seconds)
        module = self._reference.module
        await module.run(module.watchdog.arm_job(self._reference.dialect, self._options, seconds))

    async def disarm_watchdog(self) -> None:
        await self._write("disarm_watchdog", self._reference.module.watchdog.disarm, Kind.SETTING)

    async def read_watchdog(self) -> WatchdogStatus:
        return await self._read("read_watchdog", self._reference.module.watchdog.read)

    async def read_tripped(self) -> bool:
        """Read whether the watchdog has tripped. This takes one transaction, on every model."""
        return await self._read("read_tripped", self._reference.module.watchdog.read_tripped)

    async def clear_watchdog(self) -> None:
        """Clear a trip. The outputs stay safe until set, and the watchdog must be armed again."""
        await self._write(
            "clear_watchdog", self._reference.module.watchdog.clear_trip, Kind.SETTING
        )

    async def read_trip_count(self) -> int:
        """Read how often the watchdog has tripped (the EX9068, over Modbus)."""
        self._reference.require("read_trip_count", self.model.trip_counter, "trip counter")
        return await self._read("read_trip_count", lambda d: d.read_trip_count())

    async def reset_trip_count(self) -> None:
        self._reference.require("reset_trip_count", self.model.trip_counter, "trip counter")
        await self._write("reset_trip_count", lambda d: d.reset_trip_count())

    def watch_inputs(
        self, interval: float = 0.05, *, latches: bool = False
    ) -> AsyncGenerator[InputChange, None]:
        """Yield the inputs, then each change and each outage.

        With `latches`, a pulse between two polls gives one item with both `rose` and `fell` set.
        """
        self._need_inputs("watch_inputs")
        interval, latches = _checks.positive("interval", interval), _checks.flag("latches", latches)
        watcher = watching.LatchWatcher if latches else watching.InputWatcher
        return watcher(self._reference, self._options, interval)

    def watch_pulses(
        self,
        interval: float = 1.0,
        *,
        max_rate: float = 100.0,
        channels: Iterable[int] | None = None,
    ) -> AsyncGenerator[PulseTotals, None]:
        """Yield each input's pulses since the watch began, every `interval`.

        A counter that falls has wrapped if `max_rate` pulses a second could have taken it there.
        Otherwise the module has restarted.
        """
        chosen = self._input_channels("watch_pulses", channels)
        interval = _checks.positive("interval", interval)
        max_rate = _checks.positive("max_rate", max_rate)
        return watching.PulseWatcher(self._reference, self._options, interval, max_rate, chosen)
