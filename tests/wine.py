"""Runs the demo, and a program on a COM port, in Windows' Python under Wine.

`nox -s windows` prepares that Python, and gives this module the path of its python.exe. The COM
port is the simulator's pty, and the program is judged by what the simulated relays did.
"""

import asyncio
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from ex9000_async import sim

PORT = "COM5"
APPLICATION = """
import asyncio, platform, sys, time
import ex9000_async as ex

async def main():
    assert sys.platform == "win32"
    async with ex.open_bus(sys.argv[1]) as bus:
        modules = [bus.device(1, "EX9060"), bus.device(2, "EX9060", protocol="dcon")]
        for relays in modules:
            await relays.arm_watchdog(1.0)
            await relays.set_output(2, True)
        reads, ends = 0, time.perf_counter() + 3
        while time.perf_counter() < ends:
            assert await modules[reads % 2].read_inputs() == 0b1000
            reads += 1
        for relays in modules:
            await relays.disarm_watchdog()
    print(f"Python {platform.python_version()} on {sys.argv[1]}: {reads} reads in 3 s")

asyncio.run(main())
"""


async def run(*command):
    process = await asyncio.create_subprocess_exec(
        *command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    output = (await asyncio.wait_for(process.communicate(b""), 300))[0].decode(errors="replace")
    assert process.returncode == 0, output
    assert "Traceback" not in output, output
    return output


async def check(python, scratch):
    line = sim.Line(baudrate=9600)
    modules = [line.add(1, "EX9060"), line.add(2, "EX9060", protocol="dcon")]
    for module in modules:
        module.set_input(3, True)
    async with sim.serve_pty(line) as pty:
        key = r"HKLM\Software\Wine\Ports"
        await run("wine", "reg", "add", key, "/v", PORT, "/d", pty, "/f")
        # Wine reads that key as it starts.
        await run("wineserver", "--wait")
        print(await run("wine", python, "-m", "ex9000_async", "demo"))
        (scratch / "application.py").write_text(APPLICATION)
        print(await run("wine", python, scratch / "application.py", PORT))
    assert [(module.outputs, module.trips) for module in modules] == [(0b0100, 0)] * 2
    print("Both modules took the write, and neither watchdog tripped.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        # A Wine of its own, which offers to download neither Mono nor Gecko.
        os.environ.update(
            WINEPREFIX=f"{scratch}/wine", WINEDEBUG="-all", WINEDLLOVERRIDES="mscoree,mshtml="
        )
        try:
            asyncio.run(check(sys.argv[1], Path(scratch)))
        finally:
            subprocess.run(["wineserver", "--kill"], check=False)
            subprocess.run(["wineserver", "--wait"], check=False)
