"""Other builds of Python, other systems and other settings of the event loop."""

import asyncio
import contextlib
import socket
import subprocess
import sys

import pytest
from anyio.abc import SocketAttribute

import ex9000_async as ex
from ex9000_async import sim
from ex9000_async.link.stream import connect_tcp
from ex9000_async.link.timerfd import TimerFd
from tests.helpers import now

APPLICATION = """
import asyncio
import ex9000_async as ex
from ex9000_async import sim

async def main():
    line = sim.Line(baudrate=9600)
    line.add(1, "EX9060")
    async with ex.open_bus(line, timeout=2) as bus:
        await bus.device(1, "EX9060").set_outputs(5)
    print(int(line[1].outputs))

asyncio.run(main())
"""


def run_python(code):
    return subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def test_a_python_without_ctypes_will_do():
    assert run_python("import sys; sys.modules['_ctypes'] = None" + APPLICATION) == "5\n"


def test_the_layout_of_time_is_not_guessed_on_a_32_bit_system():
    code = (
        "import ctypes, os; ctypes.c_long = ctypes.c_int32; vars(os).pop('timerfd_create', None)\n"
        "from ex9000_async.link import timerfd; print(timerfd._CALLS)"
    )
    assert run_python(code + APPLICATION) == "None\n5\n"


@pytest.mark.skipif(sys.platform != "linux" or sys.maxsize < 2**32, reason="there is no timerfd")
@pytest.mark.parametrize("delay", [0.001, 1.05])
async def test_the_timerfd_rings_after_its_delay(delay):
    rung = asyncio.Event()
    with contextlib.closing(TimerFd(asyncio.get_running_loop(), rung.set)) as timer:
        began = now()
        timer.start(delay)
        await asyncio.wait_for(rung.wait(), 10)
    assert now() - began >= delay


@pytest.mark.skipif(sys.platform != "linux", reason="it renames a constant of Linux")
@pytest.mark.parametrize("name", ["TCP_KEEPIDLE", "TCP_KEEPALIVE"], ids=["linux", "macos"])
async def test_an_idle_connection_is_probed_after_two_seconds(name, monkeypatch):
    idle_time = socket.TCP_KEEPIDLE
    monkeypatch.delattr(socket, "TCP_KEEPIDLE")
    monkeypatch.setattr(socket, name, idle_time, raising=False)
    with socket.create_server(("127.0.0.1", 0)) as server:
        async with await connect_tcp(*server.getsockname()) as stream:
            raw = stream.extra(SocketAttribute.raw_socket)
            assert raw.getsockopt(socket.IPPROTO_TCP, idle_time) == 2


def test_a_file_of_plain_tests_passes_by_itself(pytester, monkeypatch, pytestconfig):
    monkeypatch.chdir(pytestconfig.rootpath)
    assert pytester.runpytest_subprocess("tests/test_values.py", "-pno:cacheprovider").ret == 0


# A skip would be a failure in CI, which also runs Python 3.11.
if sys.version_info >= (3, 12):

    @pytest.mark.parametrize("serve", [contextlib.nullcontext, sim.serve_tcp, sim.serve_pty])
    async def test_tasks_may_start_eagerly(serve, protocol):
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        line = sim.Line(baudrate=9600)
        module = line.add(1, "EX9060", protocol=protocol)
        async with serve(line) as port, ex.open_bus(port, protocol=protocol, timeout=1) as bus:
            relays, events = bus.device(1, "EX9060"), bus.events()
            await relays.arm_watchdog(10)
            await asyncio.gather(relays.pulse(0, 0.01), relays.set_output(1, True))
            line.unplug()
            assert (await anext(events)).kind == "port_lost"
            line.plug_in()
            assert (await anext(events)).kind == "port_restored"
            await relays.set_output(2, True)
        assert module.outputs == 0b0110
