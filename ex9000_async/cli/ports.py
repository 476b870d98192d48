"""`ex9000 ports`."""

import os
from pathlib import Path

from serial.tools import list_ports

from .connection import Json
from .output import note, say, say_json

# Linux links these to whatever number an adapter got this time. The first kind wins.
_STABLE_NAMES = (Path("/dev/serial/by-id"), Path("/dev/serial/by-path"))


def ports(json: Json = False) -> None:
    """List the serial ports, with descriptions and stable names."""
    links = [link for folder in reversed(_STABLE_NAMES) for link in folder.glob("*")]
    stable = {os.path.realpath(link): str(link) for link in links}
    found = sorted(list_ports.comports(), key=lambda port: (port.vid is None, port.device))
    for port in found:
        description = None if port.description == "n/a" else port.description
        stable_name = stable.get(os.path.realpath(port.device))
        if json:
            row = {"port": port.device, "description": description, "stable_name": stable_name}
            say_json(row | {"serial_number": port.serial_number})
            continue
        say(f"{port.device}  {description or ''}".rstrip())
        if stable_name:
            say(f"  stable name: {stable_name}")
    if not found:
        note("No serial ports. Plug the RS-485 adapter in, and check that it has a driver.")
