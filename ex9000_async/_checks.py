"""Checks of arguments, each with an error that names the argument and what it may be."""

import operator
import sys
from collections.abc import Collection, Iterable
from typing import SupportsIndex, TypeVar

T = TypeVar("T")

BAUDRATES = (1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200)
"""The eight rates that the modules offer, slowest first."""

PROTOCOLS = ("modbus", "dcon")
LONGEST_WATCHDOG = 25.5


def integer(name: str, value: object, low: int, high: int) -> int:
    """Accept a whole number from `low` to `high`, but no bool."""
    # A bool is an int to Python, but `set_outputs(True)` never means "mask 1".
    if type(value) is int:
        number = value
    elif isinstance(value, bool) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    else:
        number = operator.index(value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be from {low} to {high}, not {number}")
    return number


def flag(name: str, value: object) -> bool:
    """Accept a bool, 0 or 1. Truthiness would turn the string "off" into on."""
    if not isinstance(value, int):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    if value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Accept a finite number above 0, and with `or_zero` also 0."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= value <= sys.float_info.max or (value == 0 and not or_zero):
        bound = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name} must be finite and {bound}, not {value!r}")
    return float(value)


def many(name: str, values: Iterable[T]) -> Iterable[T]:
    """Accept any iterable but text and bytes, which are never meant as a list."""
    if not isinstance(values, Iterable) or isinstance(values, str | bytes):
        raise TypeError(f"{name} must be a list or another iterable, not {values!r}")
    return values


def one_of(name: str, value: T, choices: Collection[object]) -> T:
    """Accept one of the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def baudrate(value: object) -> int:
    """Accept one of `BAUDRATES`."""
    return one_of("baudrate", integer("baudrate", value, 0, 2**32), BAUDRATES)


def address(value: object, protocol: str) -> int:
    """Accept an address that a module can have in this protocol."""
    if protocol == "modbus":
        return integer("a Modbus address", value, 1, 247)
    return integer("a DCON address", value, 0, 255)


def watchdog_time(value: object) -> float:
    """Accept a time that a module can store, and give it free of rounding errors."""
    tenths = positive("the watchdog time", value) * 10
    if not 0.99 < tenths < LONGEST_WATCHDOG * 10 + 0.01 or abs(tenths - round(tenths)) > 1e-6:
        raise ValueError(
            f"the watchdog time is 0.1 to {LONGEST_WATCHDOG} s in steps of 0.1, not {value!r}"
        )
    return round(tenths) / 10


def input_channels(values: Iterable[int] | None, model: str, inputs: int) -> tuple[int, ...]:
    """The channels named, in their order, or else all."""
    if values is None:
        return tuple(range(inputs))
    chosen: list[int] = []
    for value in many("channels", values):
        channel = integer(f"an input channel of the {model}", value, 0, inputs - 1)
        if channel in chosen:
            raise ValueError(f"channel {channel} is named twice")
        chosen.append(channel)
    if not chosen:
        raise ValueError("channels is empty; leave it out to read every counter")
    return tuple(chosen)
