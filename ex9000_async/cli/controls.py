"""The lines that `ex9000 simulate` takes on standard input, and what they do to the modules."""

import asyncio
import difflib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Protocol, TypeVar

import attrs

import ex9000_async as ex
from ex9000_async import sim

from . import parse
from .output import address_text, value_text
from .streams import LONGEST_LINE

T = TypeVar("T")

_PULSE_TIME = 0.5
_USAGE = {
    "set": ("INPUT on|off", "set an input"),
    "pulse": ("INPUT [TIME]", f"flip an input, and back after {_PULSE_TIME} s or TIME"),
    "count": ("INPUT NUMBER", "give an input that many pulses at once"),
    "power-cycle": ("MODULE [init]", "switch a module off and on"),
    "disconnect": ("MODULE", "take a module off the line"),
    "reconnect": ("MODULE", "put it back"),
}


@attrs.frozen
class Input:
    """A simulated input, by the name that it is shown with."""

    name: str = attrs.field(eq=False)
    module: sim.Module
    channel: int
    invert: bool = attrs.field(default=False, eq=False)

    @property
    def on(self) -> bool:
        """Its state as a panel reads it, after `invert`."""
        return self.module.inputs[self.channel] != self.invert


class Names(Protocol):
    """What the modules and their channels are called, in commands and in reports."""

    #: Says what INPUT and MODULE stand for.
    legend: str

    def module(self, word: str) -> sim.Module:
        """Raises `ValueError` if no module is called so."""

    def input(self, words: list[str]) -> tuple[Input, list[str]]:
        """The input that the first words name, and the other words. Raises `ValueError`."""

    def change(self, module: sim.Module, before: int, now: sim.OutputChange) -> Iterator[str]:
        """Lines that report a change of outputs from the mask `before`."""


class Addresses:
    """Names modules by address, and channels by number."""

    legend = "MODULE is an address, and INPUT an address and a channel, as in: set 1 3 on"

    def __init__(self, line: sim.Line) -> None:
        self._line = line

    def module(self, word: str) -> sim.Module:
        """Find the module at an address."""
        try:
            return self._line[parse.address(word)]
        except KeyError as error:
            raise ValueError(error.args[0]) from None

    def input(self, words: list[str]) -> tuple[Input, list[str]]:
        """Take an address and a channel from the words. Give that input and the other words."""
        if len(words) < 2:
            raise ValueError("an input is an address and a channel, such as 1 3")
        module, channel = self.module(words[0]), parse.channel(words[1])
        if channel >= module.model.inputs:
            raise ValueError(f"the {module.model} at {module.address} has no input {channel}")
        return Input(f"{address_text(module.address)} input {channel}", module, channel), words[2:]

    def change(self, module: sim.Module, before: int, now: sim.OutputChange) -> Iterator[str]:
        """Describe a change of outputs in one line, which shows them all."""
        yield f"{address_text(module.address)} outputs {value_text(now.outputs)}"


def _named(kind: str, word: str, things: Mapping[str, T]) -> T:
    if word not in things:
        close = difflib.get_close_matches(word.lower(), things, 1)
        raise ValueError(f"no {kind} is called {word!r}" + (f"; try {close[0]}" if close else ""))
    return things[word]


class Points:
    """Names modules and channels as a panel file does. An input's state is after its `invert`."""

    legend = "INPUT names an input or a counter of the panel, and MODULE a module."

    def __init__(self, panel: ex.PanelSettings, modules: Mapping[str, sim.Module]) -> None:
        self._modules = modules
        self._inputs = {
            name: Input(name, modules[point.module], point.channel, getattr(point, "invert", False))
            for section in (panel.inputs, panel.counters)
            for name, point in section.items()
        }
        self._outputs = {
            module: [f"{name} output {channel}" for channel in range(module.model.outputs)]
            for name, module in modules.items()
        }
        for name, output in panel.outputs.items():
            self._outputs[modules[output.module]][output.channel] = name

    def module(self, word: str) -> sim.Module:
        """Find the module with a name."""
        return _named("module", word, self._modules)

    def input(self, words: list[str]) -> tuple[Input, list[str]]:
        """Take a point's name from the words. Give that input and the other words."""
        return _named("input or counter", words[0], self._inputs), words[1:]

    def change(self, module: sim.Module, before: int, now: sim.OutputChange) -> Iterator[str]:
        """Describe a change of outputs, in one line for each output that moved."""
        for channel, name in enumerate(self._outputs[module]):
            if now.outputs[channel] != bool(before >> channel & 1):
                yield f"{name} {'on' if now.outputs[channel] else 'off'}"


