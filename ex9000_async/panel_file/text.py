"""From a file's bytes, as editors save them, to TOML's tables."""

import codecs
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from .mistakes import Mistakes

_LARGEST = 1_000_000

BACKSLASH_ADVICE = (
    "Between double quotes a backslash starts an escape. "
    r"Put a Windows path in single quotes, as in '\\.\COM10'"
)
# What a line that TOML refuses may hold, and what to do about it.
_CAUSES = (
    ("^```", "It is the fence around an example. Remove the line"),
    ("[\u2018-\u201f]", 'It has curly quotes, as a word processor makes. Type straight ones: "'),
    (r'"[^"]*\\', BACKSLASH_ADVICE),
    ("[\u00a0\u2007\u202f]", "It has a no-break space. Type a plain one"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"=\s*(?!true\b|false\b)[A-Za-z/]", 'Put text in quotes, as in model = "EX9060"'),
)


def read_tables(path: Path, mistakes: Mistakes) -> dict[str, Any]:
    """Read and parse a file.

    Raises:
        OSError: It cannot be read.
        PanelFileError: It is too large, or not TOML.
    """
    # Opening a serial port that was named by mistake would disturb its line, and could hang.
    if not stat.S_ISREG(path.stat().st_mode):
        mistakes.give_up("the file", "this is a folder or a device. Name a TOML file")
    with path.open("rb") as file:
        data = file.read(_LARGEST + 1)
    if len(data) > _LARGEST:
        mistakes.give_up("the file", "it is larger than 1 MB. Check that it is the panel file")
    text = re.sub("\r\n?", "\n", _decode(data))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        mistakes.give_up(*_explain(str(error), text))
    except (RecursionError, ValueError):
        mistakes.give_up("the file", "a value is nested too deeply or has too many digits")


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    # Byte by byte, since text pasted between editors leaves both encodings in one file.
    text = data.decode("utf-8-sig", "surrogateescape")
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"),
        text,
    )


def _explain(message: str, text: str) -> tuple[str, str]:
    """The place of a syntax error, and its likely cause."""
    lines = text.split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    number = int(place[1]) if place and place[1] else len(lines)
    line = lines[number - 1][:1000].partition(" #")[0]
    causes = [advice for sign, advice in _CAUSES if re.search(sign, line)]
    problem = message[: place.start()] if place else message
    if re.search("overwrite|twice|Duplicate", problem):
        causes = ["Give each name and key once"]
    return f"line {number}", ". ".join([f"this is not TOML ({problem[:200]})", *causes[:1]])
