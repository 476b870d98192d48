"""A process that was forked while the bus was open has no part in the port."""

import subprocess
import sys

import pytest

import ex9000_async as ex
from ex9000_async import sim
from tests.helpers import needs_pty

pytestmark = needs_pty

APPLICATION = """
import asyncio, os, sys, time
import ex9000_async as ex

async def main(port, ending):
    async with ex.open_bus(port, timeout=2) as bus:
        application = os.getpid()
        if os.fork() == 0:
            while os.getppid() == application:
                time.sleep(0.05)
            print("the worker is alone", flush=True)
            sys.stdin.read()
            os._exit(0)
        await bus.device(1, "EX9060").set_outputs(5)
        if ending == "dies":
            os._exit(0)

asyncio.run(main(*sys.argv[1:]))
"""


@pytest.mark.parametrize("serve", [sim.serve_pty, sim.serve_tcp])
@pytest.mark.parametrize("ending", ["closes", "dies"])
async def test_the_port_is_free_although_a_worker_lives_on(serve, ending, spawn):
    line = sim.Line()
    line.add(1, "EX9060")
    async with serve(line) as port:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        application = await spawn(sys.executable, "-c", APPLICATION, port, ending, **pipes)
        try:
            assert await application.stdout.readline() == b"the worker is alone\n"
            async with ex.open_bus(port, timeout=2) as bus:
                assert await bus.device(1, "EX9060").read_outputs() == 5
        finally:
            application.stdin.close()