def _as_verb(word: str) -> str:
    return word.lower().replace("_", "-")


def _is_short_set(text: str, words: list[str]) -> bool:
    """Whether "set" is left out: `tank_low on`, or `1 3=on` as `ex9000 write` spells it."""
    if _as_verb(words[0]) in _USAGE:
        return "=" in text and len(words) == 2  # A point may be named like a command.
    return "=" in text or (len(words) > 1 and words[-1].lower() in ("on", "off"))


class Controls:
    """Obeys typed lines, and reports each thing done with `say` and each mistake with `note`."""

    def __init__(
        self, names: Names, say: Callable[[str], None], note: Callable[[str], None]
    ) -> None:
        self._names, self._say, self._note = names, say, note
        self._pulses: dict[Input, asyncio.TimerHandle] = {}

    def obey(self, line: bytes) -> None:
        """Carry out one typed line, or say what is wrong with it."""
        try:
            if len(line) > LONGEST_LINE:
                raise ValueError(f"a line has at most {LONGEST_LINE} characters")
            text = line.decode("utf-8-sig", "replace").partition("#")[0]
            if words := text.replace("=", " ").split():
                self._obey(*(["set", *words] if _is_short_set(text, words) else words))
        except ValueError as error:
            self._note(f"error: {error}")

    def _obey(self, verb: str, *words: str) -> None:
        typed, verb = verb, _as_verb(verb)
        if verb in ("help", "?"):
            for name, (arguments, meaning) in _USAGE.items():
                self._say(f"{f'{name} {arguments}':<27}{meaning}")
            self._say(self._names.legend)
            return
        if verb not in _USAGE:
            raise ValueError(f"{typed[:20]!r} is no command. Type help for a list")
        arguments = _USAGE[verb][0]
        act = self._on_input if arguments.startswith("INPUT") else self._on_module
        if not (words and act(verb, list(words))):
            raise ValueError(f"write {verb} {arguments}. {self._names.legend}")

    def _on_input(self, verb: str, words: list[str]) -> bool:
        """Return whether the words fit the verb."""
        target, rest = self._names.input(words)
        match verb, rest:
            case "set", [state]:
                self._set(target, parse.switch(state))
            case "pulse", [] | [_]:
                self._pulse(target, parse.seconds(rest[0]) if rest else _PULSE_TIME)
            case "count", [number] if re.fullmatch(r"[0-9]{1,9}", number):
                target.module.pulse_input(target.channel, int(number))
                self._say(f"{target.name} got {int(number)} pulse(s)")
            case _:
                return False
        return True

    def _on_module(self, verb: str, words: list[str]) -> bool:
        """Return whether the words fit the verb."""
        module = self._names.module(words[0])
        match verb, [word.lower() for word in words[1:]]:
            case "power-cycle", [] | ["init"] as init:
                module.power_cycle(init=bool(init))
            case "disconnect", []:
                module.disconnect()
            case "reconnect", []:
                module.reconnect()
            case _:
                return False
        self._say(f"module {words[0]} is {verb.removesuffix('e')}ed")
        return True

    def _set(self, target: Input, on: bool) -> None:
        if timer := self._pulses.pop(target, None):
            timer.cancel()
        target.module.set_input(target.channel, on != target.invert)
        self._say(f"{target.name} {'on' if on else 'off'}")

    def _pulse(self, target: Input, seconds: float) -> None:
        if target in self._pulses:  # It ends now, so that each pulse has both its edges.
            self._set(target, not target.on)
        self._set(target, not target.on)
        loop = asyncio.get_running_loop()
        self._pulses[target] = loop.call_later(seconds, self._set, target, not target.on)
