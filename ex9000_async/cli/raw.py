"""`ex9000 raw`."""

import contextlib
import re
from typing import Annotated

import attrs
import typer

import ex9000_async as ex

from . import parse
from .connection import Connection, on_a_line
from .output import Exit, Failure, note, say, say_json

_REFUSALS = (ex.RejectedError, ex.WatchdogTrippedError)


def _show(line: Connection, request: str, reply: str | None) -> None:
    if line.json:
        say_json({"request": request, "reply": reply})
    elif reply is None:
        note("Sent. This command has no reply.")
    else:
        say(reply)


async def _dcon(line: Connection, text: str) -> None:
    async with line.open() as bus:
        checksum = line.checksum
        if checksum is None and re.fullmatch(r"[0-9A-F]{2}", text[1:3]):
            found = await attrs.evolve(line, protocol="dcon").find(bus, int(text[1:3], 16))
            checksum = found.checksum
        try:
            _show(line, text, await bus.send_dcon(text, checksum=checksum))
        except _REFUSALS as error:
            _show(line, text, error.reply[: -3 if checksum else -1].decode())
            raise


async def _modbus(line: Connection, address: int, pdu: bytes) -> None:
    request = pdu.hex(" ").upper()
    async with line.open() as bus:
        try:
            reply = await bus.send_modbus(address, pdu)
        except _REFUSALS as error:
            _show(line, request, error.reply[1:-2].hex(" ").upper())
            raise
        _show(line, request, None if reply is None else reply.hex(" ").upper())


@on_a_line
async def raw(
    line: Connection,
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="COMMAND...",
            help="DCON, such as '$012'; or an address and a hex PDU, such as 1 02 0000 0004.",
        ),
    ],
) -> None:
    """Send one DCON command or Modbus PDU, and show the reply."""
    text = " ".join(words)
    if text.startswith(tuple("$#%@~")):
        await _dcon(line, text)
        return
    address, *digits = text.split() or [""]
    pdu = b""
    with contextlib.suppress(ValueError):
        pdu = bytes.fromhex(" ".join(word.lower().removeprefix("0x") for word in digits))
    if not pdu:
        cause = f"{text!r} is neither a DCON command nor an address and a PDU in hex."
        raise Failure(
            Exit.USAGE, cause, "Write such as '$012', in single quotes, or 1 02 0000 0004."
        )
    await _modbus(line, parse.address(address), pdu)
