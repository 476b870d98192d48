"""What a panel file says, as data. Attributes are named as the file's keys, and times are seconds.

Only `load_panel` makes these, so whoever holds one may rely on its having been checked.
"""

import functools
from collections.abc import Iterable, Mapping

import attrs

from .models import Model
from .values import ProtocolName


class PanelFileError(ValueError):
    """A panel's settings have mistakes.

    Attributes:
        source: The file's path, or "the panel's settings" for a mapping.
        mistakes: One line for each mistake, which begins with its key.
    """

    def __init__(self, source: str, mistakes: Iterable[str]) -> None:
        self.source, self.mistakes = source, tuple(mistakes)
        super().__init__(self.source, self.mistakes)

    def __str__(self) -> str:
        count = "1 mistake" if len(self.mistakes) == 1 else f"{len(self.mistakes)} mistakes"
        return "\n  ".join([f"{count} in {self.source}:", *self.mistakes])


@attrs.frozen(kw_only=True)
class LineSettings:
    """One RS-485 line: the arguments of `open_bus`."""

    port: str
    baudrate: int = 9600
    protocol: ProtocolName = "modbus"
    checksum: bool = False
    timeout: float = 0.2
    retries: int = 2
    gap: float | None = None
    echo: bool | None = None
    heartbeat: float | None = None
    require_port: bool = False


@attrs.frozen(kw_only=True)
class ModuleSettings:
    """One module. Where the file leaves out `line`, `protocol` or `checksum`, it is filled in."""

    line: str
    address: int
    model: Model
    protocol: ProtocolName
    checksum: bool
    watchdog: float | None = None
    interval: float = 0.1


@attrs.frozen(kw_only=True)
class InputSettings:
    """One input point."""

    module: str
    channel: int
    invert: bool = False
    debounce: float = 0.0


@attrs.frozen(kw_only=True)
class OutputSettings:
    """One output point."""

    module: str
    channel: int
    requires: tuple[str, ...] = ()
    max_on: float | None = None
    safe: bool = False
    restore: bool = False


@attrs.frozen(kw_only=True)
class CounterSettings:
    """One counter point."""

    module: str
    channel: int
    scale: float = 1
    unit: str | None = None


@attrs.frozen(kw_only=True)
class InterlockSettings:
    """Outputs that are never on together."""

    outputs: tuple[str, ...]
    dead_time: float = 0.0


@attrs.frozen(kw_only=True, slots=False)
class PanelSettings:
    """A checked panel file, from `load_panel`. Its mappings are read-only, in the file's order."""

    name: str
    lines: Mapping[str, LineSettings]
    modules: Mapping[str, ModuleSettings]
    inputs: Mapping[str, InputSettings]
    outputs: Mapping[str, OutputSettings]
    counters: Mapping[str, CounterSettings]
    interlocks: tuple[InterlockSettings, ...]

    def polls(self, module: str) -> dict[str, tuple[int, ...]]:
        """Tell what a panel reads from a module at each interval.

        Args:
            module: The module's name.

        Returns:
            The name of each `Device` read, with the counters' channels for "read_counters" and no
            channels for the others. A module without points has no reads.

        Raises:
            KeyError: No module has that name.
        """
        return dict(self._polls[module])

    @functools.cached_property
    def _polls(self) -> dict[str, dict[str, tuple[int, ...]]]:
        required = {name for output in self.outputs.values() for name in output.requires}
        guarding = {point.module for name, point in self.inputs.items() if name in required}
        polls: dict[str, dict[str, tuple[int, ...]]] = {name: {} for name in self.modules}
        for call, points in (("read_inputs", self.inputs), ("read_outputs", self.outputs)):
            for point in points.values():
                polls[point.module][call] = ()
        for name, module in self.modules.items():
            # Modbus reads each side by itself, and a stop must not wait for the second reply.
            apart = module.protocol == "modbus" and name in guarding
            if len(polls[name]) == 2 and not apart:
                polls[name] = {"read_io": ()}
        for counter in self.counters.values():
            channels = {counter.channel, *polls[counter.module].get("read_counters", ())}
            polls[counter.module]["read_counters"] = tuple(sorted(channels))
        return polls
