"""The real serial and TCP code, on ptys and loopback, in real time."""

import asyncio
import errno
import os
import subprocess
import sys
import threading

import pytest
import serial
from blockbuster import blockbuster_ctx

import ex9000_async as ex
from ex9000_async import sim
from ex9000_async.link.clock import Alarm
from tests.helpers import eventually, free_port, needs, needs_pty

pytestmark = needs_pty
SERVERS = pytest.mark.parametrize("serve", [sim.serve_pty, sim.serve_tcp])
# On a busy machine the simulator can be slow, so these tests allow it time.
PATIENT = 1.0


@pytest.fixture
def line(protocol):
    line = sim.Line(baudrate=9600)
    line.add(1, "EX9060", protocol=protocol)
    return line


async def when_up(call):
    async with asyncio.timeout(20):
        while True:
            try:
                return await call()
            except ex.PortError:
                await asyncio.sleep(0.05)


@SERVERS
@pytest.mark.parametrize("precise", [True, False], ids=["timerfd", "portable"])
async def test_an_application_runs(serve, line, protocol, precise, monkeypatch):
    if not precise:
        monkeypatch.setattr(Alarm, "sharpen", lambda self, stack: None)
    async with serve(line) as port, ex.open_bus(port, protocol=protocol, timeout=PATIENT) as bus:
        relays = bus.device(1, "EX9060")
        await relays.arm_watchdog(5.0)
        await relays.set_output(0, True)
        assert line[1].outputs == 1
        async for change in relays.watch_inputs():
            line[1].set_input(3, True)
            if change.rose[3]:
                await relays.with_options(priority=ex.Priority.URGENT).set_outputs(0)
                break
    assert line[1].outputs == 0


@SERVERS
@pytest.mark.parametrize("waiting", [False, True])
async def test_the_port_is_unplugged_and_plugged_in_again(serve, line, protocol, waiting):
    async with serve(line) as port, ex.open_bus(port, protocol=protocol, timeout=PATIENT) as bus:
        relays, events = bus.device(1, "EX9060"), bus.events()
        await relays.set_outputs(1)
        if waiting:
            line.inject("lost_request")
            frames = line.stats.frames
            write = asyncio.create_task(relays.set_outputs(0xF))
            await eventually(lambda: line.stats.frames > frames)
        line.unplug()
        assert (await anext(events)).kind == "port_lost"
        with pytest.raises(ex.PortError):
            await (write if waiting else relays.set_outputs(0xF))
        line.plug_in()
        assert await when_up(relays.read_outputs) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it counts descriptors in /proc")
@SERVERS
async def test_closing_leaves_no_descriptor_and_the_port_reopens_at_once(serve, line, protocol):
    def descriptors():
        return len(os.listdir("/proc/self/fd"))

    async with serve(line) as port:
        before = descriptors()
        for _ in range(5):
            async with ex.open_bus(port, protocol=protocol, timeout=PATIENT) as bus:
                assert await when_up(bus.device(1, "EX9060").read_inputs) == 0
        await eventually(lambda: descriptors() == before)


@SERVERS
async def test_nothing_blocks_the_event_loop(serve, line, protocol, monkeypatch):
    on_the_loop = []
    for name in ("open", "close", "flush", "read", "write", "_reconfigure_port"):
        real = getattr(serial.Serial, name)

        def spy(self, *args, _name=name, _real=real, **kwargs):
            # The garbage collector closes a closed port again, which does nothing.
            if threading.current_thread() is threading.main_thread() and (
                self.is_open or _name == "open"
            ):
                on_the_loop.append(_name)
            return _real(self, *args, **kwargs)

        monkeypatch.setattr(serial.Serial, name, spy)

    async with serve(line) as port:
        with blockbuster_ctx() as buster:
            for function in buster.functions.values():
                function.can_block_in("ex9000_async/sim/_pty.py", ("_read", "deliver"))
            async with ex.open_bus(port, protocol=protocol, timeout=PATIENT) as bus:
                relays = bus.device(1, "EX9060")
                await relays.arm_watchdog(5)
                await relays.pulse(0, 0.01)
                assert bus.stats.transactions > 3
    assert on_the_loop == []


async def test_a_missing_port_is_explained(tmp_path):
    with pytest.raises(ex.PortError, match=r"ttyUSB9: .*does not exist.*ex9000 ports"):
        await ex.open_bus(tmp_path / "ttyUSB9").__aenter__()


async def test_a_file_that_is_no_port_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ex.PortError, match="Check that it is a serial port"):
        await ex.open_bus(tmp_path / "file").__aenter__()


async def test_a_forbidden_port_is_explained(tmp_path, monkeypatch):
    # The superuser may open anything, so the system's refusal is staged.
    def refuse(path, flags):
        raise PermissionError(errno.EACCES, "Permission denied", path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        with pytest.raises(ex.PortError, match=r"permission is denied.*dialout"):
            await ex.open_bus(tmp_path / "tty").__aenter__()


async def test_a_held_port_is_explained_and_its_holder_undisturbed(line, protocol):
    async with sim.serve_pty(line) as port, ex.open_bus(port, protocol=protocol) as bus:
        with pytest.raises(ex.PortError, match=r"another program holds it.*Close"):
            await ex.open_bus(port, baudrate=19200).__aenter__()
        assert await bus.device(1, "EX9060").read_inputs() == 0


async def test_a_server_that_is_not_there_is_explained():
    with pytest.raises(ex.PortError, match="raw TCP mode"):
        await ex.open_bus(f"socket://127.0.0.1:{free_port()}").__aenter__()


@needs("ser2net")
async def test_through_ser2net_and_its_restart(line, protocol, spawn, tmp_path):
    port = free_port()
    async with sim.serve_pty(line) as path:
        config = tmp_path / "ser2net.yaml"
        config.write_text(
            f"connection: &line\n  accepter: tcp(nodelay),127.0.0.1,{port}\n"
            f"  connector: serialdev,{path},9600n81,local\n"
        )
        command = ("ser2net", "-n", "-u", "-c", config, "-P", tmp_path / "pid")
        server = await spawn(*command)

        async def session():
            url = f"socket://127.0.0.1:{port}"
            async with ex.open_bus(url, protocol=protocol, timeout=PATIENT) as bus:
                relays = bus.device(1, "EX9060")
                await relays.set_output(2, True)
                server.kill()
                await server.wait()
                with pytest.raises(ex.PortError):
                    await relays.set_outputs(0xF)
                await spawn(*command)
                return await when_up(relays.read_outputs)

        assert await when_up(session) == line[1].outputs == 0b100


APPLICATION = """
import asyncio, sys
import ex9000_async as ex

async def main():
    async with ex.open_bus(sys.argv[1], protocol=sys.argv[2]) as bus:
        relays = bus.device(1, "EX9060")
        await relays.set_safe_outputs(0b1000, move_outputs=True)
        await relays.arm_watchdog(1.5)
        await relays.set_outputs(0b0011)
        await asyncio.sleep(2)
        print("running", flush=True)
        await asyncio.sleep(100)

asyncio.run(main())
"""


async def test_outputs_go_safe_when_the_process_is_killed(line, protocol, spawn):
    async with sim.serve_pty(line) as path:
        process = await spawn(
            sys.executable, "-c", APPLICATION, path, protocol, stdout=subprocess.PIPE
        )
        assert await process.stdout.readline() == b"running\n"
        assert (line[1].outputs, line[1].trips) == (0b0011, 0)
        process.kill()
        await eventually(lambda: line[1].outputs == 0b1000)
        assert line[1].watchdog.tripped
