"""Gathers a file's mistakes, so that they are reported together."""

import bisect
import difflib
import re
import reprlib
from collections.abc import Iterable
from typing import NoReturn

from ..settings import PanelFileError

_MOST = 100
_MOST_CHOICES = 12
_LONGEST_LINE = 600
_NEIGHBOURS = 50


def shown(value: object) -> str:
    """A value from the file, short and with no control characters."""
    return str(value).lower() if isinstance(value, bool) else reprlib.repr(value)


def key_of(*parts: object) -> str:
    """A dotted key, as it would be written in the file."""
    return ".".join(
        part if isinstance(part, str) and re.fullmatch(r"[\w-]{1,64}", part) else shown(part)
        for part in parts
    )


def closest(word: object, choices: Iterable[str]) -> str | None:
    """The choice that `word` is likely a misspelling of."""
    lowered = {choice.lower(): choice for choice in choices}
    text = str(word)[:64].lower()
    # Comparing it with thousands of names is slow. A slip leaves its start or its end as it was.
    same_end = _neighbours(text[::-1], (choice[::-1] for choice in lowered))
    likely = {*_neighbours(text, lowered), *(choice[::-1] for choice in same_end)}
    matches = difflib.get_close_matches(text, likely, n=1)
    return lowered[matches[0]] if matches else None


def _neighbours(word: str, choices: Iterable[str]) -> list[str]:
    """The choices around `word` in alphabetical order."""
    ordered = sorted(choices)
    place = bisect.bisect(ordered, word)
    return ordered[max(0, place - _NEIGHBOURS) : place + _NEIGHBOURS]


def suggest(word: object, choices: Iterable[str]) -> str:
    """Advice for a word that is none of the choices."""
    choices = list(choices)
    if match := closest(word, choices):
        return f"Did you mean {shown(match)}?"
    if not choices:
        return "The file defines none"
    more = ", ..." if len(choices) > _MOST_CHOICES else ""
    return f"Choose from {', '.join(map(key_of, choices[:_MOST_CHOICES]))}{more}"


class Mistakes:
    """The mistakes found so far in one file."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._found: list[str] = []

    def add(self, key: str, text: str) -> None:
        """Note a mistake. Past 100 of them, give up and raise."""
        if len(self._found) == _MOST:
            self._found.append(f"the file: checking stopped after {_MOST} mistakes")
            self.raise_any()
        line = f"{key}: {text}"[:_LONGEST_LINE]
        self._found.append("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line))

    def give_up(self, key: str, text: str) -> NoReturn:
        """Raise, for a mistake that leaves nothing else to check."""
        self.add(key, text)
        raise PanelFileError(self._source, self._found) from None

    def raise_any(self) -> None:
        """Raise `PanelFileError` if anything was noted."""
        if self._found:
            raise PanelFileError(self._source, self._found) from None
